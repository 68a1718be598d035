import pytest

from testbed.stack import PUMP_MIXES


@pytest.fixture(scope="module")
def pumps(request):
    """Only a relay works with a pump directly, and its tests ask for both."""
    return PUMP_MIXES[getattr(request, "param", "native")]
