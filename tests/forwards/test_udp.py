import pytest
import trio

from testbed.in_process import open_plane
from testbed.sockets import KIB, datagram_socket, udp_url
from tunnelplane.forwards import udp


@pytest.mark.parametrize("pump", ["portable", "native"])
async def test_a_source_past_the_cap_is_dropped_until_another_expires(tmp_path, monkeypatch, pump):
    async def arrival():
        return await trio.to_thread.run_sync(backend.recv, KIB)

    monkeypatch.setattr(udp, "MAX_SOURCES", 1)
    monkeypatch.setattr(udp, "IDLE_SECONDS", 0.5)
    with datagram_socket() as backend:
        async with open_plane(tmp_path, pump) as plane:
            await plane.expose("dns", udp_url(backend))
            connection = await plane.connect()
            stats = connection.context.stats
            port = await plane.forward("sv::dns", "udp", connection=connection)
            with datagram_socket(port) as first, datagram_socket(port) as second:
                first.send(b"first")
                second.send(b"too many")
                assert await arrival() == b"first"
                while not stats.closes:
                    await trio.sleep(0.01)
                second.send(b"second")
                assert await arrival() == b"second"
            assert [totals.dropped_no_room for _, totals in stats.totals()] == [1]
