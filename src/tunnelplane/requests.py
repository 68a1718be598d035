"""A requests adapter: `session.mount("aether+sv://", Adapter(client))`."""

import io
import urllib.parse
from collections.abc import Generator, Iterable, Iterator
from contextlib import contextmanager
from http.client import HTTPMessage, responses
from types import SimpleNamespace
from typing import Any, Final

import requests
import urllib3
from requests.adapters import HTTPAdapter

from tunnelplane import sync
from tunnelplane.client.http.requests import make_head
from tunnelplane.client.http.transfer import Destination, Transfer
from tunnelplane.client.portal import Portal
from tunnelplane.wire.http.errors import ProxyError
from tunnelplane.wire.http.messages import ResponseHead
from tunnelplane.wire.limits import MAX_FRAME_BYTES

__all__ = ["Adapter"]

_SCHEME: Final = "aether+sv"
_ERRORS: Final[dict[str, type[requests.RequestException]]] = {
    "TIMEOUT": requests.ReadTimeout,
    "DIAL_FAILED": requests.ConnectionError,
    "SIDECAR_UNAVAILABLE": requests.ConnectionError,
    "UPSTREAM_RESET": requests.ConnectionError,
}


class Adapter(HTTPAdapter):
    """Sends every request to `target` or, without one, to the service that its host names."""

    def __init__(
        self,
        client: sync.Client,
        target: str = "",
        *,
        backend: str = "",
        grant: str = "",
        subject: str = "",
        stream: bool = True,
    ) -> None:
        if not isinstance(client, sync.Client):
            raise TypeError("give a client from tunnelplane.sync.connect")
        super().__init__()
        self._client = client
        self._destination = Destination(target, backend, grant, subject, stream)
        # Without this, requests cannot follow a relative redirect.
        for schemes in (urllib.parse.uses_relative, urllib.parse.uses_netloc):
            if _SCHEME not in schemes:
                schemes.append(_SCHEME)

    def send(
        self,
        request: requests.PreparedRequest,
        stream: bool = False,
        timeout: Any = None,
        verify: Any = True,
        cert: Any = None,
        proxies: Any = None,
    ) -> requests.Response:
        connection, portal = self._client._client._connection, self._client._portal
        seconds = timeout[1] if isinstance(timeout, tuple) else timeout
        host = urllib.parse.urlsplit(request.url or "").netloc.rpartition("@")[2]
        transfer = Transfer(connection, self._destination, host, seconds, seconds)
        fields = ((_encode(name), _encode(value)) for name, value in request.headers.items())
        with _as_requests_errors(request):
            head = make_head(request.method or "", request.path_url, fields)
            response = transfer.send_blocking(portal, head, _body(request.body))
        raw = _RawResponse(response, _Reader(transfer, portal, request), head.method)
        return self.build_response(request, raw)


class _Reader(io.RawIOBase):
    def __init__(self, transfer: Transfer, portal: Portal, request: requests.PreparedRequest):
        self._transfer = transfer
        self._portal = portal
        self._request = request
        self._unread = memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        if not self._unread:
            with _as_requests_errors(self._request):
                self._unread = memoryview(self._transfer.receive_blocking(self._portal))
        size = min(len(buffer), len(self._unread))
        buffer[:size], self._unread = self._unread[:size], self._unread[size:]
        return size

    def close(self) -> None:
        self._transfer.close()
        super().close()


class _RawResponse(urllib3.HTTPResponse):
    def __init__(self, head: ResponseHead, reader: _Reader, method: str) -> None:
        pairs = [(name.decode(), value.decode("latin-1")) for name, value in head.fields]
        # Where requests looks for cookies.
        message = HTTPMessage()
        for name, value in pairs:
            message[name] = value
        original: Any = SimpleNamespace(msg=message, close=reader.close, isclosed=lambda: False)
        super().__init__(
            io.BufferedReader(reader),
            urllib3.HTTPHeaderDict(pairs),
            head.status,
            reason=responses.get(head.status, ""),
            preload_content=False,
            decode_content=False,
            original_response=original,
            request_method=method,
        )

    def stream(
        self, amt: int | None = 2**16, decode_content: bool | None = None
    ) -> Generator[bytes, None, None]:
        """Yield what has arrived. urllib3 would wait for `amt` bytes, and hold events back."""
        try:
            while data := self.read1(amt, decode_content):
                yield data
        except urllib3.exceptions.ProtocolError as error:
            # Our errors are OSErrors, as all of requests' are, so urllib3 wraps them.
            if isinstance(cause := error.__cause__, requests.RequestException):
                raise cause from cause.__cause__
            raise


def _encode(text: str | bytes | bytearray | memoryview, encoding: str = "latin-1") -> bytes:
    return text.encode(encoding) if isinstance(text, str) else bytes(text)


def _body(body: Any) -> bytes | Iterable[bytes]:
    if body is None or isinstance(body, str | bytes | bytearray | memoryview):
        return _encode(body or b"", "utf-8")
    if hasattr(body, "read"):
        return iter(lambda: _encode(body.read(MAX_FRAME_BYTES), "utf-8"), b"")
    return (_encode(data, "utf-8") for data in body)


@contextmanager
def _as_requests_errors(request: requests.PreparedRequest) -> Iterator[None]:
    try:
        yield
    except ProxyError as error:
        kind = _ERRORS.get(error.kind, requests.exceptions.ProxyError)
        raise kind(f"{error.kind}: {error}", request=request) from error
