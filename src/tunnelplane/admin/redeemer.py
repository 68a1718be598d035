"""Trading an invitation for a key, in one transaction of the store."""

import math
from collections.abc import Callable
from datetime import UTC, datetime
from typing import Final

import trio

from tunnelplane.admin import invitations
from tunnelplane.admin.invitations import Invitation
from tunnelplane.admin.managed_gateway import ManagedGateway
from tunnelplane.admin.store import Rows
from tunnelplane.config.errors import ConfigError
from tunnelplane.config.invitation_token import hash_secret
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.errors import UnavailableError
from tunnelplane.wire.logins import JoinRefused

# Anyone can send a secret, so unknown ones share one reading of the store in this time.
_REFRESH_SECONDS: Final = 1.0


class Redeemer:
    """A gateway's taker of invitations. Only a secret that can work reaches a transaction."""

    def __init__(self, managed: ManagedGateway) -> None:
        self._managed = managed
        self._refreshed_at = -math.inf

    async def __call__(
        self, secret: bytes, key_sha256: str, record: Callable[[pb.JoinAnswer], None]
    ) -> pb.JoinAnswer:
        """Raises JoinRefused, or another TunnelplaneError if the store fails."""
        managed, digest, now = self._managed, hash_secret(secret), datetime.now(UTC)
        found = invitations.check(await self._find(digest), key_sha256, now)
        if found.key_sha256:
            if not any(key.sha256 == key_sha256 for key in managed.config.keys):
                cause = "the key that this invitation gave has been revoked"
                raise JoinRefused(cause, "ask the gateway's operator for a new one", found.name)
            record(_answer(found))
            return _answer(found)
        if managed.gateway.was_revoked(key_sha256):
            raise invitations.used_key(found.name)

        def edit(rows: Rows) -> pb.JoinAnswer:
            file = managed.state.files.config
            return _answer(invitations.redeem(digest, key_sha256, now, file, rows))

        try:
            answer, _ = await managed.change(edit, lambda config: None, record)
        except ConfigError as error:
            raise UnavailableError(error.cause, error.remedy) from None
        return answer

    async def _find(self, digest: str) -> Invitation | None:
        """Another gateway's notice of a new invitation may have been lost."""
        managed, now = self._managed, trio.current_time()
        found = invitations.find(managed.state.snapshot.rows, digest)
        if found is None and now >= self._refreshed_at + _REFRESH_SECONDS:
            self._refreshed_at = now
            await managed.refresh()
            found = invitations.find(managed.state.snapshot.rows, digest)
        return found


def _answer(before: Invitation) -> pb.JoinAnswer:
    return pb.JoinAnswer(
        name=before.name,
        identities=before.identities,
        expires_unix=int(before.expires_at.timestamp()) if before.expires_at else 0,
        repeated=bool(before.key_sha256),
    )
