"""The response that a caller gets in place of the backend's. No I/O."""

import json
import re
from collections.abc import Sequence
from typing import Final, NamedTuple

from tunnelplane.middleware.errors import BodyUnavailable, BudgetSpent, StageError, cut
from tunnelplane.middleware.redaction import redact
from tunnelplane.wire.http.messages import ResponseHead

MAX_TEXT_BYTES: Final = 256
MAX_NAME_BYTES: Final = 64
MAX_DETAILS: Final = 8

CODE: Final = re.compile(r"[a-z][a-z0-9._-]{0,63}")


class DenialResponse(NamedTuple):
    error: str
    code: str
    head: ResponseHead
    body: bytes


def denied(
    entry: str,
    code: str,
    message: str = "",
    status: int = 403,
    details: Sequence[tuple[str, str]] = (),
) -> DenialResponse:
    # A 401 would have the caller's client ask for a password.
    status = status if 400 <= status <= 499 and status != 401 else 403
    code = code if CODE.fullmatch(code) else "middleware.error"
    return _denial("middleware_denied", status, entry, code, message, details)


def failed(entry: str, error: StageError) -> DenialResponse:
    if isinstance(error, BudgetSpent):
        return _try_again(entry, "middleware.budget_exhausted", error.cause)
    reason = "body_unavailable" if isinstance(error, BodyUnavailable) else error.kind
    return _denial("middleware_failed", 403, entry, f"middleware.{reason}", error.cause)


def busy(entry: str) -> DenialResponse:
    message = "too many requests wait to be inspected; try again"
    return _try_again(entry, "middleware.admission_exhausted", message)


def _try_again(entry: str, code: str, message: str) -> DenialResponse:
    denial = _denial("middleware_failed", 503, entry, code, message)
    denial.head.fields.append((b"Retry-After", b"1"))
    return denial


def _denial(
    error: str,
    status: int,
    entry: str,
    code: str,
    message: str,
    details: Sequence[tuple[str, str]] = (),
) -> DenialResponse:
    content = {
        "error": error,
        "code": code,
        "message": cut(redact(message), MAX_TEXT_BYTES),
        "details": {
            cut(redact(name), MAX_NAME_BYTES): cut(redact(value), MAX_TEXT_BYTES)
            for name, value in details[:MAX_DETAILS]
        },
        "middleware": cut(redact(entry), MAX_NAME_BYTES),
    }
    body = json.dumps({key: value for key, value in content.items() if value}).encode() + b"\n"
    fields = [(b"Content-Type", b"application/json"), (b"Content-Length", b"%d" % len(body))]
    return DenialResponse(error, code, ResponseHead(status, fields), body)
