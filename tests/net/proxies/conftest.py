import pytest

from tests.net.proxies.rig import proxy


@pytest.fixture(scope="module")
def http():
    with proxy("http") as running:
        yield running


@pytest.fixture(scope="module")
def socks5():
    with proxy("socks5") as running:
        yield running


@pytest.fixture(params=["http", "socks5"])
def either(request, http, socks5):
    return http if request.param == "http" else socks5
