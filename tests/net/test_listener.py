"""The bounds of a guarded listener, and who gives way."""

import socket

import pytest
import trio
import trio.testing

from tunnelplane.net.listener import Excess, GuardedListener, ListenerLimits, source_of


class SocketFrom(socket.socket):
    def __init__(self, host):
        super().__init__()
        self.host = host

    def getpeername(self):
        return self.host, 1


class Server:
    def __init__(self, nursery, **limits):
        self.accepted = {}
        self.excesses = []
        self.listener = GuardedListener(nursery, self.serve, ListenerLimits(**limits), self.note)

    async def serve(self, accepted):
        self.accepted[accepted.socket] = accepted
        with accepted.guard():
            await trio.sleep_forever()

    def note(self, excess, accepted):
        self.excesses.append((excess, accepted.socket))

    async def connect(self, host):
        sock = SocketFrom(host)
        self.listener.accept(sock)
        await trio.testing.wait_all_tasks_blocked()
        return sock


def are_open(*sockets):
    return [sock.fileno() >= 0 for sock in sockets]


async def test_the_oldest_of_the_most_crowded_source_gives_way(nursery):
    server = Server(nursery, unproven=3, fair_chance_seconds=60)
    sockets = [await server.connect(host) for host in ("lone", "crowd", "crowd", "new")]
    assert are_open(*sockets) == [True, False, True, True]
    assert server.excesses == [(Excess.UNPROVEN, sockets[1])]


async def test_a_source_displaces_its_own_only_after_their_fair_chance(mock_clock, nursery):
    server = Server(nursery, unproven=1, fair_chance_seconds=2)
    first, early = await server.connect("crowd"), await server.connect("crowd")
    assert are_open(first, early) == [True, False]
    mock_clock.jump(2)
    late = await server.connect("crowd")
    assert are_open(first, late) == [False, True]


async def test_a_proven_connection_counts_only_toward_the_total(nursery):
    server = Server(nursery, connections=2, unproven=1)
    proven = await server.connect("a")
    server.accepted[proven].add_proof()
    second, third = await server.connect("a"), await server.connect("b")
    assert are_open(proven, second, third) == [True, True, False]
    assert server.excesses == [(Excess.CONNECTIONS, third)]


async def test_the_deadline_runs_only_while_there_is_no_proof(autojump_clock, nursery):
    server = Server(nursery, unproven_seconds=10)
    silent, proven = await server.connect("a"), await server.connect("a")
    accepted = server.accepted[proven]
    accepted.add_proof()
    accepted.add_proof()
    accepted.remove_proof()
    await trio.sleep(100)
    accepted.remove_proof()
    await trio.sleep(9)
    assert are_open(silent, proven) == [False, True]
    await trio.sleep(2)
    assert are_open(proven) == [False]
    assert server.excesses == [(Excess.UNPROVEN_SECONDS, sock) for sock in (silent, proven)]


@pytest.mark.parametrize(
    ("host", "source"),
    [
        ("192.0.2.1", "192.0.2.1"),
        ("::ffff:192.0.2.1", "192.0.2.1"),
        ("2001:db8::1:2:3:4", "2001:db8::/64"),
        ("fe80::1%eth0", "fe80::/64"),
    ],
)
def test_a_source_is_an_ipv4_address_or_an_ipv6_network(host, source):
    assert source_of(host) == source


async def test_a_crowd_is_served_a_few_in_each_turn_and_the_rest_are_turned_away(nursery):
    server = Server(nursery, unproven=20, fair_chance_seconds=60, starts_per_turn=2)
    crowd = [SocketFrom("crowd") for _ in range(30)]
    for sock in crowd:
        server.listener.accept(sock)
    assert are_open(*crowd) == [True] * 20 + [False] * 10
    await trio.lowlevel.checkpoint()
    await trio.lowlevel.checkpoint()
    assert len(server.accepted) <= 4
    await trio.testing.wait_all_tasks_blocked()
    assert set(server.accepted) == set(crowd[:20])


async def test_a_queued_connection_gives_way_to_another_source_or_to_time(mock_clock, nursery):
    server = Server(nursery, unproven=3, starts_per_turn=1, queue_seconds=5)
    crowd, other = [SocketFrom("crowd") for _ in range(3)], SocketFrom("other")
    for sock in crowd:
        server.listener.accept(sock)
    mock_clock.jump(6)
    server.listener.accept(other)
    assert are_open(*crowd, other) == [False, True, True, True]
    await trio.testing.wait_all_tasks_blocked()
    assert list(server.accepted) == [other]
    assert are_open(*crowd) == [False] * 3
