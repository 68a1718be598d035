"""The demo's steps. Each line that it prints follows a check of what really came back."""

import os
from collections.abc import Callable
from contextlib import AsyncExitStack, suppress
from pathlib import Path
from typing import Final

import click
import trio
import trio_websocket
from prometheus_client.samples import Sample

from tunnelplane.cli import demo_backends
from tunnelplane.cli.demo_backends import LOOPBACK, Cable, Database
from tunnelplane.cli.init import write_starter
from tunnelplane.client.api import Client, connect
from tunnelplane.config.addresses import Address
from tunnelplane.config.gateway import load_gateway_config
from tunnelplane.core.pump_choice import describe_pump
from tunnelplane.gateway import Gateway, open_gateway
from tunnelplane.net.nurseries import open_background
from tunnelplane.version import VERSION
from tunnelplane.wire.errors import TunnelplaneError
from tunnelplane.wire.limits import MIB

_SERVICE: Final = "sv::demo"
_HINT: Final = "db-primary"
_BYPASS: Final = "aether_proxy_local_bypass_total"
_TRANSFER_MIB: Final = 8
_DATAGRAMS: Final = 20
_PATIENCE_SECONDS: Final = 60
_REMEDY: Final = "run it again with TUNNELPLANE_PUMP=portable, and report both results"


async def take_tour(directory: Path) -> None:
    click.echo(f"tunnelplane {VERSION}, {describe_pump()}\n")
    starter = write_starter(directory, listen=Address(LOOPBACK, 0))
    async with AsyncExitStack() as stack:
        patience = stack.enter_context(trio.move_on_after(_PATIENCE_SECONDS))
        config = load_gateway_config(starter.gateway_config)
        gateway = await stack.enter_async_context(open_gateway(config))
        _say("gateway", f"listens on {gateway.address} with TLS, keys, an ACL and an audit log")

        scenery = await stack.enter_async_context(open_background())
        backends = await _start_backends(scenery)
        primary, replica = Database(b"A", b"master"), Database(b"B", b"slave")
        hosts = [f"{LOOPBACK}:{await scenery.start(each.run)}" for each in (primary, replica)]
        backends.append(f"{_HINT}=redis://{','.join(hosts)}?role=master")
        cable = Cable(gateway.address.port)
        via_cable = Address(LOOPBACK, await demo_backends.serve(scenery, cable.carry))

        service = await stack.enter_async_context(
            connect(
                str(gateway.address),
                ca=starter.ca,
                api_key_file=starter.service_key,
                identity=f"{_SERVICE}::1",
            )
        )
        exposing = await stack.enter_async_context(open_background())
        await exposing.start(service.expose, backends)
        _say("service", f"dials out as {service.identity}, and exposes {len(backends)} backends")
        caller = await stack.enter_async_context(
            connect(str(via_cable), ca=starter.ca, api_key_file=starter.caller_key)
        )
        _say("caller", f"dials out as {caller.identity}\n")

        await _send_bytes(caller, midway=lambda: None)
        _say("TCP", f"{_TRANSFER_MIB} MiB went there and back, byte for byte")
        await _send_messages(caller)
        await _send_datagrams(caller)
        await _send_request(caller)
        await _send_bytes(caller, midway=cable.cut)
        opens = _counts(gateway, "tunnelplane_gateway_opens_total")
        _require(any(one.labels["result"] == "resumed" for one in opens), "nothing was resumed")
        _say("cut link", f"cut in mid-transfer; the tunnel resumed with all {_TRANSFER_MIB} MiB")
        await _fail_over(caller, primary, replica)

        click.echo(f"\nFrames by path ({_BYPASS}); a hit skipped the broker:")
        for _, labels, count, *_ in _counts(gateway, _BYPASS):
            click.echo(f"  {labels['envelope_type']:24}{labels['result']:14}{count:6.0f}")
    _require(not patience.cancelled_caught, f"it took more than {_PATIENCE_SECONDS} s")


async def _start_backends(nursery: trio.Nursery) -> list[str]:
    return [
        f"tcp://{LOOPBACK}:{await demo_backends.serve(nursery, demo_backends.echo_bytes)}",
        f"ws://{LOOPBACK}:{await demo_backends.serve(nursery, demo_backends.echo_messages)}",
        f"udp://{LOOPBACK}:{await nursery.start(demo_backends.echo_datagrams)}",
        f"http://{LOOPBACK}:{await demo_backends.serve(nursery, demo_backends.show_page)}",
    ]


async def _send_bytes(caller: Client, midway: Callable[[], None]) -> None:
    sent, received = os.urandom(_TRANSFER_MIB * MIB), bytearray()
    half = len(sent) // 2

    async def send(stream: trio.SocketStream) -> None:
        await stream.send_all(sent[:half])
        # So that the tunnel is open by now, however much the sockets can hold.
        await echoing.wait()
        midway()
        await stream.send_all(sent[half:])
        await stream.send_eof()

    echoing = trio.Event()
    async with caller.forward(_SERVICE) as address, await trio.open_tcp_stream(*address) as stream:
        try:
            async with open_background() as nursery:
                nursery.start_soon(send, stream)
                async for data in stream:
                    received += data
                    echoing.set()
        except* trio.BrokenResourceError:
            _require(False, "the TCP tunnel was reset")
    _require(received == sent, "the bytes that came back differ")


async def _send_messages(caller: Client) -> None:
    async with (
        caller.forward(_SERVICE, listen=f"ws://{LOOPBACK}:0") as (host, port),
        trio_websocket.open_websocket(host, port, "/", use_ssl=False) as websocket,
    ):
        for message in ("text", b"\x00binary"):
            await websocket.send_message(message)
            _require(await websocket.get_message() == message, "a message came back changed")
    _say("WebSocket", "a text and a binary message came back as they were sent")


async def _send_datagrams(caller: Client) -> None:
    async with caller.forward(_SERVICE, listen=f"udp://{LOOPBACK}:0") as address:
        with trio.socket.socket(type=trio.socket.SOCK_DGRAM) as sock:
            await sock.connect(address)
            for number in range(1, _DATAGRAMS + 1):
                await sock.send(datagram := os.urandom(number * 60))
                _require(await sock.recv(65_535) == datagram, "a datagram came back changed")
    _say("UDP", f"{_DATAGRAMS} datagrams came back whole and in order")


async def _send_request(caller: Client) -> None:
    response = await caller.request("GET", _SERVICE)
    _require(response.body == demo_backends.PAGE, "the page came back changed")
    _say("HTTP", f"GET / gave {response.status}: {response.body.decode()}")


async def _fail_over(caller: Client, primary: Database, replica: Database) -> None:
    async with caller.forward(_SERVICE, remote_hint=_HINT) as address:

        async def reaches(database: Database) -> bool:
            with suppress(OSError, trio.BrokenResourceError):
                async with await trio.open_tcp_stream(*address) as stream:
                    await stream.send_all(b"PING\r\n")
                    return await stream.receive_some() == database.name
            return False

        _require(await reaches(primary), f"{_HINT} did not reach the primary")
        _say("database", f"{_HINT} reached A, the primary of two stand-ins for Redis")
        primary.stop()
        _require(not await reaches(replica), f"{_HINT} reached a replica")
        replica.role, promoted_at = b"master", trio.current_time()
        while not await reaches(replica):
            await trio.sleep(0.05)
        seconds = trio.current_time() - promoted_at
    _say("failover", f"A stopped and B was promoted; the same port reached B {seconds:.1f} s later")


def _counts(gateway: Gateway, name: str) -> list[Sample]:
    samples = (sample for family in gateway.collect() for sample in family.samples)
    return [sample for sample in samples if sample.name == name and sample.value]


def _require(condition: object, otherwise: str) -> None:
    if not condition:
        raise TunnelplaneError(f"the demo failed: {otherwise}", _REMEDY)


def _say(subject: str, text: str) -> None:
    click.echo(f"{subject:11}{text}")
