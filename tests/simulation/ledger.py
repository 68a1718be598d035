"""An audit of the portable pump's budgets against the buffers that are really there."""

import gc
from collections import Counter, defaultdict

from tunnelplane.bypass.ordering import weight
from tunnelplane.core.portable.budget import PortableBudget
from tunnelplane.core.portable.endpoint import PortableEndpoint
from tunnelplane.core.portable.outlet import PREFIX, PortableOutlet
from tunnelplane.core.portable.stream import PortableStream
from tunnelplane.gateway.memory import SESSION_BYTES, TUNNEL_BYTES, Memory
from tunnelplane.gateway.session import Session
from tunnelplane.gateway.tunnel import State, Tunnel

KINDS = {PortableBudget, PortableEndpoint, PortableOutlet, PortableStream, Memory, Session, Tunnel}


def _holdings(found):
    """It looks inside the objects, since their own counts are what is being checked."""
    for outlet in found[PortableOutlet]:
        yield outlet.budget, sum(map(len, outlet._messages))
    for endpoint in found[PortableEndpoint]:
        yield endpoint._budget, len(endpoint._inbox) + len(endpoint._retained or b"")
    for stream in found[PortableStream]:
        control = sum(PREFIX.size + len(message) for message in stream._control)
        arriving = 0
        if len(stream._received) >= PREFIX.size and not stream.ended:
            arriving = PREFIX.size + PREFIX.unpack_from(stream._received)[1]
        yield stream._budget, control + len(stream._leaving) + arriving
    for memory in found[Memory]:
        for account in memory._streams:
            yield account.budget, SESSION_BYTES
        for session in found[Session]:
            if session.catalog and session.account in memory._streams:
                yield session.account.budget, session.catalog.memory_bytes
    for tunnel in found[Tunnel]:
        if tunnel.state is not State.CLOSED:
            brokered = sum(leg.outbox.under_way for leg in tunnel._legs)
            yield tunnel._budget, TUNNEL_BYTES + brokered + sum(map(weight, tunnel._early))


def assert_held_equals_charged(pumps):
    """For every budget of these pumps."""
    schedulers = [pump._scheduler for pump in pumps]
    found, held = defaultdict(list), Counter()
    for each in gc.get_objects():
        if type(each) in KINDS:
            found[type(each)].append(each)
    for budget, size in _holdings(found):
        while budget is not None:
            held[budget] += size
            budget = budget._parent
    budgets = [budget for budget in found[PortableBudget] if budget._scheduler in schedulers]
    assert budgets and [budget.used for budget in budgets] == [held[budget] for budget in budgets]
