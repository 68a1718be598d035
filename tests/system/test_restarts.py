"""What a gateway's successor does with the tunnels of the one that was killed."""

import threading

import yaml
from websockets.sync.client import connect as connect_websocket
from websockets.sync.server import serve

from testbed.processes import LOOPBACK, PATIENCE
from testbed.sockets import assert_carries, assert_reset, datagram_socket, udp_url
from testbed.stack import ANY_PORT, on_pumps

pytestmark = on_pumps("native")


def count_messages(websocket):
    for number, message in enumerate(websocket, 1):
        websocket.send(f"{number} {message}")


def test_a_websocket_and_a_udp_flow_carry_on(stack):
    stack.start_restartable_gateway()
    with serve(count_messages, LOOPBACK, 0) as chat, datagram_socket() as backend:
        threading.Thread(target=chat.serve_forever, daemon=True).start()
        stack.expose("app", f"ws://{LOOPBACK}:{chat.socket.getsockname()[1]}", udp_url(backend))
        ws, udp = (stack.forward("sv::app", listen=f"{to}://{ANY_PORT}") for to in ("ws", "udp"))
        with (
            connect_websocket(f"ws://{ws.address}", proxy=None) as websocket,
            datagram_socket(udp.port) as source,
        ):
            source.send(b"before")
            _, flow = backend.recvfrom(100)
            backend.sendto(b"answer", flow)
            assert source.recv(100) == b"answer"
            stack.gateway.kill()
            websocket.send("while down")
            stack.start_gateway_again()
            assert websocket.recv(PATIENCE) == "1 while down"

            def arrival():
                source.send(b"after")
                try:
                    return backend.recvfrom(100)
                except TimeoutError:
                    return None

            backend.settimeout(0.1)
            assert udp.wait_for(arrival, "datagram") == (b"after", flow)


def test_a_resume_must_pass_its_acl_and_returns_to_the_same_instance(stack, listener, echo):
    stack.start_restartable_gateway()
    stack.expose("kept::one", listener.url)
    stack.expose("barred", listener.url)
    kept, barred = stack.forward("sv::kept"), stack.forward("sv::barred")
    with listener.pair(kept.port) as living, listener.pair(barred.port) as dying:
        assert_carries(*living)
        assert_carries(*dying)
        stack.expose("kept::other", echo.url)
        stack.gateway.kill()
        settings = yaml.safe_load(stack.gateway.config.read_text())
        stack.start_gateway(**settings | {"acl": [{"from": "ag::*", "to": "sv::kept::*"}]})
        assert_carries(*living)
        assert_reset(dying[0])
    barred.wait_for_refusal("ACL_DENIED")
    stack.wait_for_audit("tunnel_resume_failed", "ACL_DENIED")
