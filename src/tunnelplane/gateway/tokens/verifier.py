"""Checking tokens away from Trio's thread, at a bounded rate, and for each source in turn."""

from collections.abc import Iterable, Mapping
from typing import Final

import trio

from tunnelplane.config.issuers import Issuer
from tunnelplane.gateway.policy import LoginRefused
from tunnelplane.gateway.policy.claims import Claims
from tunnelplane.gateway.tokens.issuer_keys import IssuerKeys
from tunnelplane.wire.grpc import Code
from tunnelplane.wire.logins import MAX_TOKEN_BYTES

CHECKS_PER_SECOND: Final = 500
MAX_WAITING: Final = 1024
MAX_WAITING_PER_SOURCE: Final = 128


class _Source:
    """The tokens of one address or one session's holder, which take one place in the queue."""

    def __init__(self) -> None:
        self.turn = trio.Lock()
        self.waiting = 0


class Verifier:
    """The keys of every issuer, and the queue of tokens that wait for the one checking thread."""

    def __init__(self, issuers: Iterable[Issuer]) -> None:
        self._issuers: dict[str, IssuerKeys] = {}
        self._sources: dict[object, _Source] = {}
        self._waiting_logins = 0
        self._turn = trio.Lock()
        self._thread = trio.CapacityLimiter(1)
        self._next_check = 0.0
        self._nursery: trio.Nursery
        self.configure(issuers)

    def configure(self, issuers: Iterable[Issuer]) -> None:
        before, self._issuers = self._issuers, {}
        for config in issuers:
            keys = before.get(config.issuer)
            if keys is None or not keys.has_source_of(config):
                keys = IssuerKeys(config)
            keys.config, self._issuers[config.issuer] = config, keys

    def start(self, nursery: trio.Nursery) -> None:
        self._nursery = nursery
        self.tick()

    def tick(self) -> None:
        for keys in self._issuers.values():
            keys.tick(self._nursery)

    def recheck(self, claims: Claims) -> None:
        """Raises LoginRefused if its key is withdrawn: whoever stole one could choose any `exp`."""
        keys = self._issuers.get(claims.issuer)
        if keys and keys.has_withdrawn(claims.public_key):
            cause = "the issuer has withdrawn the key that signed the token"
            raise LoginRefused(Code.UNAUTHENTICATED, cause, "get a new token")

    async def verify_login(self, token: str, source: object) -> Claims:
        """For a client that has proved nothing yet. Raises LoginRefused."""
        ahead = self._sources[source].waiting if source in self._sources else 0
        # A source with none waiting always has a place. The limit on links bounds those.
        if ahead >= MAX_WAITING_PER_SOURCE or (ahead and self._waiting_logins >= MAX_WAITING):
            raise LoginRefused(Code.UNAVAILABLE, "too many tokens wait to be checked", "retry")
        self._waiting_logins += 1
        try:
            return await self.verify(token, source)
        finally:
            self._waiting_logins -= 1

    async def verify(self, token: str, source: object) -> Claims:
        """Raises LoginRefused."""
        if not self._issuers:
            remedy = "give an API key, or list the token's issuer under `issuers`"
            raise LoginRefused(Code.UNAUTHENTICATED, "this gateway takes no tokens", remedy)
        if len(token) > MAX_TOKEN_BYTES:
            cause = f"the token is larger than {MAX_TOKEN_BYTES // 1024} KiB"
            raise LoginRefused(Code.UNAUTHENTICATED, cause, "have the issuer send fewer claims")
        own = self._sources.setdefault(source, _Source())
        own.waiting += 1
        try:
            result = await self._check(token, own)
            if isinstance(result, IssuerKeys):
                await result.look_again(self._nursery)
                result = await self._check(token, own)
        finally:
            own.waiting -= 1
            if not own.waiting:
                del self._sources[source]
        if isinstance(result, Claims):
            return result
        if result.failure or not result.keys:
            cause = "the gateway cannot get the keys of the token's issuer"
            raise LoginRefused(Code.UNAVAILABLE, cause, "see the gateway's log")
        cause = "the token is not signed by any of its issuer's keys"
        raise LoginRefused(Code.UNAUTHENTICATED, cause, "get a new token, or update `keys_file`")

    async def _check(self, token: str, source: _Source) -> Claims | IssuerKeys:
        async with source.turn, self._turn:
            await trio.sleep_until(self._next_check)
            self._next_check = trio.current_time() + 1 / CHECKS_PER_SECOND
            return await trio.to_thread.run_sync(
                _verify, token, self._issuers, limiter=self._thread
            )


def _verify(token: str, issuers: Mapping[str, IssuerKeys]) -> Claims | IssuerKeys:
    from tunnelplane.gateway.tokens.signatures import verify

    try:
        return verify(token, issuers)
    except LoginRefused:
        raise
    except Exception as error:  # Anyone can send a token, and none may stop the gateway.
        cause = f"the token cannot be read ({type(error).__name__})"
        raise LoginRefused(Code.UNAUTHENTICATED, cause, "get a new one") from None
