"""The tunnels that a terminator holds: by their tokens, and within their workspaces' quotas.

A gateway frees a slot when a path ends, but the backend's socket stays open while its tunnel is
suspended or is delivering its last bytes. Only the terminator can count those.
"""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Final, Protocol

from tunnelplane.backends.finished_tunnels import FinishedTunnels
from tunnelplane.core.context import Context
from tunnelplane.core.session import Session
from tunnelplane.core.tunnel import SUSPENDED, Tunnel
from tunnelplane.wire import closes
from tunnelplane.wire import tunnelplane_pb2 as pb

UNKNOWN_TOKEN: Final = closes.reset(
    "the service no longer has this tunnel: it has restarted, or the tunnel has ended",
    "connect again",
)
# Under a small quota, a quick caller can open several before the first has finished closing.
MIN_CLOSING: Final = 64
_RAISE_IT: Final = "raise the gateway's quotas.proxy.max_concurrent_tunnels_per_workspace"


class Resumable(Protocol):
    """A tunnel that its caller can ask to resume."""

    def resume(self, session: Session, request: pb.TunnelOpen) -> closes.Close | None: ...


@dataclass(slots=True)
class _Share:
    """One workspace's part of the table."""

    count: int = 0
    # Longest suspended first.
    suspended: dict[Tunnel, None] = field(default_factory=dict)


class TunnelTable:
    """A terminator's tunnels, by their resume tokens and by their workspaces."""

    def __init__(self, context: Context) -> None:
        self.by_token: dict[str, Resumable] = {}
        self.finished = FinishedTunnels(context)
        self._shares: defaultdict[str, _Share] = defaultdict(_Share)

    def resume(self, session: Session, request: pb.TunnelOpen) -> closes.Close | None:
        """Answer a resume, or say why not."""
        if self.finished.answer(session, request):
            return None
        tunnel = self.by_token.get(request.session_token)
        return tunnel.resume(session, request) if tunnel else UNKNOWN_TOKEN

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

    def add(self, workspace: str) -> None:
        self._shares[workspace].count += 1

    def note_suspension(self, workspace: str, tunnel: Tunnel) -> None:
        """The tunnel has been suspended, or resumed."""
        if tunnel.state is SUSPENDED:
            self._shares[workspace].suspended[tunnel] = None
        else:
            del self._shares[workspace].suspended[tunnel]

    def remove(self, workspace: str, tunnel: Tunnel) -> None:
        self.by_token.pop(tunnel.token, None)
        share = self._shares[workspace]
        share.suspended.pop(tunnel, None)
        share.count -= 1
        if not share.count:
            del self._shares[workspace]
