"""Sessions that a token has opened: they last until it expires, unless it is renewed."""

import time
from dataclasses import dataclass, field
from typing import Final

import trio

from tunnelplane.gateway.in_force import InForce
from tunnelplane.gateway.outcomes import Reporter
from tunnelplane.gateway.policy import LoginRefused
from tunnelplane.gateway.policy.claims import Claims
from tunnelplane.gateway.session import Session
from tunnelplane.gateway.tokens.verifier import Verifier
from tunnelplane.wire import closes
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.logins import MAX_TOKEN_BYTES

RENEWAL_SECONDS: Final = 1
# The time of day may jump, and a key may be withdrawn, so no wait is longer than this.
_LOOK_SECONDS: Final = 30


@dataclass(eq=False)
class _Held:
    """One session's token, and the next one if it waits to be checked."""

    claims: Claims
    offered: str = ""
    offer: trio.Event = field(default_factory=trio.Event)
    wait: trio.CancelScope = field(default_factory=trio.CancelScope)


class TokenSessions:
    """The tokens of a gateway's sessions."""

    def __init__(self, in_force: InForce, verifier: Verifier, reporter: Reporter) -> None:
        self.verifier = verifier
        self._in_force = in_force
        self._reporter = reporter
        self._held: dict[Session, _Held] = {}

    def attend(self, session: Session, claims: Claims) -> None:
        """Watch over a new session's token, in a task that ends with the session."""
        self._held[session] = held = _Held(claims)
        session.start_soon(self._attend, session, held)

    def offer(self, session: Session, renewal: pb.TokenRenewal) -> None:
        """Only the last one counts. A session that a key has opened has nothing to renew."""
        if held := self._held.get(session):
            held.offered = renewal.token[: MAX_TOKEN_BYTES + 1].decode("latin-1")
            held.offer.set()

    def recheck(self, session: Session) -> None:
        """End it if its token has expired, has lost its key, or no longer earns its identity."""
        if session.ended or (held := self._held.get(session)) is None:
            return
        try:
            self._in_force.policy.tokens.check(session.principal, held.claims, time.time())
            self.verifier.recheck(held.claims)
        except LoginRefused as refusal:
            session.reset(closes.denied(refusal.cause, refusal.remedy), refusal.status)

    async def _attend(self, session: Session, held: _Held) -> None:
        try:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._take_renewals, session, held)
                while not session.ended:
                    left = min(held.claims.expires_at - time.time(), _LOOK_SECONDS)
                    with trio.move_on_after(max(left, 0)) as held.wait:
                        await session.done.wait()
                    self.recheck(session)
                nursery.cancel_scope.cancel()
        finally:
            del self._held[session]

    async def _take_renewals(self, session: Session, held: _Held) -> None:
        principal = session.principal
        while True:
            await held.offer.wait()
            token, held.offered, held.offer = held.offered, "", trio.Event()
            answer = pb.TokenRenewalAnswer()
            try:
                claims = await self.verifier.verify(token, principal.key_hash)
                self._in_force.policy.tokens.check_renewal(
                    principal, held.claims, claims, time.time()
                )
            except LoginRefused as refusal:
                answer.refusal = str(refusal)
                refusal.key_name = principal.key_name
                self._reporter.report_login(refusal, principal, session.peer, audited=True)
            else:
                held.claims = claims
                held.wait.cancel()
            if not session.ended:
                session.send(pb.DownstreamMessage(token_renewal_answer=answer))
            await trio.sleep(RENEWAL_SECONDS)
