"""Any of Aether's operations by name and request id, those that our .proto leaves out too."""

from typing import Any, Final, NamedTuple

from google.protobuf.unknown_fields import UnknownFieldSet

from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.message_limits import check_unread

_LENGTH_DELIMITED: Final = 2

# The envelope's field: the operation's name, and the field of its request id (0: it has none).
_UPSTREAM: Final = {
    3: ("SwitchWorkspace", 0),
    4: ("KVOperation", 8),
    5: ("CreateTaskRequest", 10),
    6: ("CheckpointOperation", 5),
    7: ("AdminQuery", 4),
    8: ("SessionOperation", 4),
    9: ("TaskQuery", 4),
    10: ("TaskOp", 4),
    11: ("WorkspaceOperation", 5),
    12: ("AgentOperation", 6),
    13: ("ACLOperation", 19),
    14: ("ProgressReport", 7),
    15: ("WorkflowOperation", 6),
    16: ("WorkflowResponse", 6),
    17: ("TokenOperation", 5),
    18: ("AuditQuery", 1),
    19: ("AuthorityGrantOperation", 6),
    27: ("ResolveAuthorityRequest", 1),
    28: ("ConnectionStatusRequest", 1),
    30: ("AuthorityRequestOperation", 2),
    33: ("AccessCheckOperation", 1),
    34: ("BatchAccessCheckOperation", 1),
}
# What a relay hands on: the answers to the operations that it can allow, and what nobody asks for.
_DOWNSTREAM: Final = {
    1: ("IncomingMessage", 0),
    4: ("ErrorResponse", 5),
    5: ("KVResponse", 5),
    6: ("TaskAssignment", 0),
    8: ("CheckpointResponse", 6),
    11: ("TaskQueryResponse", 6),
    12: ("TaskOperationResponse", 5),
    16: ("ProgressUpdate", 0),
}


class Operation(NamedTuple):
    """One of Aether's operations, of which only the name and the request id are read."""

    name: str = "an unknown operation"
    request_id: str = ""
    number: int = 0
    id_number: int = 0
    body: bytes = b""

    def encode(self, request_id: str | None = None) -> bytes:
        """An envelope with this operation alone, under another id if one is given."""
        body = self.body
        if request_id is not None and self.id_number:
            body += _field(self.id_number, request_id.encode())  # the last value wins
        return _field(self.number, body)


def read_upstream(encoded: bytes) -> Operation:
    """For all but an init, a message and the parts of tunnels and requests. Raises DecodeError."""
    check_unread(encoded)
    return _read(encoded, _UPSTREAM)


def read_downstream(encoded: bytes) -> Operation:
    """Raises DecodeError."""
    return _read(encoded, _DOWNSTREAM)


def _read(encoded: bytes, known: dict[int, tuple[str, int]]) -> Operation:
    for number, body in _fields(encoded).items():
        if number in known:
            name, id_number = known[number]
            if known is _UPSTREAM:
                check_unread(body)
            request_id = _fields(body).get(id_number, b"").decode(errors="replace")
            return Operation(name, request_id, number, id_number, body)
    return Operation()


def _fields(encoded: bytes) -> dict[int, bytes]:
    fields: Any = UnknownFieldSet(pb.Unread.FromString(encoded))  # its stub is not iterable
    return {f.field_number: f.data for f in fields if f.wire_type == _LENGTH_DELIMITED}


def _field(number: int, value: bytes) -> bytes:
    return _varint(number << 3 | _LENGTH_DELIMITED) + _varint(len(value)) + value


def _varint(number: int) -> bytes:
    encoded = bytearray()
    while number > 0x7F:
        encoded.append(number & 0x7F | 0x80)
        number >>= 7
    encoded.append(number)
    return bytes(encoded)
