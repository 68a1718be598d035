"""The addresses that `python -m bench.bypass --watch` takes."""

from click.testing import CliRunner

from bench.bypass.__main__ import main
from testbed.stack import ANY_PORT, PUMP_MIXES, Stack


def watch(address):
    return CliRunner().invoke(main, [f"--watch={address}", "--interval=0.1", "--reports=1"])


def test_an_admin_address_with_tls_needs_its_scheme_and_authority(tmp_path, monkeypatch):
    tls = {"cert_file": "gateway.pem", "key_file": "gateway.key"}
    with Stack(tmp_path / "stack", PUMP_MIXES["native"]) as stack:
        address = stack.start_gateway(admin={"listen": ANY_PORT, "tls": tls}).admin_address
        assert "after https://" in watch(address).output
        assert "SSL_CERT_FILE" in watch(f"https://{address}").output
        monkeypatch.setenv("SSL_CERT_FILE", str(stack.ca))
        result = watch(f" https://{address}/metrics/ ")
    assert result.exit_code == 0
    assert result.output.count("idle") == 3
