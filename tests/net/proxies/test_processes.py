"""The commands, with real proxies before the gateway and before the backends."""

import psutil

from testbed import sockets, web
from testbed.processes import LOOPBACK, free_port
from testbed.stack import ANY_PORT, on_pumps
from testbed.websocket import Backend, connect
from tests.net.proxies.rig import PASSWORD, proxy


def peers(node):
    found = node.usage.net_connections("tcp")
    return {each.raddr.port for each in found if each.status == psutil.CONN_ESTABLISHED}


def test_both_ends_reach_the_gateway_through_proxies_and_resume(shared_stack, socks5, listener):
    port, data = free_port(), sockets.noise(2 * sockets.MIB)
    with proxy("http", port) as office:
        service = shared_stack.expose("far", listener.url, env={"ALL_PROXY": socks5.url})
        forward = shared_stack.forward("sv::far", env={"HTTPS_PROXY": office.url})
        assert (peers(service), peers(forward)) == ({socks5.port}, {port})
        with listener.pair(forward.port) as (client, server):
            assert server.getpeername()[0] == LOOPBACK
            sockets.assert_carries(client, server)
            office.process.kill()
            forward.wait_for_refusal(f"proxy {office.name}: Connection refused", "start the proxy")
            assert shared_stack.gateway.port not in peers(forward)
            with proxy("http", port):
                sockets.assert_same(sockets.transfer(client, server, data), data)
                sockets.assert_same(sockets.transfer(server, client, data), data)
    assert PASSWORD not in service.log + forward.log


@on_pumps("native")
def test_a_refused_login_is_named_and_no_proxy_goes_around_it(shared_stack, http):
    env = {"https_proxy": http.name}
    with shared_stack.forward("sv::far", env=env, wait=False) as node:
        node.wait_for_refusal("refused our login", "password")
    with shared_stack.forward("sv::far", env=env | {"NO_PROXY": "127.0.0.0/8"}) as node:
        assert peers(node) == {shared_stack.gateway.port}


def test_every_kind_of_backend_follows_the_pool_through_reloads(
    shared_stack, http, socks5, listener
):
    def use(*urls):
        pool = {"enabled": True, "require_proxy_for_account_requests": True}
        pool["proxies"] = [{"url": url} for url in urls]
        count = len(sidecar.records(event="reloaded"))
        sidecar.reload(lambda settings: settings.update(proxy_pool=pool))
        sidecar.wait_for_log("reloaded", count + 1)

    with Backend() as chat, sockets.closed_port() as dead:
        backends = [{"kind": "tcp", "url": listener.url}, {"kind": "ws", "url": chat.url}]
        sidecar = shared_stack.sidecar("pooled", [*backends, {"url": web.url_of(listener)}])
        tcp, ws, requests = (
            shared_stack.forward("sv::pooled", listen=f"{kind}://{ANY_PORT}")
            for kind in ("tcp", "ws", "http")
        )
        with listener.pair(tcp.port) as oldest:
            for each in http, socks5:
                use(f"socks5://{LOOPBACK}:{dead}", each.url)
                with listener.pair(tcp.port) as (client, server):
                    sockets.assert_carries(server, client)
                    assert server.getpeername()[0] == each.source
                with connect(ws.port), chat.accept() as server:
                    assert server.remote_address[0] == each.source
                with sockets.connect(requests.port) as client:
                    client.sendall(web.request_bytes("/"))
                    with listener.accept() as server:
                        assert web.read_head(server).startswith("GET / ")
                        server.sendall(b"HTTP/1.1 204 No Content\r\n\r\n")
                        assert web.read_response(client).status == 204
                        assert server.getpeername()[0] == each.source
            use(f"socks5://{LOOPBACK}:{dead}")
            assert sockets.is_reset(tcp.port)
            tcp.wait_for_refusal("Connection refused", "start the proxy")
            assert b"start the proxy" in web.curl(requests.port, "/").stdout
            sockets.assert_carries(*oldest)
    assert PASSWORD not in sidecar.log


@on_pumps("native")
def test_metrics_show_health_connections_and_fallbacks(shared_stack, http, listener):
    def edit(settings):
        proxies = [{"url": gone, "backends": "db"}, {"url": http.url, "backends": "other"}]
        settings["proxy_pool"] = {"enabled": True, "proxies": proxies}

    backends = [{"name": name, "kind": "tcp", "url": listener.url} for name in ("db", "other")]
    with sockets.closed_port() as dead:
        gone = f"http://{LOOPBACK}:{dead}"
        with shared_stack.sidecar("counted", backends) as first:
            first.reload(edit)
        arguments = "sidecar", "--config", first.config, "--admin", ANY_PORT
        sidecar = shared_stack.start(*arguments, pump="native")
        sidecar.wait_for_log("connected")
        with listener.pair(shared_stack.forward("sv::counted").port) as ends:
            sockets.assert_carries(*ends)
            total = sidecar.metrics().total
    health = [total("tunnelplane_sidecar_proxy_healthy", proxy=name) for name in (gone, http.name)]
    assert health == [0, 1]
    assert total("tunnelplane_sidecar_proxy_connections", proxy=http.name) == 1
    assert total("tunnelplane_sidecar_proxy_fallbacks_total", result="shared") == 1
