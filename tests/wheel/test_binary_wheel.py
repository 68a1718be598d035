"""The wheel that carries its own OpenSSL. `make test-wheel` runs these, and needs micromamba."""

import re
import sys
import zipfile
from pathlib import Path

import pytest

from testbed import wheel
from testbed.processes import LOOPBACK, TUNNELPLANE, program, run
from testbed.sockets import Listener, connect
from testbed.stack import Pumps, Stack

pytestmark = pytest.mark.timeout(600)


def python(code, **variables):
    return run(sys.executable, "-c", code, env=wheel.environment() | variables).stdout


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    with Stack(tmp_path_factory.mktemp("wheel") / "stack", Pumps(*[wheel.WHEEL] * 3)) as stack:
        stack.start_gateway()
        yield stack


def test_it_is_a_manylinux_wheel_with_openssls_licence():
    assert "manylinux" in wheel.built().name
    with zipfile.ZipFile(wheel.built()) as archive:
        [licence] = (name for name in archive.namelist() if name.endswith("LICENSE.openssl"))
        assert b"Apache License" in archive.read(licence)


def test_the_version_names_a_current_openssl():
    said = run(TUNNELPLANE, "--version", env=wheel.environment()).stdout
    found = re.search(r"native pump \(OpenSSL (\d+)\.(\d+)\.\d+, bundled\)", said)
    assert tuple(map(int, found.groups())) >= (3, 5)


def test_it_needs_and_exports_nothing_of_openssl():
    library = python("from tunnelplane.core.native import _pump; print(_pump.__file__)").strip()
    assert Path(library).is_relative_to(wheel.environment()["PYTHONPATH"])
    symbols = run(program("nm", "binutils"), "--dynamic", library).stdout
    assert "PyInit__pump" in symbols
    assert not re.findall(r"\b(?:SSL|EVP|X509|OPENSSL)_\w+", symbols)


def test_it_lives_beside_pythons_ssl_and_psycopgs_even_if_those_are_global():
    code = """if True:
        import os, sys
        sys.setdlopenflags(os.RTLD_NOW | os.RTLD_GLOBAL)
        import ssl, psycopg
        from tunnelplane.cli.main import main
        sys.argv[1:] = ["demo"]
        main()
    """
    assert "byte for byte" in python(code)


def test_it_reads_no_openssl_config_file(stack, tmp_path):
    """Its default path is the builder's, where another user may be able to write."""
    config = tmp_path / "openssl.cnf"
    config.write_text("openssl_conf = a\n[a]\nproviders = b\n[b]\nnull = c\n[c]\nactivate = 1\n")
    code = """if True:
        import os
        import ssl
        ssl.create_default_context()
        os.environ["OPENSSL_CONF"] = os.environ["LATER"]
        from tunnelplane.core.native import _pump
        print(bool(_pump.tls_new(False, False, None, None, open(os.environ["CA"]).read())))
    """
    assert python(code, LATER=str(config), CA=str(stack.ca)).strip() == "True"


@pytest.mark.parametrize("variable", ["SSL_CERT_FILE", "SSL_CERT_DIR"])
def test_it_trusts_the_store_that_python_does_and_no_other(stack, tmp_path, variable):
    (tmp_path / "ca.pem").write_bytes(stack.ca.read_bytes())
    run(program("openssl", "openssl"), "rehash", tmp_path)
    store = {variable: str(tmp_path / "ca.pem" if variable == "SSL_CERT_FILE" else tmp_path)}
    link = "--gateway", stack.gateway.address, "--api-key-file", stack.service_key
    with Listener() as backend:
        arguments = "expose", variable.lower(), f"tcp://{LOOPBACK}:{backend.port}", *link
        stack.start(*arguments, pump=wheel.WHEEL).wait_for_text("certificate")
        stack.start(*arguments, pump=wheel.WHEEL, env=store).wait_for_log("connected")
        with connect(stack.forward(f"sv::{variable.lower()}").port) as near:
            near.sendall(b"!")
            with backend.accept() as far:
                assert far.recv(1) == b"!"
