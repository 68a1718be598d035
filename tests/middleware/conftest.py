import pytest
import trio.testing

from testbed.stack import PUMP_MIXES


@pytest.fixture(scope="module")
def pumps():
    """Middleware never meets a pump."""
    return PUMP_MIXES["native"]


@pytest.fixture
def clock():
    """It moves only when a test jumps it, so no thread can be late."""
    return trio.testing.MockClock()
