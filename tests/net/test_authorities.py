"""CA files as people have them. What curl accepts, each of our TLS clients accepts."""

import os
import ssl

import pytest

from testbed.certificates import make_certificate
from testbed.processes import TUNNELPLANE, run
from testbed.stack import ANY_PORT
from tunnelplane.net.tls import TlsFiles, ssl_context


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    directory = tmp_path_factory.mktemp("authorities")
    root = make_certificate(directory, "root")
    make_certificate(directory, "server", issuer=root)
    trust = "-addtrust", "serverAuth", "-out", directory / "trusted.pem"
    run("openssl", "x509", "-in", root[0], *trust)
    make_certificate(directory, "stranger")
    return directory


def test_a_link_takes_a_trusted_certificate_or_one_that_is_no_root(stack, files):
    tls = {"cert_file": str(files / "server.pem"), "key_file": str(files / "server.key")}
    stack.start_gateway(tls=tls, listen=ANY_PORT)
    for name, status in {"trusted": 0, "server": 0, "stranger": 1}.items():
        link = stack.link_options(stack.caller_key, ca=files / f"{name}.pem")
        env = {"TUNNELPLANE_PUMP": stack.pumps.caller}
        assert run(TUNNELPLANE, "ls", *link, env=env, check=False).returncode == status


def test_the_strict_checks_of_newer_pythons_are_off(files, monkeypatch):
    usual = ssl.create_default_context

    def as_in_3_13(*arguments, **options):
        context = usual(*arguments, **options)
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        return context

    monkeypatch.setattr(ssl, "create_default_context", as_in_3_13)
    context = TlsFiles(False, ca=files / "trusted.pem").load(ssl_context)
    assert not context.verify_flags & ssl.VERIFY_X509_STRICT
    assert context.verify_mode == ssl.CERT_REQUIRED and context.cert_store_stats()["x509"] == 1


def test_a_key_loads_on_a_python_without_memfd_create(files, monkeypatch):
    monkeypatch.delattr(os, "memfd_create", raising=False)
    assert TlsFiles(True, files / "server.pem", files / "server.key").load(ssl_context)
