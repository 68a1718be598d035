"""What the admin address answers when it refuses."""

import msgspec

from tunnelplane.config.keys import hide_keys
from tunnelplane.logs import clipped, printable


class Problem(msgspec.Struct):
    code: str
    message: str


class Failure(msgspec.Struct):
    error: Problem


class ApiError(Exception):
    """A refusal of an admin request, with its HTTP status, cause and remedy."""

    def __init__(self, status: int, code: str, cause: str, remedy: str = "") -> None:
        super().__init__(f"{cause}; {remedy}" if remedy else cause)
        self.status = status
        self.code = code
        self.headers: dict[str, str] = {}

    def with_header(self, name: str, value: object) -> "ApiError":
        self.headers[name] = str(value)
        return self

    def body(self) -> bytes:
        message = printable(clipped(hide_keys(str(self))))
        return msgspec.json.encode(Failure(Problem(self.code, message)))
