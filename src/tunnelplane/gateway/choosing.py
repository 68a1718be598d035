"""Finding a call an instance that its caller may use, or the reason why there is none."""

import math
import time
from typing import TYPE_CHECKING

from tunnelplane.cluster.registries import Refusal
from tunnelplane.gateway.balancing.balancer import Pin, Wish
from tunnelplane.gateway.policy import Action, Permit, Refused
from tunnelplane.wire import closes
from tunnelplane.wire.topics import parse_topic

if TYPE_CHECKING:
    from tunnelplane.gateway.sessions import Session


async def choose_instance(
    session: "Session", action: Action, pin_id: str, sticky_key: str
) -> tuple[Permit, Pin]:
    """Raises Refused or RegistryUnavailable."""
    hub, principal = session.hub, session.principal
    target = hub.policy.check_target(principal, action, time.time())
    permits: dict[str, Permit] = {}
    denials: list[closes.Close] = []

    def allows(instance: str) -> bool:
        try:
            topic = parse_topic(instance)
            permits[instance] = hub.policy.permit(principal, action, topic, time.time())
        except Refused as refusal:
            denials.append(refusal.close)
            return False
        return True

    wish = Wish(
        pin_id,
        action.target,
        target.is_wildcard,
        allows,
        workspace=principal.workspace if action.kind == "tunnel" else None,
        limit=hub.quotas.max_concurrent_tunnels_per_workspace,
        resumes=action.resumes,
        owner=principal.key_name,
        sticky_key=sticky_key,
    )
    result = await hub.pins.pin(wish, hub.services.get(action.target, ()))
    if isinstance(result, Pin):
        return permits[result.instance], result
    if result is Refusal.OVER_QUOTA:
        remedy = "close some, or raise quotas.proxy.max_concurrent_tunnels_per_workspace"
        raise Refused(closes.over_quota(f"workspace tunnel cap {wish.limit} reached", remedy))
    if wish.obstacle is not None:
        instance, (cause, key, seconds) = wish.obstacle
        when = f"in {math.ceil(seconds)} s" if seconds else "later"
        remedy = f"try again {when}, or change compliance.{key}"
        raise Refused(closes.unavailable(f"{instance} {cause}", remedy))
    if denials and not permits:
        raise Refused(denials[-1])
    cause = f"no healthy {target} instances available"
    raise Refused(closes.unavailable(cause, "start the service, or check the target's name"))
