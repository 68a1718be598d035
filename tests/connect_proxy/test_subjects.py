import random
import ssl

import pytest

from testbed.connect_site import OID, openssl
from tunnelplane.connect_proxy.subjects import SubjectError, read_subject


@pytest.fixture(scope="module")
def issue(tmp_path_factory):
    key = tmp_path_factory.mktemp("subject") / "key"
    # A library that re-encodes keys would give this one back uncompressed.
    openssl("ecparam", "-name", "prime256v1", "-genkey", "-noout", "-out", key)
    openssl("ec", "-in", key, "-conv_form", "compressed", "-out", key)

    def issue(value):
        pem = openssl(
            "req", "-x509", "-key", key, "-subj", "/CN=a", "-addext", f"{OID}=DER:{value}"
        )
        return ssl.PEM_cert_to_DER_cert(pem.decode())

    return issue


def test_the_key_is_taken_as_the_certificate_spells_it(issue):
    certificate = issue("0c02c3a9")
    subject = read_subject(certificate, OID)
    assert subject.identity == "é"
    assert len(subject.key) == 59
    assert subject.key in certificate


@pytest.mark.parametrize(
    "value",
    ["130141", "0c014141", "0c0241", "0c810141", "0c01ff", "0c00", "0c010a", "0c0100", "41"],
)
def test_only_one_whole_utf8_string_is_an_identity(issue, value):
    with pytest.raises(SubjectError):
        read_subject(issue(value), OID)


def test_another_oid_is_no_identity(issue):
    with pytest.raises(SubjectError, match="no extensions"):
        read_subject(issue("0c0141"), OID + ".1")


def test_a_damaged_certificate_raises_nothing_else(issue):
    certificate, generator, refused = issue("0c0141"), random.Random(2), 0
    for _ in range(2000):
        damaged = bytearray(certificate)
        damaged[generator.randrange(len(damaged))] = generator.randrange(256)
        try:
            read_subject(bytes(damaged[: generator.choice((None, None, 100))]), OID)
        except SubjectError:
            refused += 1
    assert 0 < refused < 2000
