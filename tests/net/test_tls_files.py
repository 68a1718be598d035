"""The error for a bad TLS file names that file, whatever loads it."""

import pytest

from testbed.certificates import make_certificate
from tunnelplane.core.pump_choice import open_pump
from tunnelplane.net.tls import TlsFileError, TlsFiles, ssl_context


@pytest.fixture(scope="module")
def good(tmp_path_factory):
    directory = tmp_path_factory.mktemp("tls")
    authority = make_certificate(directory, "ca")
    certificate, key = make_certificate(directory, "server", issuer=authority)
    (directory / "empty").write_text("")
    (directory / "cut").write_text(certificate.read_text()[:200])
    (directory / "other-key").write_text(authority[1].read_text())
    return {"certificate": certificate, "key": key, "ca": authority[0]}


@pytest.mark.parametrize("pump_name", ["native", "portable"])
@pytest.mark.parametrize("server", [True, False])
async def test_the_file_at_fault_is_named(good, pump_name, server):
    async with open_pump(pump_name) as pump:
        for make in (pump.tls_context, ssl_context):
            assert TlsFiles(server, **good).load(make)
            for part, path in good.items():
                for name in ("gone", "empty", "cut", "other-key"):
                    bad = path.with_name(name)
                    with pytest.raises(TlsFileError) as raised:
                        TlsFiles(server, **{**good, part: bad}).load(make)
                    assert (raised.value.part, raised.value.file) == (part, str(bad))
                    assert raised.value.remedy


def test_a_key_given_in_place_of_its_path_is_not_shown(good):
    secret = good["key"].read_text()
    with pytest.raises(TlsFileError) as raised:
        TlsFiles(True, good["certificate"], secret).load(ssl_context)
    assert secret.splitlines()[1] not in str(raised.value)


def test_a_bundles_comments_may_be_in_any_encoding(good, tmp_path):
    bundle = tmp_path / "bundle.pem"
    bundle.write_bytes("# Autorité\n".encode("latin-1") + good["ca"].read_bytes())
    assert TlsFiles(False, ca=bundle).load(ssl_context).cert_store_stats()["x509"] == 1
