"""The steps of the path to a service, which `probe` walks up to the first that fails."""

from collections.abc import Callable
from typing import Final, NamedTuple

import trio

from tunnelplane.cli.probe_measure import EchoCaller, Figures, measure
from tunnelplane.core.connection import Connection
from tunnelplane.core.services import list_services
from tunnelplane.core.session import Session
from tunnelplane.core.tunnel import OPENING, Tunnel
from tunnelplane.forwards.tunnels import Target
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.catalog import NO_ECHO, Catalog, Wanted
from tunnelplane.wire.closes import PROTOCOL_NAMES, Close, CloseKind
from tunnelplane.wire.errors import TunnelplaneError
from tunnelplane.wire.features import Feature

_STEPS: Final = ("name", "tcp", "tls", "login", "rule", "instance", "backend", "echo")
# A terminator's refusal of a hint has the kind of a gateway's denial, and only this text differs.
_NO_SUCH_HINT: Final = "backend permits this tunnel"


class Step(NamedTuple):
    """The result of one step: what was found, or the cause of its failure and the remedy."""

    name: str
    ok: bool
    detail: str
    remedy: str = ""


class Probe:
    """One walk of the path to a target. It learns of rules and instances by opening an echo."""

    def __init__(
        self, connection: Connection, target: Target, on_step: Callable[[Step], None]
    ) -> None:
        self.steps: list[Step] = []
        self.instance = ""
        self._connection = connection
        self._target = target
        self._on_step = on_step
        # What each step shows if it passes.
        self._details = {
            "rule": f"this caller may reach {target.topic}",
            "instance": "one is connected",
            "backend": "its health is not known",
        }

    async def run(self, seconds: float) -> Figures | None:
        """None if a step has failed, which is then the last of `steps`."""
        if (session := await self._log_in()) is None:
            return None
        if Feature.ECHO not in session.features:
            self._fail("rule", "this gateway is too old for a probe", "upgrade the gateway")
            return None
        caller = EchoCaller(self._connection, await self._request())
        with caller.open(self._connection.session or session) as tunnel:
            await tunnel.wait_while(OPENING)
            open_seconds = trio.current_time() - tunnel.started
            if not self._is_echo(tunnel):
                return None
            try:
                figures = await measure(caller, tunnel, open_seconds, seconds)
            except TunnelplaneError as error:
                self._fail("echo", error.cause, error.remedy)
                return None
        self._add(Step("echo", True, f"measured for {seconds:g} s"))
        return figures

    async def _log_in(self) -> Session | None:
        connection, failure = self._connection, None
        try:
            session = await connection.first_session()
        except TunnelplaneError as error:
            failure = error
        attempt = connection.last_attempt
        assert attempt
        plain = connection.settings.tls() is None
        self._details |= {
            "name": attempt.gateway.host,
            "tcp": f"connected to {attempt.gateway}",
            "tls": "off, by --insecure" if plain else "the gateway's certificate is trusted",
            "login": f"as {connection.identity}",
        }
        if failure:
            self._fail(attempt.step, failure.cause, failure.remedy)
            return None
        self._pass_all_before("rule")
        return session

    async def _request(self) -> pb.TunnelOpen:
        """The open of an echo, of the kind that this caller would use. TCP if that is not known."""
        target = self._target
        request = target.to_open(pb.TunnelOpen.TCP)
        request.echo = True
        try:
            listed = await list_services(self._connection, "::".join(target.topic.split("::")[:2]))
        except TunnelplaneError:
            return request  # The open's own refusal says why.
        catalog = Catalog(listed.services[0].catalog if listed.services else pb.Catalog())
        for protocol, kind in PROTOCOL_NAMES.items():
            if catalog.offer(Wanted(kind, target.remote_hint)):
                request.protocol = protocol
                return request
        backends = catalog.message.backends
        kinds = {backend.kind for backend in backends}
        if kinds == {"http"}:
            named = (each.name for each in backends if each.name == target.remote_hint)
            request.backend_name = next(named, backends[0].name)
        else:
            offered = (protocol for protocol, kind in PROTOCOL_NAMES.items() if kind in kinds)
            request.protocol = next(offered, request.protocol)
        return request

    def _is_echo(self, tunnel: Tunnel) -> bool:
        """Whether the answer to the open lets us send. If not, a step has failed."""
        if (accept := tunnel.accept) is None:
            assert tunnel.failure
            refusal = tunnel.failure
            self._fail(_step_of(refusal), refusal.text, refusal.remedy)
            return False
        self.instance = self._details["instance"] = accept.instance_topic
        if not accept.HasField("echo"):
            self._fail("echo", "the instance did not confirm the echo", NO_ECHO.remedy)
            return False
        if accept.echo.HasField("unhealthy"):
            refusal = Close.from_message(accept.echo.unhealthy)
            self._fail("backend", refusal.cause, refusal.remedy)
            return False
        self._details["backend"] = f"{accept.backend_name}: no check or dial shows it down"
        self._pass_all_before("echo")
        return True

    def _fail(self, name: str, cause: str, remedy: str) -> None:
        self._pass_all_before(name)
        self._add(Step(name, False, cause, remedy or "try again, and read the gateway's log"))

    def _pass_all_before(self, name: str) -> None:
        for passed in _STEPS[len(self.steps) : _STEPS.index(name)]:
            self._add(Step(passed, True, self._details[passed]))

    def _add(self, step: Step) -> None:
        self.steps.append(step)
        self._on_step(step)


def _step_of(refusal: Close) -> str:
    if refusal == NO_ECHO:
        return "echo"
    if refusal.kind is CloseKind.NO_BACKEND or _NO_SUCH_HINT in refusal.cause:
        return "backend"
    if refusal.kind in (CloseKind.DENIED, CloseKind.OUT_OF_SCOPE, CloseKind.QUOTA):
        return "rule"
    return "instance"
