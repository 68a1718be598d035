"""One issuer's public keys, kept up to date."""

import math
from typing import TYPE_CHECKING, Final

import trio

from tunnelplane.config.errors import BadValue, ConfigError
from tunnelplane.config.issuers import Issuer
from tunnelplane.logs import get_logger
from tunnelplane.wire.errors import TunnelplaneError

if TYPE_CHECKING:
    from jwt import PyJWK

log = get_logger(__name__)

# The least time from one fetch to the next, whatever clients send.
MIN_FETCH_SECONDS: Final = 10
# How long a key that the issuer has withdrawn may still be trusted.
MAX_FETCH_SECONDS: Final = 300
FETCH_WAIT_SECONDS: Final = 5


class IssuerKeys:
    """The keys that an issuer last gave. A fetch that fails leaves them as they were."""

    def __init__(self, config: Issuer) -> None:
        self.config = config
        self.keys: tuple[PyJWK, ...] = ()
        # Why the last fetch failed.
        self.failure = ""
        self._has_answered = False
        self._fetched_at = -math.inf
        self._fetching: trio.Event | None = None

    def has_source_of(self, config: Issuer) -> bool:
        return (self.config.keys_file, self.config.ca_file) == (config.keys_file, config.ca_file)

    def has_withdrawn(self, public_key: object) -> bool:
        return self._has_answered and all(key.key != public_key for key in self.keys)

    def tick(self, nursery: trio.Nursery) -> None:
        is_urgent = self.failure or self.config.keys_file
        self._start(nursery, MIN_FETCH_SECONDS if is_urgent else MAX_FETCH_SECONDS)

    async def look_again(self, nursery: trio.Nursery) -> None:
        """Fetch now if the rate allows, and wait a while for any fetch that is under way."""
        self._start(nursery, MIN_FETCH_SECONDS)
        if self._fetching is not None:
            with trio.move_on_after(FETCH_WAIT_SECONDS):
                await self._fetching.wait()

    def _start(self, nursery: trio.Nursery, least_age: float) -> None:
        if self._fetching is None and trio.current_time() - self._fetched_at >= least_age:
            self._fetching = trio.Event()
            nursery.start_soon(self._fetch, self._fetching)

    async def _fetch(self, done: trio.Event) -> None:
        try:
            # Its own limiter, so that an issuer which hangs takes no thread from other work.
            self.keys = await trio.to_thread.run_sync(
                _load, self.config, abandon_on_cancel=True, limiter=trio.CapacityLimiter(1)
            )
            # A set with no key is an answer too: it withdraws them all.
            self._has_answered = True
            if not self.keys:
                from tunnelplane.config.key_sets import no_keys

                raise no_keys(self.config.keys_file or self.config.issuer)
            self.failure = ""
        except Exception as error:  # Nothing that an issuer sends may stop the gateway.
            is_ours = isinstance(error, TunnelplaneError | ConfigError)
            if (failure := str(error) if is_ours else repr(error)) != self.failure:
                name, kept = self.config.name, bool(self.keys)
                log.warning("cannot get an issuer's keys", issuer=name, cause=failure, kept=kept)
            self.failure = failure
        self._fetched_at, self._fetching = trio.current_time(), None
        done.set()


def _load(config: Issuer) -> "tuple[PyJWK, ...]":
    from tunnelplane.config.key_sets import parse_key_set, read_key_set
    from tunnelplane.net.issuers import ask, discover, endpoint

    if config.keys_file:
        return read_key_set(config.keys_file)
    url = endpoint(discover(config.issuer, config.ca_file), "jwks_uri")
    try:
        return parse_key_set(ask(url, ca_file=config.ca_file))
    except BadValue as error:
        raise ConfigError(error.cause, error.remedy, file=url) from None
