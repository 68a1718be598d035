"""What a broker message holds: a msgpack array of the version, the sender and envelopes."""

from collections.abc import Sequence
from typing import Final, NamedTuple

import msgpack
from msgspec import Struct, structs

VERSION: Final = 1

# One of `cluster.envelopes`. Once it has been encoded, it arrives as the tuple of its array.
Envelope = Struct | tuple[object, ...]


def as_array(envelope: Struct) -> tuple[object, ...]:
    return envelope.__struct_config__.tag, *structs.astuple(envelope)


class UnreadableMessage(ValueError):
    """A message of another version, or not ours at all."""


class Message(NamedTuple):
    sender: str
    envelopes: list[Envelope]


class Packer:
    """An encoder that keeps its buffer: `packb` would allocate 256 KiB for each envelope."""

    def __init__(self, sender: str) -> None:
        self._packer = msgpack.Packer(default=as_array)
        self._preamble = self._packer.pack(VERSION) + self._packer.pack(sender)

    def envelope(self, envelope: Envelope) -> bytes:
        return self._packer.pack(envelope)

    def message(self, packed_envelopes: Sequence[bytes]) -> bytes:
        header = self._packer.pack_array_header(2 + len(packed_envelopes))
        return b"".join((header, self._preamble, *packed_envelopes))


def unpack_message(body: bytes) -> Message:
    try:
        items = msgpack.unpackb(body, use_list=False)
    except (ValueError, TypeError) as error:
        raise UnreadableMessage("it is not msgpack") from error
    match items:
        case (int(version), *_) if version != VERSION:
            raise UnreadableMessage(f"it has version {version}, and we read {VERSION}")
        case (int(), str(sender), *envelopes) if all(type(each) is tuple for each in envelopes):
            return Message(sender, envelopes)
    raise UnreadableMessage("it does not hold a version, a sender and envelopes")
