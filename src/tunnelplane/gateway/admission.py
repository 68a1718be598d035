"""Whether an open or request may pass, and to which instance.

Each function depends on its arguments alone, and refuses by raising Refused.
"""

import hashlib
import math
import time
from typing import Final, NamedTuple

import msgspec

from tunnelplane.cluster.registries import PinRefusal, RegistryUnavailable
from tunnelplane.config.gateway import GatewayConfig, ProxyQuotas
from tunnelplane.gateway.audit.log import Additions, AuditLog
from tunnelplane.gateway.balancing.balancer import Balancer, Guarded, Pin, PinRequest
from tunnelplane.gateway.balancing.instances import Instances
from tunnelplane.gateway.policy import Action, Permit, Policy, Principal, Refused
from tunnelplane.line_writer import Receipt
from tunnelplane.wire import closes
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.closes import PROTOCOL_NAMES, Close, CloseKind
from tunnelplane.wire.http.errors import ProxyError
from tunnelplane.wire.http.identity import stamp_identity
from tunnelplane.wire.http.paths import check_method
from tunnelplane.wire.limits import (
    KIB,
    MAX_HINT_BYTES,
    MAX_ID_BYTES,
    MAX_INSTANCES_TRIED,
    MAX_STICKY_KEY_BYTES,
)
from tunnelplane.wire.topics import parse_topic

WIRE_PREFIX: Final = "_aether/wire/"
# Room for a WebSocket's path and headers, and with its stamp still within one frame.
MAX_OPEN_BYTES: Final = 192 * KIB


class NoInstance(Refused):
    """The refusal of an open whose target has no instance for it."""


class Opening(msgspec.Struct):
    """A caller's open or request, until it is passed on or refused."""

    caller: Principal
    caller_extended: bool
    action: Action
    wire_id: str
    message: pb.UpstreamMessage
    # The payload of `message`, and its encoded size.
    head: pb.TunnelOpen | pb.ProxyHttpRequest
    size: int
    # The instances that have refused it. None if its caller would not open again.
    tried: tuple[str, ...] | None = None
    caller_address: str = ""


class _Quota(NamedTuple):
    """The count that a tunnel is part of, with its limit and that limit's key in the file."""

    name: str
    limit: int
    key: str


def _quota_for(opening: Opening, quotas: ProxyQuotas) -> _Quota:
    workspace = opening.caller.workspace
    if opening.action.verb == "udp" and (limit := quotas.udp_quota):
        # No workspace has "::" in its name. To registries and terminators it is just one more.
        return _Quota(f"{workspace}::udp", limit, "max_concurrent_udp_tunnels_per_workspace")
    limit = quotas.max_concurrent_tunnels_per_workspace
    return _Quota(workspace, limit, "max_concurrent_tunnels_per_workspace")


def check_form(opening: Opening, quotas: ProxyQuotas) -> None:
    """Refuse what is malformed or past a limit, whoever sends it."""
    head, id = opening.head, opening.action.id
    if isinstance(head, pb.TunnelOpen):
        field = "tunnel_id"
        if head.protocol not in PROTOCOL_NAMES:
            raise _invalid(f"protocol {head.protocol} is unknown", "use TCP, UDP or WEBSOCKET")
        if len(opening.action.name.encode()) > MAX_HINT_BYTES:
            raise _invalid(f"remote_hint is longer than {MAX_HINT_BYTES} bytes", "shorten it")
        if opening.size > MAX_OPEN_BYTES:
            raise _invalid(f"the open is larger than {MAX_OPEN_BYTES} bytes", "send less metadata")
    else:
        field = "request_id"
        try:
            check_method(head.method)
        except ProxyError as error:
            raise Refused(error.to_close()) from None
        if len(head.body) > (limit := quotas.max_request_body_bytes):
            cause = f"the inline body exceeds {limit} bytes"
            remedy = "send it in chunks, or raise quotas.proxy.max_request_body_bytes"
            raise Refused(Close(CloseKind.REQUEST_TOO_LARGE, cause, remedy))
    if not id:
        raise _invalid(f"{field} is required", "")
    if len(id.encode()) > MAX_ID_BYTES or id.startswith(WIRE_PREFIX):
        remedy = f"use at most {MAX_ID_BYTES} bytes, and do not start with {WIRE_PREFIX}"
        raise _invalid(f"this {field} is not allowed", remedy)
    if len(opening.action.backend) > MAX_HINT_BYTES:
        raise _invalid(f"backend_name is longer than {MAX_HINT_BYTES} bytes", "shorten it")
    if len(head.sticky_key.encode()) > MAX_STICKY_KEY_BYTES:
        raise _invalid(f"the sticky key is longer than {MAX_STICKY_KEY_BYTES} bytes", "shorten it")
    if head.opens_again and len(head.tried_instances) >= MAX_INSTANCES_TRIED:
        raise _invalid(f"{MAX_INSTANCES_TRIED} instances have been tried", "try again later")
    if (depth := head.proxy_chain_depth) >= (cap := quotas.max_chain_depth):
        cause = f"proxy_chain_depth_exceeded: inbound={depth} cap={cap}"
        remedy = "look for a loop of proxies, or raise quotas.proxy.max_chain_depth"
        raise Refused(closes.denied(cause, remedy))


def _invalid(cause: str, remedy: str) -> Refused:
    return Refused(closes.error(cause, remedy))


def choose_nowait(
    opening: Opening,
    policy: Policy,
    balancer: Balancer,
    quotas: ProxyQuotas,
    local: Instances,
) -> tuple[Permit, Pin]:
    """`choose`, where no server must be asked. Else it raises trio.WouldBlock."""
    search = _Search(opening, policy, quotas)
    return search.conclude(balancer.pin_nowait(search.pin_request(), search.narrow(local)))


async def choose(
    opening: Opening,
    policy: Policy,
    balancer: Balancer,
    quotas: ProxyQuotas,
    local: Instances,
) -> tuple[Permit, Pin]:
    """Pin an instance that the caller may use. `local` holds this gateway's instances."""
    search = _Search(opening, policy, quotas)
    try:
        return search.conclude(await balancer.pin(search.pin_request(), search.narrow(local)))
    except RegistryUnavailable as error:
        raise Refused(closes.unavailable(error.cause, error.remedy)) from None


class _Search:
    """One search for an instance, which remembers what the policy said of each."""

    __slots__ = ("_denial", "_opening", "_permits", "_policy", "_quota", "_target")

    def __init__(self, opening: Opening, policy: Policy, quotas: ProxyQuotas) -> None:
        self._opening = opening
        self._policy = policy
        self._quota = _quota_for(opening, quotas)
        self._target = policy.check_target(opening.caller, opening.action, time.time())
        self._permits: dict[str, Permit] = {}
        self._denial: Close | None = None

    def narrow(self, local: Instances) -> Instances:
        return self._policy.narrow(self._opening.caller, self._opening.action, local)

    def pin_request(self) -> PinRequest:
        opening, caller, action = self._opening, self._opening.caller, self._opening.action
        return PinRequest(
            opening.wire_id,
            action.target,
            self._target.is_wildcard,
            self._allows,
            workspace=self._quota.name if action.kind == "tunnel" else None,
            limit=self._quota.limit,
            wanted=action.wanted,
            resumes=action.resumes,
            echo=action.echo,
            owner=caller.key_name,
            sticky_key=opening.head.sticky_key,
            tried=opening.tried or (),
        )

    def _allows(self, instance: str) -> bool:
        caller, action = self._opening.caller, self._opening.action
        try:
            permit = self._policy.permit(caller, action, parse_topic(instance), time.time())
        except Refused as refusal:
            self._denial = refusal.close
            return False
        self._permits[instance] = permit
        return True

    def conclude(self, result: Pin | PinRefusal | Guarded) -> tuple[Permit, Pin]:
        if isinstance(result, Pin):
            return self._permits[result.instance], result
        if result is PinRefusal.OVER_QUOTA:
            _, limit, key = self._quota
            remedy = f"close some, or raise quotas.proxy.{key}"
            raise Refused(closes.over_quota(f"workspace tunnel cap {limit} reached", remedy))
        if isinstance(result, Guarded):
            instance, (cause, key, seconds) = result
            when = f"in {math.ceil(seconds)} s" if seconds else "later"
            remedy = f"try again {when}, or change compliance.{key}"
            raise Refused(closes.unavailable(f"{instance} {cause}", remedy))
        if self._opening.tried:
            raise Refused(closes.none_left())
        if self._denial and not self._permits:
            raise Refused(self._denial)
        cause = f"no healthy {self._target} instances available"
        raise NoInstance(closes.unavailable(cause, "start the service, or check the target's name"))


def admit(
    opening: Opening,
    permit: Permit,
    terminator_extended: bool,
    config: GatewayConfig,
    audit: AuditLog,
    additions: Additions,
) -> Receipt | None:
    """Make the last checks, stamp the message for its terminator, and write its audit record."""
    if not terminator_extended:
        permit.check_for_base_terminator()
        if opening.action.resumes:
            raise Refused(closes.reset("the terminator has restarted and cannot resume"))
    head, quotas = opening.head, config.quotas.proxy
    head.DiscardUnknownFields()
    head.ClearField("relayed_sdk")
    head.ClearField("sticky_key")
    head.opens_again = False
    if opening.tried:
        head.ClearField("tried_instances")
    head.proxy_chain_depth += 1
    permit.stamp(head, caller_extended=opening.caller_extended)
    if isinstance(head, pb.TunnelOpen):
        head.tunnel_id = opening.wire_id
        head.stamp.caller_address = opening.caller_address
        head.stamp.workspace, head.stamp.max_tunnels, _ = _quota_for(opening, quotas)
        # Our own count starts again at a resume. The terminator's does not.
        if (cap := quotas.max_tunnel_bytes) and not 0 < head.max_bytes <= cap:
            head.max_bytes = cap
        return audit.started(permit, additions)
    head.request_id = opening.wire_id
    head.stamp.key_tag = hashlib.sha256(permit.caller.key_hash.encode()).hexdigest()[:16]
    try:
        level = permit.access_level
        stamp_identity(head, permit.caller.topic, tenant=config.tenant_id, access_level=level)
    except ProxyError as error:
        raise Refused(error.to_close()) from None
    return audit.started(permit, additions, body_size=len(head.body))


def as_refusal(action: Action, close: Close) -> Close:
    """A resume that meets a passing obstacle is told to try again."""
    passing = close.kind in (CloseKind.QUOTA, CloseKind.UNAVAILABLE)
    return close._replace(path_lost=True) if action.resumes and passing else close
