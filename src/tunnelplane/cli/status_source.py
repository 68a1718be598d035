"""Asking a gateway's admin API for what `status` shows.

It uses no proxy and follows no redirect, so the password goes only to the address given.
"""

import http.client
import ssl
from contextlib import closing
from typing import Any, Final, NamedTuple

import msgspec

from tunnelplane.admin.replies import Status
from tunnelplane.config.addresses import Address
from tunnelplane.config.admin import PASSWORD_VARIABLE
from tunnelplane.gateway.views import Page, TunnelView
from tunnelplane.logs import clipped
from tunnelplane.net.sockets import describe
from tunnelplane.wire.errors import DeniedError, TunnelplaneError, UnavailableError
from tunnelplane.wire.limits import MIB

_TUNNELS: Final = 100
_TIMEOUT_SECONDS: Final = 10
_MAX_REPLY_BYTES: Final = 16 * MIB
_CHECK_ADDRESS: Final = (
    "give --admin the gateway's admin.listen (not the port that clients dial), after https:// if"
    " and only if it has admin.tls"
)


class Sample(NamedTuple):
    status: Status
    tunnels: list[TunnelView]
    # As the gateway sent it, with any fields that are newer than this program.
    data: dict[str, Any]


class _ErrorDetail(msgspec.Struct):
    code: str
    message: str


class _ErrorReply(msgspec.Struct):
    error: _ErrorDetail


class StatusSource(NamedTuple):
    """A gateway's admin API, as `status` reads it."""

    address: Address
    password: str
    tls: ssl.SSLContext | None

    def read(self) -> Sample:
        """Raises a TunnelplaneError: UnavailableError if a later try may work."""
        try:
            with closing(self._connection()) as connection:
                status = self._get(connection, "/api/proxy/status")
                page = self._get(connection, f"/api/tunnels?limit={_TUNNELS}")
            return Sample(
                msgspec.convert(status, Status),
                msgspec.convert(page, Page[TunnelView]).items,
                status | {"live_tunnels": page["items"]},
            )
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

    def _get(self, connection: http.client.HTTPConnection, path: str) -> Any:
        headers = {"Authorization": f"Bearer {self.password}".encode()} if self.password else {}
        connection.request("GET", path, headers=headers)
        response = connection.getresponse()
        body = response.read(_MAX_REPLY_BYTES)
        if response.status != 200:
            raise self._error(response.status, msgspec.json.decode(body, type=_ErrorReply).error)
        return msgspec.json.decode(body)

    def _error(self, status: int, problem: _ErrorDetail) -> TunnelplaneError:
        if status == 401:
            cause = "refused the admin password" if self.password else "needs the admin password"
            remedy = f"give the gateway's own, with --password-file or {PASSWORD_VARIABLE}"
            return DeniedError(f"{self.address} {cause}", remedy)
        kind = UnavailableError if status >= 500 else DeniedError
        return kind(f"{self.address} says: {clipped(problem.message)}")
