"""The rules that choose among a backend's hosts."""

import pytest

from tunnelplane.backends.hosts.table import Host, HostError, HostTable
from tunnelplane.config.addresses import Address

ROLES = {"P": "primary", "R": "replica", "Y": "any"}


def play(wanted, checks, fall=2, rise=1):
    """Each check is a host and its result: a role, x for a failure, or n for a plain no.

    Returns the hosts that may be dialled, and those whose tunnels were reset.
    """
    hosts = {name: Host(Address(name, 1)) for name in sorted({c[0] for c in checks.split()})}
    table, in_use, reset = HostTable(list(hosts.values()), wanted, fall, rise), set(), []
    for name, result in checks.split():
        if result in ROLES:
            wrong = table.note_answer(hosts[name], ROLES[result])
        else:
            wrong = table.note_failure(hosts[name], HostError("", "", declined=result == "n"))
        reset += in_use.intersection(wrong)
        in_use = in_use.difference(wrong).union(table.candidates())
    return tuple(
        "".join(host.address.host for host in each) for each in (table.candidates(), reset)
    )


@pytest.mark.parametrize(
    ("wanted", "checks", "dialled", "reset"),
    [
        pytest.param("primary", "aP bR ax", "a", "", id="one failure is forgiven"),
        pytest.param("primary", "aP bR ax ax", "", "", id="failures reset nothing"),
        pytest.param("primary", "aP bR ax ax aP", "a", "", id="a primary may come back"),
        pytest.param("primary", "aP bR ax ax bP", "b", "a", id="a successor"),
        pytest.param("primary", "aP bR bP ax ax", "b", "a", id="a successor that came early"),
        pytest.param("primary", "aP bR bP bx ax ax", "", "", id="a successor that is failing"),
        pytest.param("primary", "aP bR aR", "", "a", id="a demotion"),
        pytest.param("primary", "aP bR bP aP bP", "a", "", id="the present one stays"),
        pytest.param("primary", "aP bP", "", "", id="two at the start"),
        pytest.param("primary", "aP bP aR", "b", "", id="one of two gives way"),
        pytest.param("primary", "aP bR cR bP cP ax ax", "", "", id="two successors"),
        pytest.param("primary", "aP bR ax ax bP aP bx bx aP", "", "a", id="a replaced one"),
        pytest.param("primary", "aP bR ax ax bP aR bx bx aP", "a", "ab", id="a failback"),
        pytest.param("primary", "aP bn ax ax bP an bn bn aP", "a", "ab", id="by a plain no"),
        pytest.param("replica", "aP bR cR bP", "c", "b", id="a promoted replica"),
        pytest.param("replica", "aP bx", "", "", id="never the primary"),
        pytest.param("prefer-replica", "aP bR", "ba", "", id="a replica first"),
        pytest.param("prefer-replica", "aP bR ax ax bP aP", "b", "a", id="not the old primary"),
        pytest.param("any", "aY bY an an aY", "ba", "", id="the one in use stays"),
    ],
)
def test_the_choice(wanted, checks, dialled, reset):
    assert play(wanted, checks) == (dialled, reset)


def test_a_successor_needs_rise_answers_in_a_row():
    assert play("primary", "aP bR ax bP bP bx bP bP", fall=1, rise=3) == ("", "")
    assert play("primary", "aP bR ax bP bP bP", fall=1, rise=3) == ("b", "a")
