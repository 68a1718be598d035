"""Which headers a stage may change, and making the changes. No I/O."""

import re
from collections.abc import Collection, Sequence
from functools import lru_cache
from typing import Final, Literal, NamedTuple

from tunnelplane.middleware.errors import StageError
from tunnelplane.wire.http.headers import Fields, frames_message, is_token
from tunnelplane.wire.http.identity import fold, is_identity_header
from tunnelplane.wire.limits import KIB

MAX_OPERATIONS: Final = 64
MAX_OPERATION_BYTES: Final = 32 * KIB

_CONTROL: Final = re.compile(rb"[\x00-\x08\x0a-\x1f\x7f]")
_SECRET: Final = (b"authorization", b"cookie")
_SECRET_PREFIXES: Final = (b"x-amz-", b"x-openshell-credential")
_GUARDED: Final = (b"set-cookie", b"forwarded", b"via", b"x-real-ip", b"x-request-id")
_GUARDED_PREFIXES: Final = (b"x-authenticated-", b"x-forwarded-", b"x-remote-", b"x-netbird-")
# Headers that describe a body's bytes, and so are wrong once the body is replaced.
_OF_THE_BODY: Final = frozenset(
    b"content-length content-encoding content-md5 digest content-digest repr-digest expect".split()
)


class HeaderMutation(NamedTuple):
    # `default` writes only if the header is absent.
    action: Literal["remove", "set", "add", "default"]
    name: bytes
    value: bytes = b""


def is_protected(name: bytes) -> bool:
    """Whether services are not shown this header, and no stage may change it."""
    folded = fold(name)
    return folded in _SECRET or folded.startswith(_SECRET_PREFIXES) or frames_message(folded)


def _guard(name: bytes) -> str | None:
    """The rule that drops changes to this header. Never the name itself: it becomes a label."""
    folded = fold(name)
    if folded in _GUARDED:
        return folded.decode()
    if folded.startswith(_GUARDED_PREFIXES):
        return "-".join([*folded.decode().split("-")[:2], "*"])
    return "identity" if is_identity_header(name) else None


def check_field(name: bytes, value: bytes) -> None:
    if not is_token(name) or _CONTROL.search(value):
        raise StageError("it wrote a malformed header")


@lru_cache(maxsize=256)
def _classify(name: bytes) -> str | None:
    if is_protected(name):
        raise StageError("it changed a protected header")
    return _guard(name)


def screen(operations: Sequence[HeaderMutation]) -> tuple[list[HeaderMutation], list[str]]:
    """Those to apply, and the rule that dropped each of the others. Raises StageError."""
    kept, dropped, size = [], [], 0
    for operation in operations:
        size += len(operation.name) + len(operation.value)
        if size > MAX_OPERATION_BYTES or len(operations) > MAX_OPERATIONS:
            limits = f"{MAX_OPERATIONS} operations or {MAX_OPERATION_BYTES} bytes"
            raise StageError(f"its header changes exceed {limits}")
        check_field(operation.name, operation.value)
        if rule := _classify(operation.name):
            dropped.append(rule)
        else:
            kept.append(operation)
    return kept, dropped


def apply(
    fields: Fields, operations: Sequence[HeaderMutation], hop: Collection[bytes] = ()
) -> Fields:
    """A new list. `hop` holds the names that Connection listed. Raises StageError."""
    for action, name, value in operations:
        lower = name.lower()
        if lower in hop:
            raise StageError("it changed a protected header")
        others = fields if action == "add" else [f for f in fields if f[0].lower() != lower]
        if action == "remove":
            fields = others
        elif action != "default" or len(others) == len(fields):
            fields = [*others, (name, value.strip(b" \t"))]
    return fields


def for_new_body(fields: Fields, length: int) -> Fields:
    kept = [field for field in fields if field[0].lower() not in _OF_THE_BODY]
    return [*kept, (b"Content-Length", b"%d" % length)]
