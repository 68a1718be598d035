"""What gateways say to each other, apart from tunnels: messages for sessions, and questions."""

import itertools
from collections.abc import Awaitable, Callable
from enum import IntEnum
from typing import TYPE_CHECKING, Any, Final

import msgspec
import trio

from tunnelplane.cluster.brokers import Envelope
from tunnelplane.cluster.registries import Holder
from tunnelplane.logs import get_logger
from tunnelplane.wire.grpc import Code, Status

if TYPE_CHECKING:
    from tunnelplane.gateway.hub import Hub
    from tunnelplane.gateway.sessions import Session

log = get_logger(__name__)

# A live client answers a ping within this time.
PROBE_SECONDS: Final = 3.0
_BROKER_SECONDS: Final = 2.0


class _Note(IntEnum):
    MESSAGE = 0  # the target's session, the sender's, its request id, DownstreamMessage
    UNDELIVERED = 1  # the sender's session, its request id, why
    QUESTION = 2  # its number, a handler's name, the arguments
    ANSWER = 3  # the question's number, the result


class Notes:
    def __init__(self, hub: "Hub") -> None:
        self.handlers: dict[str, Callable[..., Awaitable[object]]] = {"probe": self._probe}
        self._hub = hub
        self._numbers = itertools.count()
        self._waiting: dict[int, trio.MemorySendChannel[bytes]] = {}

    def send_message(
        self, target: Holder, sender: "Session", request_id: str, encoded: bytes
    ) -> bool:
        note = (_Note.MESSAGE, target.session_id, sender.id, request_id, encoded)
        return self._hub.board.send_note(target.gateway_id, *note)

    async def ask(self, gateway_id: str, name: str, *arguments: object) -> Any:
        """Call another gateway's handler. No answer may ever come, so set a deadline."""
        number = next(self._numbers)
        self._waiting[number], answers = trio.open_memory_channel[bytes](1)
        try:
            encoded = msgspec.msgpack.encode(arguments)
            self._hub.board.send_note(gateway_id, _Note.QUESTION, number, name, encoded)
            return msgspec.msgpack.decode(await answers.receive())
        finally:
            self._waiting.pop(number, None)

    async def is_alive(self, holder: Holder) -> bool | None:
        """Ping a session, and end it if it is a ghost. None if its gateway does not say."""
        if holder.gateway_id == self._hub.id:
            return await self._probe(holder.session_id)
        with trio.move_on_after(PROBE_SECONDS + _BROKER_SECONDS):
            return bool(await self.ask(holder.gateway_id, "probe", holder.session_id))
        return None

    async def _probe(self, session_id: str) -> bool:
        session = self._hub.sessions.get(session_id)
        if session is None:
            return False
        if not await session.link.answers_ping(PROBE_SECONDS):
            cause = "it did not answer a ping when its identity connected again"
            session.end(Status(Code.UNAVAILABLE, cause))
        return not session.ended

    def receive(self, sender: str, note: Envelope) -> None:
        hub = self._hub
        match note:
            case (_Note.MESSAGE, target, source, request_id, encoded):
                session = hub.sessions.get(target)
                if session is None or not session.mailbox.deliver(encoded):
                    why = f"{session.topic} reads too slowly" if session else "its target has left"
                    hub.board.send_note(sender, _Note.UNDELIVERED, source, request_id, why)
            case (_Note.UNDELIVERED, source, request_id, why) if source in hub.sessions:
                cause = f"a message was dropped: {why}"
                hub.sessions[source].mailbox.send_error("ERR_SV_UNAVAILABLE", cause, request_id)
            case (_Note.QUESTION, number, name, encoded) if name in self.handlers:
                hub.nursery.start_soon(self._answer, sender, number, name, encoded)
            case (_Note.ANSWER, number, encoded) if number in self._waiting:
                self._waiting.pop(number).send_nowait(encoded)

    async def _answer(self, gateway_id: str, number: int, name: str, arguments: bytes) -> None:
        try:
            result = await self.handlers[name](*msgspec.msgpack.decode(arguments))
            encoded = msgspec.msgpack.encode(result)
        except Exception:
            log.exception("cannot answer another gateway", question=name)
        else:
            self._hub.board.send_note(gateway_id, _Note.ANSWER, number, encoded)
