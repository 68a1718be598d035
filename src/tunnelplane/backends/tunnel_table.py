"""The tunnels that a terminator holds: by their tokens, and within their workspaces' quotas.

A gateway frees a slot when a path ends, but the backend's socket stays open while its tunnel is
suspended or is delivering its last bytes. Only the terminator can count those.
"""

from collections import defaultdict
from dataclasses import dataclass, field
from itertools import islice
from typing import Final, Protocol

import trio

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
# A suspended tunnel keeps its place for this long, and a new one waits that long for a place.
KEPT_SECONDS: Final = 10.0
ROOM_WAIT_SECONDS: Final = 3.0
_RAISE_IT: Final = "raise the gateway's quotas.proxy.max_concurrent_tunnels_per_workspace"


class Resumable(Protocol):
    """A tunnel that its caller can ask to resume."""

    def resume(self, session: Session, request: pb.TunnelOpen) -> closes.Close | None: ...


@dataclass(slots=True)
class _Share:
    """One workspace's part of the table."""

    count: int = 0
    # Since when, the longest suspended first.
    suspended: dict[Tunnel, float] = field(default_factory=dict)
    # The new tunnels that wait for a place, in order. They are in `count`.
    waiting: dict[Tunnel, trio.Event] = field(default_factory=dict)

    def evict(self, limit: int, newcomers: int) -> None:
        """Make room at the cost of those that are no longer likely to resume."""
        while self.count - len(self.waiting) + newcomers > limit and self.suspended:
            tunnel, since = next(iter(self.suspended.items()))
            if trio.current_time() - since < KEPT_SECONDS:
                return
            cause = f"a new tunnel took its place within the workspace tunnel cap {limit}"
            tunnel.close(closes.over_quota(cause, _RAISE_IT))

    def admit(self, places: int) -> None:
        """With nothing suspended, the gateway's count is the whole one, and all may go on."""
        for tunnel in list(islice(self.waiting, places if self.suspended else None)):
            self.waiting.pop(tunnel).set()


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
        share.evict(limit, 1)
        # The rest may be bytes that their caller has sent in full, so the newcomer gives way.
        if share.count >= limit + max(limit, MIN_CLOSING):
            cause = f"{share.count} tunnels of this workspace are open, or closed and still unread"
            return closes.over_quota(cause, f"check that the backend reads, or {_RAISE_IT}")
        return None

    def queue(self, stamp: pb.Stamp, tunnel: Tunnel) -> bool:
        """Queue a new tunnel if its place is kept for a resume. Then call `wait_for_place`."""
        share = self._shares[stamp.workspace]
        if not (share.suspended and 0 < stamp.max_tunnels < share.count - len(share.waiting)):
            return False
        share.waiting[tunnel] = trio.Event()
        return True

    async def wait_for_place(self, stamp: pb.Stamp, tunnel: Tunnel) -> closes.Close | None:
        """Wait until a queued tunnel may dial, or say why it may not."""
        share, limit = self._shares.get(stamp.workspace), stamp.max_tunnels
        if share is None or tunnel not in share.waiting:
            return None
        with trio.move_on_after(ROOM_WAIT_SECONDS):
            await share.waiting[tunnel].wait()
        if tunnel in share.waiting:
            share.evict(limit, 1)
        if tunnel not in share.waiting:
            return None
        cause = f"workspace tunnel cap {limit} reached, with the tunnels that wait to resume"
        return closes.over_quota(cause, f"try again in a few seconds, or {_RAISE_IT}")

    def add(self, workspace: str) -> None:
        self._shares[workspace].count += 1

    def note_suspension(self, workspace: str, tunnel: Tunnel) -> None:
        """The tunnel has been suspended, or resumed."""
        share = self._shares[workspace]
        if tunnel.state is SUSPENDED:
            share.suspended.setdefault(tunnel, trio.current_time())
        else:
            del share.suspended[tunnel]
            share.admit(0)

    def remove(self, workspace: str, tunnel: Tunnel) -> None:
        self.by_token.pop(tunnel.token, None)
        share = self._shares[workspace]
        share.suspended.pop(tunnel, None)
        share.count -= 1
        if (event := share.waiting.pop(tunnel, None)) is not None:
            event.set()
        elif share.waiting:
            share.admit(1)
        if not share.count:
            del self._shares[workspace]
