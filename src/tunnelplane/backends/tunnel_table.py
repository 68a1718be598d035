"""The tunnels that a terminator holds: by their tokens, and within their workspaces' quotas.

A gateway frees a slot when a path ends, but the backend's socket stays open while its tunnel is
suspended or is delivering its last bytes. Only the terminator can count those.
"""

from typing import TYPE_CHECKING, Final

from tunnelplane.backends.finished_tunnels import Receipts
from tunnelplane.core.context import Context
from tunnelplane.wire import closes
from tunnelplane.wire import tunnelplane_pb2 as pb

if TYPE_CHECKING:
    from tunnelplane.backends.inbound import InboundTunnel

# Under a small quota, a quick caller can open several before the first has finished closing.
MIN_CLOSING: Final = 64
_RAISE_IT: Final = "raise the gateway's quotas.proxy.max_concurrent_tunnels_per_workspace"


class _Share:
    __slots__ = ("count", "suspended")

    def __init__(self) -> None:
        self.count = 0
        # Longest suspended first.
        self.suspended: dict[InboundTunnel, None] = {}


class Custody:
    def __init__(self, context: Context) -> None:
        self.tokens: dict[str, InboundTunnel] = {}
        self.receipts = Receipts(context)
        self._shares: dict[str, _Share] = {}

    def make_room(self, stamp: pb.Stamp) -> closes.Close | None:
        """For one more tunnel of this caller's workspace, or say why there is none."""
        limit, share = stamp.max_tunnels, self._shares.get(stamp.workspace)
        if not limit or share is None:
            return None
        while share.count >= limit and share.suspended:
            cause = f"a new tunnel took its place within the workspace tunnel cap {limit}"
            next(iter(share.suspended)).close(closes.over_quota(cause, _RAISE_IT))
        # The rest may be bytes that their caller has sent in full, so the newcomer gives way.
        if share.count >= limit + max(limit, MIN_CLOSING):
            cause = f"{share.count} tunnels of this workspace are open, or closed and still unread"
            return closes.over_quota(cause, f"check that the backend reads, or {_RAISE_IT}")
        return None

    def add(self, tunnel: "InboundTunnel") -> None:
        if (share := self._shares.get(tunnel.workspace)) is None:
            share = self._shares[tunnel.workspace] = _Share()
        share.count += 1

    def suspend(self, tunnel: "InboundTunnel") -> None:
        self._shares[tunnel.workspace].suspended[tunnel] = None

    def resume(self, tunnel: "InboundTunnel") -> None:
        self._shares[tunnel.workspace].suspended.pop(tunnel, None)

    def remove(self, tunnel: "InboundTunnel") -> None:
        self.tokens.pop(tunnel.token, None)
        share = self._shares[tunnel.workspace]
        share.suspended.pop(tunnel, None)
        share.count -= 1
        if not share.count:
            del self._shares[tunnel.workspace]
