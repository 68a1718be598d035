"""What is public must work for ever. A change here is a promise, or the breach of one."""

import asyncio
import importlib
import inspect
import pickle
import sys
import typing

import pytest

import tunnelplane
from testbed.docs import DOCS
from testbed.processes import run
from testbed.sockets import closed_port

TUNNEL = "backend grant remote_hint sticky subject"
REQUEST = "backend body follow_redirects grant headers max_bytes retry_dial sticky subject timeout"
CALLS = {
    "connect": "gateway api_key api_key_file ca cert cert_key identity insecure keepalive"
    " resume_grace every_gateway profile token_file",
    "Client.ls": "",
    "Client.open_tunnel": f"target {TUNNEL}",
    "Client.open_datagram": f"target {TUNNEL}",
    "Client.open_websocket": f"target {TUNNEL} headers path subprotocols",
    "Client.forward": f"target {TUNNEL} listen",
    "Client.expose": "backends",
    "Client.request": f"method target path {REQUEST}",
    "Client.stream": f"method target path {REQUEST} idle_timeout",
    "TunnelStream.send_all": "data",
    "TunnelStream.send_eof": "",
    "TunnelStream.receive_some": "max_bytes",
    "TunnelStream.aclose": "",
    "DatagramFlow.send": "datagram",
    "DatagramFlow.receive": "",
    "DatagramFlow.aclose": "",
    "WebSocket.send_message": "message",
    "WebSocket.get_message": "",
    "WebSocket.aclose": "code reason",
    "StreamedResponse.receive_some": "",
}
CLASSES = {name.split(".")[0] for name in CALLS if "." in name}
RETRYABLE = {
    "TunnelplaneError": False,
    "DeniedError": False,
    "UnavailableError": True,
    "QuotaError": True,
    "DialFailedError": True,
    "TunnelResetError": True,
}
ERRORS = {*RETRYABLE, "ProxyError", "WebSocketClosedError"}


def parameters(function):
    names = set(inspect.signature(function).parameters) - {"self"}
    if "options" in names:
        [options] = typing.get_args(function.__annotations__["options"])
        names = names - {"options"} | options.__optional_keys__
    return names


def calls(module):
    found = {"connect": parameters(module.connect)}
    for owner in CLASSES:
        for name, member in inspect.getmembers(getattr(module, owner), inspect.isfunction):
            if not name.startswith("_"):
                found[f"{owner}.{name}"] = parameters(member)
    return found


def pinned():
    return {name: set(words.split()) for name, words in CALLS.items()}


def test_the_names():
    shared = {*CLASSES, "connect"}
    assert set(tunnelplane.sync.__all__) == set(tunnelplane.aio.__all__) == shared
    others = {"ServiceEntry", "Headers", "Response", "__version__", "aio", "sync"}
    assert set(tunnelplane.__all__) == shared | ERRORS | others
    assert all(getattr(tunnelplane, name) for name in tunnelplane.__all__)
    assert not hasattr(tunnelplane, "Connection")


def test_the_trio_calls():
    expected = pinned() | {"TunnelStream.wait_send_all_might_not_block": set()}
    expected["Client.expose"].add("task_status")
    assert calls(tunnelplane) == expected


def test_the_asyncio_calls():
    assert calls(tunnelplane.aio) == pinned()


def test_the_blocking_calls():
    expected = {name.replace("aclose", "close"): names for name, names in pinned().items()}
    for name, names in expected.items():
        if name.endswith(("send_all", "receive_some", "receive", "_message")):
            names.add("timeout")
    assert calls(tunnelplane.sync) == expected


@pytest.mark.parametrize("name", RETRYABLE)
def test_an_error_says_whether_to_retry_even_in_another_process(name):
    error = pickle.loads(pickle.dumps(getattr(tunnelplane, name)("it broke", "mend it")))
    assert isinstance(error, tunnelplane.TunnelplaneError)
    assert (error.cause, error.remedy, error.retryable) == ("it broke", "mend it", RETRYABLE[name])


def test_the_manual_names_it_all():
    manual = (DOCS / "library.md").read_text(encoding="utf-8")
    words = CLASSES | ERRORS | {name.rpartition(".")[2] for name in CALLS}
    words |= pinned()["connect"] | pinned()["Client.open_websocket"] | pinned()["Client.forward"]
    assert [word for word in words if f"`{word}" not in manual] == []


def test_the_trio_client_points_asyncio_to_its_own():
    async def main():
        async with tunnelplane.connect():
            pass

    with pytest.raises(RuntimeError, match=r"use tunnelplane\.aio\.connect"):
        asyncio.run(main())


def loaded_by(code):
    return set(run(sys.executable, "-c", f"{code}; import sys; print(*sys.modules)").stdout.split())


def test_importing_the_package_loads_nothing_yet():
    assert not loaded_by("import tunnelplane") & {"trio", "google.protobuf"}


def test_the_connect_proxy_does_not_hide_the_connect_function():
    importlib.import_module("tunnelplane.connect_proxy")
    assert inspect.isfunction(tunnelplane.connect)


def test_a_caller_loads_nothing_that_only_servers_need():
    loaded = loaded_by("import tunnelplane; tunnelplane.sync.connect")
    assert "trio" in loaded
    assert not loaded & {"asyncio", "click", "hypercorn", "prometheus_client", "yaml", "Cryptodome"}


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"gateway": "https://gateway:50051"}, ValueError, "no scheme"),
        ({"gateway": []}, ValueError, "HOST:PORT"),
        ({"gateway": ("127.0.0.1", 1)}, TypeError, "HOST:PORT"),
        ({"keepalive": "7"}, ValueError, "keepalive is '7'"),
        ({"ca": "-----BEGIN PRIVATE KEY-----\nsecret\n"}, ValueError, "in place of its name"),
        ({"key": "secret"}, TypeError, "'key' is not an option: use api_key, "),
        ({"api_key": b"secret"}, TypeError, "must be text"),
        ({"api_key": "secret", "api_key_file": "caller.key"}, ValueError, "keep one"),
        ({"api_key": "secret", "token_file": "token"}, ValueError, "keep one"),
        ({"api_key_file": "absent.key"}, ValueError, "absent.key: cannot be read"),
        ({"ca": "absent.pem"}, ValueError, "absent.pem: cannot be read"),
        ({"ca": "ca.pem", "insecure": True}, ValueError, "turns TLS off"),
        ({"insecure": "false"}, TypeError, "True or False"),
        ({"cert": "client.pem"}, ValueError, "needs its key"),
        ({"identity": "reports"}, ValueError, "is not a topic"),
        ({"keepalive": 0}, ValueError, "from 0.1"),
    ],
)
def test_a_bad_option_is_named_before_anything_is_dialled(options, error, message):
    with closed_port() as port:
        options = {"gateway": f"127.0.0.1:{port}"} | options
        with pytest.raises(error, match=message) as caught, tunnelplane.sync.connect(**options):
            pass
    assert "secret" not in str(caught.value)
