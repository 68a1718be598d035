import pytest

from tests.core.pump.rig import open_rig
from tunnelplane.core.pump_choice import open_pump

PUMPS = ["portable", "native"]


@pytest.fixture(params=PUMPS)
async def pump(request):
    async with open_pump(request.param) as pump:
        yield pump


@pytest.fixture(params=PUMPS)
async def far_pump(request):
    """With `pump`, this gives every mix."""
    async with open_pump(request.param) as pump:
        yield pump


@pytest.fixture
async def rig(pump):
    async with open_rig(pump) as rig:
        yield rig


@pytest.fixture
async def mixed_rig(pump, far_pump):
    """A rig that ends before either pump does."""
    async with open_rig(pump) as rig:
        yield rig


@pytest.fixture(params=[True, False], ids=["server", "client"])
def server(request):
    """The pump's role."""
    return request.param
