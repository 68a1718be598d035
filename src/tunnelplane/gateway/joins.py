"""The gateway's side of a join: a stream whose init asks for the CA, or brings an invitation."""

import re
from collections.abc import Awaitable, Callable

from tunnelplane.gateway.audit.log import AuditLog
from tunnelplane.gateway.policy import LoginRefused
from tunnelplane.logs import get_logger
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.errors import TunnelplaneError
from tunnelplane.wire.grpc import Code
from tunnelplane.wire.logins import JoinRefused

log = get_logger(__name__)

# Takes the secret, the key's hash, and whom to tell once it is saved. Raises a TunnelplaneError.
Redeem = Callable[[bytes, str, Callable[[pb.JoinAnswer], None]], Awaitable[pb.JoinAnswer]]


class Joins:
    """What answers joins. The invitations themselves are the store's."""

    def __init__(self, audit: AuditLog, ca: Callable[[], bytes]) -> None:
        self.redeem: Redeem | None = None
        self._audit = audit
        self._ca = ca

    async def answer(self, join: pb.Join, peer: str) -> pb.JoinAnswer:
        """Raises LoginRefused."""
        if not join.secret:
            return pb.JoinAnswer(ca=self._ca())
        if self.redeem is None:
            raise LoginRefused(
                Code.UNAVAILABLE, "the gateway takes no invitations now", "try again"
            )
        if not re.fullmatch("[0-9a-f]{64}", join.key_sha256):
            cause = "the join's key_sha256 is not 64 hexadecimal digits"
            raise LoginRefused(Code.INVALID_ARGUMENT, cause, "write it in lower case")

        def record(answer: pb.JoinAnswer) -> None:
            self._audit.joined(answer.name, answer.identities, peer, repeated=answer.repeated)
            log.info("joined", key=answer.name, peer=peer)

        try:
            return await self.redeem(join.secret, join.key_sha256, record)
        except JoinRefused as no:
            raise LoginRefused(Code.UNAUTHENTICATED, no.cause, no.remedy, no.name) from None
        except TunnelplaneError as error:
            # The store's name and its errors are not for a stranger.
            log.error("cannot save a join", cause=error.cause, remedy=error.remedy)
            cause, remedy = "the gateway cannot use its store", "tell its operator, and try again"
            raise LoginRefused(Code.UNAVAILABLE, cause, remedy) from None
