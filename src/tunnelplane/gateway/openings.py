"""Checking a caller's open or request, and making it fit for its terminator."""

from typing import Final

from tunnelplane.config.gateway import ProxyQuotas
from tunnelplane.gateway.flows import Flow
from tunnelplane.gateway.policy import Permit
from tunnelplane.wire import closes
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.closes import PROTOCOL_NAMES, Close
from tunnelplane.wire.http.identity import stamp_identity
from tunnelplane.wire.limits import KIB, MAX_HINT_BYTES, MAX_ID_BYTES, MAX_STICKY_KEY_BYTES

WIRE_PREFIX: Final = "_aether/wire/"
# Room for a WebSocket's path and headers, and with its stamp still within one frame.
MAX_OPEN_BYTES: Final = 192 * KIB


def check_id(field: str, id: str) -> Close | None:
    if not id:
        return closes.error(f"{field} is required")
    if len(id.encode()) > MAX_ID_BYTES or id.startswith(WIRE_PREFIX):
        remedy = f"use at most {MAX_ID_BYTES} bytes, and do not start with {WIRE_PREFIX}"
        return closes.error(f"this {field} is not allowed", remedy)
    return None


def check_open(message: pb.TunnelOpen, size: int, quotas: ProxyQuotas) -> Close | None:
    if message.protocol not in PROTOCOL_NAMES:
        return closes.error(f"protocol {message.protocol} is unknown", "use TCP, UDP or WEBSOCKET")
    if len(message.remote_hint.encode()) > MAX_HINT_BYTES:
        return closes.error(f"remote_hint is longer than {MAX_HINT_BYTES} bytes", "shorten it")
    if size > MAX_OPEN_BYTES:
        return closes.error(f"the open is larger than {MAX_OPEN_BYTES} bytes", "send less metadata")
    return check_id("tunnel_id", message.tunnel_id) or _check_route(message, quotas)


def check_request(message: pb.ProxyHttpRequest, quotas: ProxyQuotas) -> Close | None:
    if len(message.body) > (limit := quotas.max_request_body_bytes):
        remedy = "send it in chunks, or raise quotas.proxy.max_request_body_bytes"
        cause = f"the inline body exceeds {limit} bytes"
        return Close(closes.CloseKind.REQUEST_TOO_LARGE, cause, remedy)
    return check_id("request_id", message.request_id) or _check_route(message, quotas)


def _check_route(message: pb.TunnelOpen | pb.ProxyHttpRequest, quotas: ProxyQuotas) -> Close | None:
    if len(message.backend_name) > MAX_HINT_BYTES:
        return closes.error(f"backend_name is longer than {MAX_HINT_BYTES} bytes", "shorten it")
    if len(message.sticky_key.encode()) > MAX_STICKY_KEY_BYTES:
        cause = f"the sticky key is longer than {MAX_STICKY_KEY_BYTES} bytes"
        return closes.error(cause, "shorten it")
    depth, cap = message.proxy_chain_depth, quotas.max_chain_depth
    if depth < cap:
        return None
    cause = f"proxy_chain_depth_exceeded: inbound={depth} cap={cap}"
    return closes.denied(cause, "look for a loop of proxies, or raise quotas.proxy.max_chain_depth")


def prepare_open(message: pb.TunnelOpen, flow: Flow, permit: Permit) -> None:
    message.DiscardUnknownFields()
    message.ClearField("relayed_sdk")
    message.ClearField("sticky_key")
    permit.stamp(message, caller_extended=flow.extended)
    quotas = flow.session.hub.quotas
    message.stamp.workspace = permit.caller.workspace
    message.stamp.max_tunnels = quotas.max_concurrent_tunnels_per_workspace
    message.tunnel_id = flow.wire_id
    message.proxy_chain_depth += 1
    # Our own count starts again at a resume. The terminator's does not.
    if (cap := quotas.max_tunnel_bytes) and not 0 < message.max_bytes <= cap:
        message.max_bytes = cap


def prepare_request(message: pb.ProxyHttpRequest, flow: Flow, permit: Permit) -> None:
    """Raises ProxyError."""
    message.DiscardUnknownFields()
    message.ClearField("relayed_sdk")
    message.ClearField("sticky_key")
    permit.stamp(message, caller_extended=flow.extended)
    tenant = flow.session.hub.config.tenant_id
    stamp_identity(message, permit.caller.topic, tenant=tenant, access_level=permit.access_level)
    message.request_id = flow.wire_id
    message.proxy_chain_depth += 1
