"""Handing each envelope from the broker to the part that it is for."""

from collections.abc import Callable
from typing import Any, TypeVar

import msgspec

from tunnelplane.cluster.brokers import Envelope
from tunnelplane.cluster.envelopes import Encodable, Note
from tunnelplane.logs import Throttle, get_logger

log = get_logger(__name__)

_E = TypeVar("_E", bound=msgspec.Struct)


class EnvelopeRouter:
    """A broker's listener, with one handler for each type of envelope."""

    def __init__(self) -> None:
        self._handlers: dict[type, Callable[[str, Any], None]] = {}
        self._on_loss: Callable[[str | None, str], None] = lambda gateway_id, cause: None
        self._throttle = Throttle()

    def on(self, envelope_type: type[_E], handler: Callable[[str, _E], None]) -> None:
        """The handler gets the sending gateway's id and the envelope, or a note's body."""
        self._handlers[envelope_type] = handler

    def on_loss(self, handler: Callable[[str | None, str], None]) -> None:
        self._on_loss = handler

    def envelope_received(self, sender: str, envelope: Envelope) -> None:
        try:
            typed = msgspec.convert(envelope, Encodable) if type(envelope) is tuple else envelope
            body = typed.body if type(typed) is Note else typed
            self._handlers[type(body)](sender, body)
        except Exception:
            self._throttle(log.exception, "cannot handle an envelope", sender=sender)

    def envelopes_lost(self, gateway_id: str | None, cause: str) -> None:
        self._on_loss(gateway_id, cause)
