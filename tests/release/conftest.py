import pytest

from testbed.release import RELEASES


@pytest.fixture(scope="module", params=RELEASES)
def released(request):
    """A release's name, which a Stack takes in place of a pump."""
    return request.param
