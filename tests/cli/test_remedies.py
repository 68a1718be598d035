"""Remedies that lead to the cause."""

import contextlib
import ssl

import pytest
from click.testing import CliRunner
from h2.config import H2Configuration
from h2.connection import H2Connection
from h2.events import RequestReceived

from testbed.certificates import make_certificate
from testbed.processes import TUNNELPLANE, run
from testbed.sockets import Backend, assert_carries
from testbed.stack import on_pumps
from tunnelplane.cli import connect
from tunnelplane.config.errors import ConfigError
from tunnelplane.config.gateway import load_gateway_config


@on_pumps("native")
def test_a_caller_is_told_that_it_is_the_service_whose_key_was_revoked(stack, listener):
    gateway = stack.start_gateway()
    stack.expose("pg::one", listener.url)
    forward = stack.forward("pg")
    with listener.pair(forward.port) as pair:
        assert_carries(*pair)
        gateway.reload(
            lambda file: file.update(keys=[k for k in file["keys"] if "sv::" not in str(k)])
        )
        assert "sv::pg::one has lost its access" in forward.wait_for_refusal("revoked")["cause"]


def test_an_empty_scope_is_not_mended_by_removing_it(tmp_path):
    file = tmp_path / "gateway.yaml"
    file.write_text("tls: {insecure: true}\nacl: [{from: '*', to: '*', tunnel_target: []}]")
    with pytest.raises(ConfigError, match="nothing would be limited") as caught:
        load_gateway_config(file)
    assert "remove" not in caught.value.remedy


def test_connect_has_help_without_its_extra(monkeypatch):
    monkeypatch.setattr(connect, "find_spec", lambda name: None)
    result = CliRunner().invoke(connect.command, ["--help"])
    assert result.exit_code == 0
    assert "serve" in result.output and "tunnelplane[connect]" in result.output


def test_several_ports_are_sent_to_up():
    result = run(TUNNELPLANE, "forward", 15999, "pg", 16379, "data", check=False)
    assert result.returncode == 2 and "tunnelplane up PORT=SERVICE" in result.stderr


def test_a_proxys_502_over_good_tls_is_not_blamed_on_tls(tmp_path):
    authority = make_certificate(tmp_path, "ca")
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(*make_certificate(tmp_path, "proxy", issuer=authority))
    context.set_alpn_protocols(["h2"])

    def answer(sock):
        http2 = H2Connection(H2Configuration(client_side=False))
        http2.initiate_connection()
        with contextlib.suppress(OSError), context.wrap_socket(sock, server_side=True) as tls:
            while data := tls.recv(65536):
                for event in http2.receive_data(data):
                    if isinstance(event, RequestReceived):
                        http2.send_headers(event.stream_id, [(":status", "502")])
                tls.sendall(http2.data_to_send())

    with Backend(answer) as proxy:
        link = "--gateway", f"127.0.0.1:{proxy.port}", "--ca", authority[0]
        said = run(TUNNELPLANE, "ls", *link, check=False).stderr
    assert "502" in said and "--insecure" not in said
