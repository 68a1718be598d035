"""Collecting garbage in short steps."""

import gc
import sys
import weakref

import pytest
import trio

from tunnelplane.gateway.heap import collect_in_steps
from tunnelplane.wire.limits import MIB


class Cycle:
    def __init__(self, blocks):
        self.held = [self, *(object() for _ in range(blocks))]


@pytest.fixture
def unfrozen():
    assert sys.getallocatedblocks(), "this needs Python's own allocator"
    yield
    gc.unfreeze()


async def test_old_garbage_is_collected_once_no_budget_explains_it(
    unfrozen, autojump_clock, nursery
):
    charged = 64 * MIB
    nursery.start_soon(collect_in_steps, lambda: charged)
    await trio.sleep(0.5)
    old = Cycle(500_000)
    await trio.sleep(1)
    old, young = weakref.ref(old), weakref.ref(Cycle(0))
    await trio.sleep(1)
    assert old() and not young()
    charged = 0
    await trio.sleep(1)
    assert not old()
