"""Why a connection to a gateway failed, and what to do about it."""

import re

from tunnelplane.config.addresses import Address
from tunnelplane.core.pump import LinkEnd, LinkFault
from tunnelplane.core.session import Session
from tunnelplane.net.sockets import dial_remedy
from tunnelplane.wire.closes import split_detail
from tunnelplane.wire.errors import DeniedError, QuotaError, TunnelplaneError, UnavailableError
from tunnelplane.wire.grpc import Code
from tunnelplane.wire.logins import KEY_EXPIRED, KEY_REVOKED, TOKEN_EXPIRED, KeyEndedError

_CERTIFICATE_ALERT = re.compile(r"alert.*(certificate|unknown.ca)", re.IGNORECASE)
_REFUSALS: dict[Code, tuple[type[TunnelplaneError], str]] = {
    Code.UNAUTHENTICATED: (DeniedError, "give a key that is in the gateway's file"),
    Code.PERMISSION_DENIED: (DeniedError, "use an identity that the key's `identities` allow"),
    Code.INVALID_ARGUMENT: (DeniedError, "give --identity ag::WORKSPACE::NAME::INSTANCE"),
    Code.FAILED_PRECONDITION: (DeniedError, "check the gateway's version"),
    Code.UNIMPLEMENTED: (DeniedError, "check that this address is a gateway's"),
    Code.ALREADY_EXISTS: (UnavailableError, "stop the other process, or use another identity"),
    Code.RESOURCE_EXHAUSTED: (QuotaError, "wait, or raise the gateway's quota"),
}
_GRPC_ROUTE = (
    "have the front pass /aether.v1.AetherGateway/ to the gateway as gRPC (nginx: grpc_pass)"
)
_GRPC_BEHIND = (
    "start the gateway, and have the front reach it over HTTP/2, with TLS if the gateway has it"
    " (nginx: grpc_pass grpcs://)"
)
_GRPC_LIMITS = (
    "if this repeats, have the front allow a body of any size (nginx: client_max_body_size 0),"
    " and a silence longer than --keepalive"
)
_FRONT_REMEDIES = {"413": _GRPC_LIMITS, **dict.fromkeys(("502", "503", "504"), _GRPC_BEHIND)}


def unreachable(gateway: Address, cause: str, error: OSError | None = None) -> TunnelplaneError:
    return UnavailableError(
        f"cannot reach the gateway at {gateway}: {cause}",
        dial_remedy(error, "start the gateway, or correct its address"),
    )


def explain(gateway: Address, session: Session, end: LinkEnd, *, tls: bool) -> TunnelplaneError:
    if session.status and session.status.code in _REFUSALS:
        kind, usual_remedy = _REFUSALS[session.status.code]
        cause, remedy = split_detail(session.detail)
        if cause.startswith((KEY_REVOKED, KEY_EXPIRED, TOKEN_EXPIRED)):
            kind = KeyEndedError
        return kind(f"the gateway at {gateway} refused: {cause}", remedy or usual_remedy)
    if end.fault is LinkFault.CERTIFICATE:
        return DeniedError(
            f"the certificate of the gateway at {gateway} is not trusted: {end.detail}",
            "give its CA's file (--ca, or tls.ca_file), and dial a name that the certificate holds",
        )
    cause = session.detail if end.fault is LinkFault.CLOSED else end.detail
    if session.http_status not in ("", "200"):
        remedy = _FRONT_REMEDIES.get(session.http_status, _GRPC_ROUTE)
        return UnavailableError(f"no gateway answers at {gateway}: {session.detail}", remedy)
    if session.ack.session_id and session.front and not session.status:
        return UnavailableError(
            f"lost the gateway at {gateway}, behind {session.front}: {cause}", _GRPC_LIMITS
        )
    if session.ack.session_id:
        return UnavailableError(
            f"lost the gateway at {gateway}: {cause}", "check the gateway and the network"
        )
    if end.fault is LinkFault.TLS and _CERTIFICATE_ALERT.search(cause):
        return DeniedError(
            f"the gateway at {gateway} refused our certificate: {cause}",
            "give a client certificate that its client_ca_file signs",
        )
    if tls and (end.fault is LinkFault.PROTOCOL or "no application protocol" in cause):
        return UnavailableError(
            f"no handshake with the gateway at {gateway}: {cause}",
            "if a web front has this address, turn on its HTTP/2, or give a wss:// URL",
        )
    return UnavailableError(
        f"no handshake with the gateway at {gateway}: {cause}",
        "if it runs without TLS, add --insecure; if it wants a client certificate, give one"
        if tls
        else "if it uses TLS, give --ca in place of --insecure",
    )
