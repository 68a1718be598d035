"""A failed open in the words of a database's own protocol, for its client to print."""

import struct
from typing import Final

DATABASE_PROTOCOLS: Final = ("postgres", "mysql", "redis")

# A PostgreSQL client's first message starts with its length, and a version or a request's code.
POSTGRES_HEAD_BYTES: Final = 8
POSTGRES_NO_ENCRYPTION: Final = b"N"
_SSL_REQUEST: Final = struct.pack("!IHH", 8, 1234, 5679)
_GSSENC_REQUEST: Final = struct.pack("!IHH", 8, 1234, 5680)
# cannot_connect_now: after any other code, libpq does not try the next host of its list.
_POSTGRES_CODE: Final = b"57P03"
# ER_UNKNOWN_ERROR. Clients take a code of their own range for a malformed packet.
_MYSQL_CODE: Final = 1105
_MYSQL_TEXT_BYTES: Final = 511
_TEXT_BYTES: Final = 2048


def asks_for_encryption(head: bytes) -> bool:
    """Such a request must be declined first, since libpq shows no error that answers one."""
    return head in (_SSL_REQUEST, _GSSENC_REQUEST)


def error_reply(protocol: str, cause: str, remedy: str) -> bytes:
    """What a server sends when it turns a new client away. The connection then closes."""
    cause = f"tunnelplane: {cause}"
    if protocol == "postgres":
        fields = {b"S": b"FATAL", b"V": b"FATAL", b"C": _POSTGRES_CODE}
        fields |= {b"M": _line(cause, _TEXT_BYTES), b"H": _line(remedy, _TEXT_BYTES)}
        body = b"".join(code + text + b"\0" for code, text in fields.items() if text) + b"\0"
        return b"E" + struct.pack("!I", 4 + len(body)) + body
    text = f"{cause}; to fix: {remedy}" if remedy else cause
    if protocol == "mysql":
        # In place of the greeting: number 0, and no SQLSTATE, which nobody has agreed on yet.
        body = struct.pack("<BH", 0xFF, _MYSQL_CODE) + _line(text, _MYSQL_TEXT_BYTES)
        return len(body).to_bytes(3, "little") + b"\0" + body
    return b"-ERR " + _line(text, _TEXT_BYTES) + b"\r\n"


def _line(text: str, limit: int) -> bytes:
    """The text comes from a peer, and must neither end the message nor drive a terminal."""
    plain = "".join(character if character.isprintable() else " " for character in text)
    return plain.encode()[:limit].decode(errors="ignore").encode()
