"""Reading a request's query and body as the types that its route declares."""

import json
from contextlib import aclosing
from typing import Any, Final

import msgspec
from starlette.requests import Request

from tunnelplane.admin.errors import ApiError
from tunnelplane.admin.patterns import MEANINGS
from tunnelplane.wire.limits import KIB

MAX_BODY_BYTES: Final = 256 * KIB


def _number(text: str) -> float:
    """Read 5.0 as an integer, as JSON Schema does."""
    number = float(text)
    return int(number) if number.is_integer() else number


_decode = msgspec.json.Decoder(float_hook=_number).decode


def read_query(request: Request, schema: Any) -> Any:
    parameters = request.query_params
    if len(parameters.multi_items()) > len(parameters):
        raise _invalid("a query parameter is given twice")
    try:
        return msgspec.convert(dict(parameters), schema, strict=False)
    except msgspec.ValidationError as error:
        raise _invalid(f"in the query: {error}") from None


async def read_body(request: Request, schema: Any) -> Any:
    """JSON, whatever its Content-Type says, and in any encoding that a shell may have saved."""
    body = bytearray()
    async with aclosing(request.stream()) as chunks:
        async for chunk in chunks:
            body += chunk
            if len(body) > MAX_BODY_BYTES:
                cause = f"the body is larger than {MAX_BODY_BYTES // KIB} KiB"
                raise ApiError(413, "too_large", cause, "make the change in several steps")
    try:
        return msgspec.convert(_decode(body.decode(json.detect_encoding(body))), schema)
    except msgspec.ValidationError as error:
        raise _invalid(str(error)) from None
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise _invalid(f"the body is not JSON ({error})") from None


def _invalid(cause: str) -> ApiError:
    for pattern, meaning in MEANINGS.items():
        cause = cause.replace(f"`str` matching regex {pattern!r}", meaning)
    return ApiError(400, "invalid", cause, "/api/openapi.json says what each route takes")
