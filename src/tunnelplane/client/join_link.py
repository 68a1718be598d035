"""One question on a link of its own, for a join. The pumps refuse a gateway they cannot verify."""

import socket
import ssl
from typing import Final

import h2.config
import h2.connection
import h2.events
import h2.exceptions
import trio
from google.protobuf.message import DecodeError

from tunnelplane.config.addresses import Address
from tunnelplane.config.proxies import proxy_from_environment
from tunnelplane.core.link_socket import open_link_socket
from tunnelplane.logs import clipped
from tunnelplane.version import VERSION
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.closes import split_detail
from tunnelplane.wire.errors import DeniedError, TunnelplaneError, UnavailableError
from tunnelplane.wire.features import OUR_FEATURES
from tunnelplane.wire.grpc import Code, Headers, Status, request_headers

DIAL_SECONDS: Final = 10
# Longer than the gateway waits for its store.
ANSWER_SECONDS: Final = 30
# A gRPC message starts with a flag and its length.
_PREFIX_BYTES: Final = 5


async def ask(gateway: Address, tls: ssl.SSLContext, join: pb.Join) -> pb.JoinAnswer:
    """Nothing is sent before the handshake has passed the checks of `tls`.

    Raises a TunnelplaneError: UnavailableError if another try, or another gateway, may work.
    """
    async with open_link_socket(gateway, proxy_from_environment(gateway), DIAL_SECONDS) as sock:
        return await _ask_on(sock, gateway, tls, join)


async def _ask_on(
    sock: socket.socket, gateway: Address, tls: ssl.SSLContext, join: pb.Join
) -> pb.JoinAnswer:
    init = pb.InitConnection(
        join=join, features=OUR_FEATURES, client_sdk="tunnelplane", client_version=VERSION
    )
    with trio.socket.from_stdlib_socket(sock) as wrapped:
        link = trio.SSLStream(trio.SocketStream(wrapped), tls, server_hostname=gateway.host)
        try:
            with trio.fail_after(ANSWER_SECONDS):
                await link.do_handshake()
                body, status = await _exchange(link, gateway, pb.UpstreamMessage(init=init))
                ack = pb.DownstreamMessage.FromString(body[_PREFIX_BYTES:]).connection_ack
        except (
            trio.TooSlowError,
            trio.BrokenResourceError,
            h2.exceptions.H2Error,
            DecodeError,
        ) as error:
            raise _explain(gateway, error.__cause__) from None
    if ack.HasField("join"):
        return ack.join
    # A gateway that knows no joins takes the init for a login without a key.
    if status.code is Code.OK or status.message.startswith("no API key"):
        raise UnavailableError(f"the gateway at {gateway} takes no invitations", "upgrade it")
    cause, remedy = split_detail(status.message)
    kind = UnavailableError if status.code is Code.UNAVAILABLE else DeniedError
    raise kind(f"the gateway at {gateway} refused: {clipped(cause)}", remedy)


async def _exchange(
    link: trio.abc.Stream, gateway: Address, message: pb.UpstreamMessage
) -> tuple[bytes, Status]:
    """The window is never opened further, so the answer is at most 64 KiB."""
    http = h2.connection.H2Connection(h2.config.H2Configuration(client_side=True))
    http.initiate_connection()
    encoded, body = message.SerializeToString(), b""
    http.send_headers(1, request_headers(str(Address(*gateway)), tls=True))
    http.send_data(1, len(encoded).to_bytes(_PREFIX_BYTES) + encoded)
    headers: Headers = []
    while True:
        await link.send_all(http.data_to_send())
        if not (data := await link.receive_some()):
            raise trio.BrokenResourceError
        for event in http.receive_data(bytes(data)):
            if isinstance(event, h2.events.DataReceived):
                body += event.data
                size = _PREFIX_BYTES + int.from_bytes(body[:_PREFIX_BYTES])
                if len(body) >= size:
                    return body[:size], Status(Code.OK)
            elif isinstance(event, h2.events.ResponseReceived | h2.events.TrailersReceived):
                headers = [(name, value) for name, value in event.headers]
            elif isinstance(event, h2.events.StreamEnded):
                return b"", Status.from_trailers(headers)
            elif isinstance(event, h2.events.StreamReset):
                raise trio.BrokenResourceError


def _explain(gateway: Address, cause: BaseException | None) -> TunnelplaneError:
    if isinstance(cause, ssl.SSLCertVerificationError):
        return DeniedError(
            f"the certificate of the gateway at {gateway} is not trusted, so the token was not"
            f" sent: {cause.verify_message}",
            "ask its operator to check tls.ca_file, and that the certificate holds this name",
        )
    return UnavailableError(
        f"no answer to the join from {gateway}",
        "run this again; the address must be a gateway's, with TLS, and under mTLS it needs --cert",
    )
