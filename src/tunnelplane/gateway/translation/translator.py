"""What the translators of tunnels and of requests have in common."""

from enum import Enum
from typing import Final, NamedTuple, Protocol

from tunnelplane.bypass.leg import Leg
from tunnelplane.core.pump import Framing
from tunnelplane.gateway.tallies import Tally
from tunnelplane.wire import closes
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.closes import Close
from tunnelplane.wire.limits import KIB, MAX_FRAME_BYTES

# Room for a protocol's last message and a TLS alert.
MAX_LAST_FRAME_BYTES: Final = 128


class EndInfo(NamedTuple):
    """What the gateway knows of one end of a tunnel."""

    topic: str
    extended: bool
    sdk: str = ""


class By(Enum):
    """Who closes a leg, which says who must be told."""

    SESSION = "its own session, so the far side is told"
    FAR_SIDE = "the far side, so its session is told"
    GATEWAY = "the gateway, so both are told"
    RESPONSE = "the last message of a response, which tells both"


class LegClose(NamedTuple):
    """A translator's word that a leg must close."""

    close: Close
    by: By = By.GATEWAY


class Traffic:
    """A tunnel's payload bytes, as its caller's gateway counts them."""

    __slots__ = (
        "_fin",
        "_last_from_caller",
        "_last_to_caller",
        "from_caller",
        "tally",
        "to_caller",
    )

    def __init__(self) -> None:
        self.from_caller = self.to_caller = self._last_from_caller = self._last_to_caller = 0
        self._fin = False
        # The backend's totals, from the moment that the tunnel starts.
        self.tally: Tally | None = None

    def note_frame(self, size: int, fin: bool, *, from_caller: bool) -> None:
        self._fin |= fin
        if size and from_caller:
            self._last_from_caller = size
        elif size:
            self._last_to_caller = size

    @property
    def looks_complete(self) -> bool:
        """Whether a side has ended its data, and each side's last frame was short.

        Programs close TLS without reading the peer's alert, and unread bytes cause a reset.
        """
        sizes = self._last_from_caller, self._last_to_caller
        return self._fin and min(sizes) > 0 and max(sizes) <= MAX_LAST_FRAME_BYTES

    def add(self, size: int, *, from_caller: bool) -> None:
        if self.tally is None:
            return
        if from_caller:
            self.from_caller += size
            self.tally.to_service += size
        else:
            self.to_caller += size
            self.tally.to_caller += size


class Translator(Protocol):
    """The rules for one tunnel's messages. It sends on legs, but never ends one."""

    data_type: str
    caller: EndInfo
    terminator: EndInfo
    traffic: Traffic
    # On Trio's clock: when `on_deadline` is due. None if it never sets one.
    deadline: float | None

    def framing(self, *, to_caller: bool) -> Framing: ...

    def set_terminator(self, terminator: EndInfo) -> None: ...

    def start(self, leg: Leg, opening: pb.UpstreamMessage) -> None:
        """The open or request of the caller's leg is about to be passed on."""

    def take(
        self, leg: Leg, kind: str, message: pb.UpstreamMessage, item: bytes
    ) -> LegClose | None:
        """Pass on a message, other than a close, from the leg's session."""

    def deliver(self, leg: Leg, kind: str, message: pb.UpstreamMessage) -> LegClose | None:
        """Queue a message from the far side for the leg's session."""

    def tell(self, leg: Leg, close: Close) -> None:
        """Queue for the leg's session the message that says why it has ended."""

    def route_allowance(self) -> int | None: ...

    def on_routed_fin(self, leg: Leg) -> None: ...

    def on_deadline(self, leg: Leg) -> LegClose | None: ...

    def close_for_lost_session(self, leg: Leg, left_in_order: bool) -> Close: ...


FRAME_TOO_LARGE: Final = LegClose(
    closes.error(f"a frame is larger than the limit of {MAX_FRAME_BYTES} bytes", "split it")
)


def fits(payload_size: int, item: bytes) -> bool:
    return payload_size <= MAX_FRAME_BYTES and len(item) <= MAX_FRAME_BYTES + KIB


def unexpected(kind: str) -> LegClose:
    return LegClose(closes.error(f"unexpected {kind} for this id"))
