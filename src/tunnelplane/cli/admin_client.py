"""Calling a gateway's admin API from a command.

It uses no proxy and follows no redirect, so the password goes only to the address given.
"""

import http.client
import ssl
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from typing import Any, Final, NamedTuple, TypeVar
from urllib.parse import urlencode

import msgspec

from tunnelplane.config.addresses import Address
from tunnelplane.config.admin import PASSWORD_VARIABLE
from tunnelplane.config.errors import ConfigError
from tunnelplane.gateway.views import MAX_PAGE, Page
from tunnelplane.logs import clipped
from tunnelplane.net.sockets import describe
from tunnelplane.wire.errors import DeniedError, TunnelplaneError, UnavailableError
from tunnelplane.wire.limits import MIB

_T = TypeVar("_T")

_TIMEOUT_SECONDS: Final = 10
_MAX_REPLY_BYTES: Final = 16 * MIB
_CHECK_ADDRESS: Final = (
    "give --admin the gateway's admin.listen (not the port that clients dial), after https:// if"
    " and only if it has admin.tls"
)


class _NotFound(DeniedError):
    """The API has no such path or entry."""


class _ErrorDetail(msgspec.Struct):
    code: str
    message: str


class _ErrorReply(msgspec.Struct):
    error: _ErrorDetail


class AdminClient(NamedTuple):
    """A gateway's admin API. Its methods raise UnavailableError if a later try may work."""

    address: Address
    password: str
    tls: ssl.SSLContext | None

    def call(self, method: str, path: str, reply: type[_T], body: object = None) -> _T:
        """`path` is below /api/. Raises ConfigError or a TunnelplaneError."""
        headers = {"Authorization": f"Bearer {self.password}".encode()} if self.password else {}
        if body is not None:
            headers["Content-Type"] = b"application/json"
        with self._explained(), closing(self._connection()) as connection:
            encoded = None if body is None else msgspec.json.encode(body)
            connection.request(method, f"/api/{path}", encoded, headers)
            response = connection.getresponse()
            data = response.read(_MAX_REPLY_BYTES)
            if response.status not in (200, 201):
                problem = msgspec.json.decode(data, type=_ErrorReply).error
                if response.status == 400:  # The command's arguments are at fault.
                    raise ConfigError(clipped(problem.message.partition("; /api/")[0]))
                raise self._error(response.status, problem)
            return msgspec.json.decode(data, type=reply)

    def delete_if_there(self, path: str, reply: type[_T]) -> _T | None:
        with suppress(_NotFound):
            return self.call("DELETE", path, reply)
        return None

    def list_all(self, path: str, item: type[_T]) -> list[_T]:
        """Every page of a list."""
        items: list[_T] = []
        after = ""
        while True:
            query = urlencode({"limit": MAX_PAGE, "after": after})
            page = self.call("GET", f"{path}?{query}", Page[Any])
            items += (self.convert(each, item) for each in page.items)
            if page.next <= after:
                return items
            after = page.next

    def convert(self, data: object, kind: type[_T]) -> _T:
        with self._explained():
            return msgspec.convert(data, kind)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except ssl.SSLCertVerificationError as error:
            cause = f"the certificate of {self.address} is not trusted: {error.verify_message}"
            raise DeniedError(cause, "give --ca, and a host name that it covers") from None
        except TimeoutError:
            cause = f"{self.address} did not answer within {_TIMEOUT_SECONDS} s"
            raise UnavailableError(cause, _CHECK_ADDRESS) from None
        except (
            *(http.client.HTTPException, ssl.SSLError, ConnectionResetError, BrokenPipeError),
            *(msgspec.MsgspecError, UnicodeDecodeError, RecursionError),
        ):
            cause = f"{self.address} does not answer as a gateway's admin API does"
            raise UnavailableError(cause, _CHECK_ADDRESS) from None
        except OSError as error:
            cause = f"cannot reach {self.address}: {describe(error)}"
            raise UnavailableError(cause, "start the gateway, or give its --admin") from None

    def _connection(self) -> http.client.HTTPConnection:
        if self.tls:
            host, port = self.address
            return http.client.HTTPSConnection(
                host, port, timeout=_TIMEOUT_SECONDS, context=self.tls
            )
        return http.client.HTTPConnection(*self.address, timeout=_TIMEOUT_SECONDS)

    def _error(self, status: int, problem: _ErrorDetail) -> TunnelplaneError:
        if status == 401:
            cause = "refused the admin password" if self.password else "needs the admin password"
            remedy = (
                f"give the gateway's own, with --config, --password-file or {PASSWORD_VARIABLE}"
            )
            return DeniedError(f"{self.address} {cause}", remedy)
        kind: type[TunnelplaneError] = UnavailableError if status >= 500 else DeniedError
        kind = _NotFound if problem.code == "not_found" else kind
        return kind(f"{self.address} says: {clipped(problem.message)}")
