import pytest

from tunnelplane.gateway.anonymous_links import FAIR_CHANCE_SECONDS, MAX_LINKS, Lobby, source_of


def test_a_crowd_gives_way_to_another_source_at_once_and_to_itself_in_time():
    lobby = Lobby()
    lobby.add("modest", "slow", now=0)
    for number in range(MAX_LINKS - 1):
        lobby.add("crowd", number, now=1)
    assert lobby.is_full
    assert lobby.who_gives_way("modest", now=1) == 0
    assert lobby.who_gives_way("crowd", now=1) is None
    assert lobby.who_gives_way("crowd", now=1 + FAIR_CHANCE_SECONDS) == 0
    lobby.discard("modest", "slow")
    lobby.discard("modest", "slow")
    assert not lobby.is_full and len(list(lobby)) == MAX_LINKS - 1


@pytest.mark.parametrize(
    "host, source",
    [
        ("192.0.2.1", "192.0.2.1"),
        ("::ffff:192.0.2.1", "192.0.2.1"),
        ("2001:db8::1:2:3:4", "2001:db8::/64"),
        ("fe80::1%eth0", "fe80::/64"),
    ],
)
def test_a_source_is_an_address_or_an_ipv6_network(host, source):
    assert source_of(host) == source
