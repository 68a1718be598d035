"""Fixtures for tests that run the product as separate processes."""

import secrets
import signal

import pytest
from xdist.scheduler import LoadFileScheduling

from testbed import servers, web
from testbed.processes import NO_WAIT, PROXY_VARIABLES
from testbed.sockets import Listener
from testbed.stack import PUMP_MIXES, Stack

WITH_RABBITMQ = "tests/cluster/with_rabbitmq/"
SLOW_FOLDERS = (
    WITH_RABBITMQ,
    "tests/packaging/",
    "tests/release/",
    "tests/system/",
    "tests/interop/",
)


def pytest_configure():
    # A shell starts a background job with SIGINT ignored, and some tests send it.
    signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_itemcollected(item):
    if "pumps" in item.fixturenames:
        item.add_marker("processes")


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    """The slowest go first, so that no worker is left with one of them at the end."""
    items.sort(key=lambda item: [not item.nodeid.startswith(name) for name in SLOW_FOLDERS])


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    """Show the logs of a failed test's processes."""
    report = yield
    if report.failed:
        for value in getattr(item, "funcargs", {}).values():
            if isinstance(value, Stack):
                report.sections += [("process", node.describe()) for node in value.nodes]
    return report


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_make_scheduler(config, log):
    """One worker takes each file, and one all that need RabbitMQ, so that it starts once."""

    class Scheduling(LoadFileScheduling):
        def _split_scope(self, nodeid):
            together = nodeid.startswith(WITH_RABBITMQ)
            return WITH_RABBITMQ if together else super()._split_scope(nodeid)

    return Scheduling(config, log)


@pytest.fixture(scope="session", autouse=True)
def _no_proxies():
    """The product, gRPC, httpx and requests would all obey them."""
    with pytest.MonkeyPatch.context() as patch:
        for name in PROXY_VARIABLES:
            patch.delenv(name)
        yield


@pytest.fixture(autouse=True)
def _no_profiles(tmp_path_factory, monkeypatch):
    """A profile of whoever runs us would point the commands at a real gateway."""
    unused = tmp_path_factory.getbasetemp() / "config" / secrets.token_hex(8)
    monkeypatch.setenv("XDG_CONFIG_HOME", str(unused))


@pytest.fixture(scope="session", autouse=True)
def _no_wait_for_absent_services():
    """A test's gateway is always in its first seconds, when such an open would wait for 3 s."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv(NO_WAIT, "0")
        yield


@pytest.fixture
def reconnect_wait(monkeypatch):
    """The gateways that start from now on let opens wait, as a user's do."""
    monkeypatch.delenv(NO_WAIT)


@pytest.fixture(scope="module", params=["portable", "native"])
def pumps(request):
    """Which pump each process runs. A test picks others from PUMP_MIXES by indirect parameters."""
    return PUMP_MIXES[request.param]


@pytest.fixture
def stack(tmp_path, pumps):
    """A stack of the test's own, with no process started yet."""
    with Stack(tmp_path / "stack", pumps) as stack:
        yield stack


@pytest.fixture(scope="module")
def gateway_settings():
    """Top-level keys for the file of `shared_stack`'s gateway. A module overrides this."""
    return {}


@pytest.fixture(scope="module")
def shared_stack(tmp_path_factory, pumps, gateway_settings):
    """A stack that a module's tests share, with its gateway started."""
    with Stack(tmp_path_factory.mktemp("shared") / "stack", pumps) as stack:
        stack.start_gateway(**gateway_settings)
        yield stack


@pytest.fixture
def listener():
    with Listener() as listener:
        yield listener


@pytest.fixture(scope="module")
def manual():
    """A backend that a module's tests share, whose connections they accept and answer."""
    with Listener() as listener:
        yield listener


@pytest.fixture(scope="module")
def reporter():
    with web.reporter() as server:
        yield server


@pytest.fixture(scope="session")
def redis_server():
    with servers.redis() as server:
        yield server


@pytest.fixture
def sdk_tunnels(monkeypatch):
    """The SDK would hook its clients at the first dial, too late for an open connection.

    That hook replaces its HTTP one for the whole process, so it is undone after the test.
    """
    from scitrera_aether_client import client, client_async, tunnel

    for base in (client.BaseAetherClient, client_async.BaseAsyncAetherClient):
        monkeypatch.setattr(base, "_do_connect", base._do_connect)
        monkeypatch.setattr(base, "_tunnel_hook_installed", False, raising=False)
    tunnel._ensure_hooks_installed()
