"""Requests to an OpenID Connect issuer. They block, so Trio's callers use a thread."""

import json
import ssl
import time
from http.client import HTTPException, HTTPResponse
from pathlib import Path
from typing import Any, Final
from urllib import request
from urllib.parse import urlencode

from tunnelplane.config.errors import BadValue, quoted
from tunnelplane.config.issuers import check_url, is_loopback_url
from tunnelplane.config.text import read_text
from tunnelplane.version import VERSION
from tunnelplane.wire.errors import DeniedError, UnavailableError

ANSWER_SECONDS: Final = 10
MAX_ANSWER_BYTES: Final = 1024 * 1024

_CHECK_IT: Final = "check the issuer's URL, and the network"


class GrantRefused(DeniedError):
    """The issuer will never take this code or refresh token."""


def discover(issuer: str, ca_file: Path | None = None) -> dict[str, Any]:
    """The issuer's description of itself. Raises TunnelplaneError or ConfigError."""
    document = ask(issuer.rstrip("/") + "/.well-known/openid-configuration", ca_file=ca_file)
    if (found := document.get("issuer")) != issuer:
        cause = f"{issuer} calls itself {str(found)[:200]!r}"
        raise UnavailableError(cause, "write the issuer exactly as its tokens' `iss` does")
    return document


def endpoint(document: dict[str, Any], name: str) -> str:
    """One URL of what `discover` returned. Raises TunnelplaneError."""
    try:
        url = check_url(str(document.get(name, "")))
        if is_loopback_url(url) and not is_loopback_url(document["issuer"]):
            raise BadValue("it is on this machine", "")
    except BadValue as error:
        cause = f"{document['issuer']} has no usable {name}: {error.cause}"
        raise UnavailableError(cause, "correct the issuer's settings") from None
    return url


def ask(
    url: str, form: dict[str, str] | None = None, *, ca_file: Path | None = None
) -> dict[str, Any]:
    """GET a JSON object, or POST a form for one. Raises TunnelplaneError or ConfigError."""
    headers = {"Accept": "application/json", "User-Agent": f"tunnelplane/{VERSION}"}
    data = urlencode(form).encode() if form else None
    try:
        opener = _opener(url, ca_file)
        with opener.open(request.Request(url, data, headers), timeout=ANSWER_SECONDS) as response:
            status, body = response.status, _read(response)
    except (OSError, HTTPException, ValueError) as error:
        reason = str(getattr(error, "reason", None) or error)[:200]
        raise UnavailableError(f"cannot reach {url}: {reason}", _CHECK_IT) from None
    try:
        answer = json.loads(body)
    except (ValueError, RecursionError):
        answer = None
    if not isinstance(answer, dict):
        raise UnavailableError(f"{url} answered HTTP {status}, with no JSON object", _CHECK_IT)
    if form and "error" in answer:
        kind = GrantRefused if answer["error"] == "invalid_grant" else DeniedError
        raise kind(f"the issuer refused: {describe_error(answer)}", "run `tunnelplane login`")
    if status != 200:
        raise UnavailableError(f"{url} answered HTTP {status}", _CHECK_IT)
    return answer


def describe_error(answer: dict[str, Any]) -> str:
    words = (answer.get(name) for name in ("error", "error_description"))
    return ", ".join(quoted(str(word)) for word in words if word)


def _opener(url: str, ca_file: Path | None) -> request.OpenerDirector:
    """It follows no redirect, which could lead away from TLS, and knows no other scheme."""
    opener = request.OpenerDirector()
    if not is_loopback_url(url):
        opener.add_handler(request.ProxyHandler())
    opener.add_handler(request.UnknownHandler())
    if url.lower().startswith("https:"):
        context = ssl.create_default_context(cadata=read_text(ca_file) if ca_file else None)
        opener.add_handler(request.HTTPSHandler(context=context))
    else:
        opener.add_handler(request.HTTPHandler())
    return opener


def _read(response: HTTPResponse) -> bytes:
    body, deadline = bytearray(), time.monotonic() + ANSWER_SECONDS
    while piece := response.read1(64 * 1024):
        body += piece
        if len(body) > MAX_ANSWER_BYTES:
            raise OSError(f"its answer is larger than {MAX_ANSWER_BYTES // 1024:,} KiB")
        if time.monotonic() > deadline:
            raise TimeoutError(f"its answer took more than {ANSWER_SECONDS} s")
    return bytes(body)
