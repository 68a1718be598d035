"""What gateways say to each other through a broker.

Each envelope is encoded as an array: its tag, and then its fields in order. These arrays are
version 1 of the broker's messages. A new field goes at the end, with a default, but never in
`Open`, `Item`, `Reset` or a `Note`, of which the first release reads only the exact length.
"""

from typing import NamedTuple

from msgspec import Struct

from tunnelplane.wire import tunnelplane_pb2 as pb

# A tunnel's wire id, and whether the leg is the caller's.
LegName = tuple[str, bool]


class OpenDetails(NamedTuple):
    """What the terminator's gateway must know to make its leg."""

    caller: str
    caller_extended: bool
    session_id: str  # the terminator's
    protocol: str


class Open(Struct, array_like=True, tag=0):
    """A tunnel's first item, for a terminator on another gateway."""

    wire_id: str
    details: OpenDetails
    number: int
    message: bytes


class Item(Struct, array_like=True, tag=1):
    """An encoded UpstreamMessage for a leg, with its place in the order."""

    leg: LegName
    number: int
    message: bytes


class MarksWanted(Struct, array_like=True, tag=2):
    """A request for the high-water marks of these legs."""

    legs: tuple[LegName, ...]


class Marks(Struct, array_like=True, tag=3):
    """For each sending leg, how far its far leg has released, or None if that has ended."""

    marks: tuple[tuple[LegName, tuple[int, int] | None], ...]


class Reset(Struct, array_like=True, tag=4):
    """An order to end a leg now, with an encoded TunnelClose."""

    leg: LegName
    close: bytes


class SessionMessage(Struct, array_like=True, tag=0):
    """An encoded DownstreamMessage from one session to another."""

    target_session: str
    source_session: str
    request_id: str
    message: bytes


class Undelivered(Struct, array_like=True, tag=1):
    """The report that a `SessionMessage` was dropped."""

    source_session: str
    request_id: str
    cause: str


class Question(Struct, array_like=True, tag=2):
    """The first half of a call between gateways."""

    number: int
    name: str
    arguments: bytes


class Answer(Struct, array_like=True, tag=3):
    """The second half of a call between gateways."""

    number: int
    result: bytes


class Note(Struct, array_like=True, tag=5):
    """The wrapper of all that belongs to no tunnel."""

    body: SessionMessage | Undelivered | Question | Answer


class LocalItem(Struct):
    """A control message within one batch of the embedded broker. It is never encoded."""

    leg: LegName
    message: pb.UpstreamMessage


Encodable = Open | Item | MarksWanted | Marks | Reset | Note
