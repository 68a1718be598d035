"""Whose each byte of a gateway's memory is, and who gives way at its ceiling."""

from collections.abc import Callable, Iterable
from itertools import zip_longest
from typing import Final

import trio

from tunnelplane.config.gateway import Quotas
from tunnelplane.core.budget import CallerBudget, Holder, Shedding, budget_is_full, reset_largest
from tunnelplane.core.pump import Budget, Pump, Stream
from tunnelplane.gateway.heap import Heap
from tunnelplane.logs import Throttle, get_logger
from tunnelplane.wire import closes
from tunnelplane.wire.catalog import Catalog
from tunnelplane.wire.closes import Close
from tunnelplane.wire.limits import KIB, MAX_FRAME_BYTES, MIB

log = get_logger(__name__)

# What the objects themselves take, the link's included.
SESSION_BYTES: Final = 32 * KIB
TUNNEL_BYTES: Final = 4 * KIB
# An identity's limit may be less than one message. So it overlooks this much of what its
# streams hold: room for the largest message each way, and for those that wait for Python.
STREAM_ALLOWANCE_BYTES: Final = 24 * MIB
# In this time a half-received message must end, or grow by MAX_FRAME_BYTES.
MESSAGE_SECONDS: Final = 30
_NO_LIMIT: Final = 2**62
_SLOW_MESSAGE: Final = closes.over_quota(
    f"a message was left half-sent for {MESSAGE_SECONDS} s", "check the client and its network"
)


class StreamAccount:
    """What one stream holds apart from its tunnels, from its login until the last has left.

    `on_reset` is told when it has had to reset the stream.
    """

    def __init__(
        self,
        identity: "Identity",
        budget: Budget,
        stream: Stream,
        on_reset: Callable[[Close], None],
    ) -> None:
        self.identity = identity
        self.budget = budget
        self.was_reset = False
        # What it is charged that no reading would free.
        self.fixed = 0
        self._stream = stream
        self._on_reset: Callable[[Close], None] | None = on_reset
        self._arriving = (0, 0)
        stream.charge_to(budget)

    @property
    def queued(self) -> int:
        return 0 if self.was_reset else self.budget.used - self.fixed

    def reset(self, close: Close) -> None:
        """A status would wait behind all that the client has not read, so it gets none."""
        if self._on_reset and not self.was_reset:
            self.was_reset = True
            self._stream.reset()
            self._on_reset(close)

    def close(self) -> None:
        """Let go of its login, so that both are freed without the garbage collector."""
        self._on_reset = None

    def check_progress(self) -> None:
        (number_before, missing_before), self._arriving = self._arriving, self._stream.arriving()
        number, missing = self._arriving
        is_same = missing and missing_before and number == number_before
        if is_same and missing_before - missing < MAX_FRAME_BYTES:
            self.reset(_SLOW_MESSAGE)


class Key:
    """The identities of one API key, and the sum of their budgets."""

    def __init__(self, name: str, budget: Budget) -> None:
        self.name = name
        self.budget = budget
        self.identities: dict[str, Identity] = {}
        # Each task gets every turn of Trio, so a key's sessions do long work one at a time.
        self.working = trio.Lock()
        self.listing = trio.Lock()


class Identity(CallerBudget):
    """One identity's budget at a gateway: the tunnels that it has opened, and its streams."""

    def __init__(self, pump: Pump, limit: int, key: Key, topic: str) -> None:
        super().__init__(pump, limit, key.budget)
        self.key = key
        self.topic = topic
        self.streams: set[StreamAccount] = set()

    def excess(self) -> int:
        excess = self.budget.used - self.limit
        return excess - min(self._in_streams(), STREAM_ALLOWANCE_BYTES)

    def give_way(self, target: int, close: Close) -> None:
        over_allowance = self._in_streams() - STREAM_ALLOWANCE_BYTES
        if over_allowance > self.limit // 2:
            reset_largest(self.streams, lambda: self.excess() <= target, close)
        super().give_way(target, close)

    def _in_streams(self) -> int:
        return sum(stream.budget.used for stream in self.streams)


class Memory:
    """A gateway's budgets: one for each stream, identity and key, and one for them all.

    Its length is the number of identities that have tunnels.
    """

    def __init__(self, pump: Pump, quotas: Quotas) -> None:
        self._pump = pump
        self._quotas = quotas
        self._ceiling = quotas.memory_ceiling
        self._total = pump.open_budget(self._ceiling, self._shed)
        self._shedding = Shedding()
        self._keys: dict[str, Key] = {}
        self._streams: set[StreamAccount] = set()
        # Those whose login has ended, and whose last messages have yet to leave.
        self._closing: list[StreamAccount] = []
        self._tunnels = self._fixed = 0
        self._next_check = trio.current_time() + MESSAGE_SECONDS
        self._heap = Heap()
        self._throttle = Throttle(interval=10)

    def __len__(self) -> int:
        return sum(bool(each) for key in self._keys.values() for each in key.identities.values())

    @property
    def used(self) -> int:
        return self._total.used

    @property
    def queued(self) -> int:
        """What is used beyond the fixed costs."""
        return self.used - self._tunnels * TUNNEL_BYTES - self._fixed

    def configure(self, quotas: Quotas) -> None:
        self._quotas, self._ceiling = quotas, quotas.memory_ceiling
        self._total.set_limit(self._ceiling)
        for key in self._keys.values():
            for identity in key.identities.values():
                identity.set_limit(quotas.proxy.max_caller_memory_bytes)

    def open_stream(
        self, key: str, topic: str, stream: Stream, on_reset: Callable[[Close], None]
    ) -> StreamAccount:
        identity = self._identity(key, topic)
        budget = self._pump.open_budget(_NO_LIMIT, _never, identity.budget)
        account = StreamAccount(identity, budget, stream, on_reset)
        self._set_fixed(account, SESSION_BYTES)
        identity.streams.add(account)
        self._streams.add(account)
        return account

    def charge_catalogs(self, account: StreamAccount, *catalogs: Catalog | None) -> None:
        """These replace those that the stream was charged for."""
        size = sum(catalog.memory_bytes for catalog in catalogs if catalog)
        self._set_fixed(account, SESSION_BYTES + size)

    def _set_fixed(self, account: StreamAccount, size: int) -> None:
        account.budget.charge(size - account.fixed)
        self._fixed += size - account.fixed
        account.fixed = size

    def close_stream(self, account: StreamAccount) -> None:
        self._closing.append(account)

    def why_full(self, identity: Identity) -> Close | None:
        """The refusal for an open or request whose first window does not fit."""
        needed = TUNNEL_BYTES + self._quotas.proxy.reserved_window
        if identity.budget.used + needed > identity.limit and identity.excess() + needed > 0:
            return budget_is_full(identity.limit)
        # Any other key's open is served, and the key that holds most makes room.
        used = self.used
        if used + needed > self._ceiling and 2 * identity.key.budget.used > used:
            return self._over_ceiling()
        return None

    def add_tunnel(self, key: str, topic: str, tunnel: Holder) -> Identity:
        identity = self._identity(key, topic)
        identity.add(tunnel)
        identity.budget.charge(TUNNEL_BYTES)
        self._tunnels += 1
        return identity

    def remove_tunnel(self, identity: Identity, tunnel: Holder) -> None:
        identity.remove(tunnel)
        identity.budget.charge(-TUNNEL_BYTES)
        self._tunnels -= 1
        self._forget_if_empty(identity)

    def tick(self) -> None:
        closing, self._closing = self._closing, []
        for account in closing:
            if account.budget.used > account.fixed:
                self._closing.append(account)
                continue
            self._set_fixed(account, 0)
            account.close()
            self._streams.remove(account)
            account.identity.streams.remove(account)
            self._forget_if_empty(account.identity)
        if (now := trio.current_time()) >= self._next_check:
            self._next_check = now + MESSAGE_SECONDS
            for account in list(self._streams):
                account.check_progress()
        self._heap.trim_after_burst(self.used, now)

    def _identity(self, name: str, topic: str) -> Identity:
        if (key := self._keys.get(name)) is None:
            budget = self._pump.open_budget(_NO_LIMIT, _never, self._total)
            key = self._keys[name] = Key(name, budget)
        if (identity := key.identities.get(topic)) is None:
            limit = self._quotas.proxy.max_caller_memory_bytes
            identity = key.identities[topic] = Identity(self._pump, limit, key, topic)
        return identity

    def _forget_if_empty(self, identity: Identity) -> None:
        if not (identity or identity.streams):
            key = identity.key
            del key.identities[identity.topic]
            if not key.identities:
                del self._keys[key.name]

    def _over_ceiling(self) -> Close:
        return closes.over_quota(
            f"the gateway's {self._ceiling // MIB} MiB of memory are used, most by this key",
            "read faster, open fewer tunnels, or raise quotas.max_memory_bytes",
        )

    def _shed(self) -> None:
        self._shedding.run(lambda: self.used - self._ceiling, self._ceiling, self._give_way)

    def _give_way(self, target: int) -> None:
        close = self._over_ceiling()
        keys = sorted(self._keys.values(), key=lambda key: key.budget.used, reverse=True)
        for key, runner_up in zip_longest(keys, keys[1:]):
            fields = {"key": key.name, "cause": close.cause, "remedy": close.remedy}
            self._throttle(log.warning, "memory full", **fields)
            identities = list(key.identities.values())
            holders = (holder for each in identities for holder in (*each.holders, *each.streams))
            reset_largest(holders, lambda: self.used - self._ceiling <= target, close)
            if self.used <= self._ceiling:
                return
            if runner_up is None or key.budget.used >= runner_up.budget.used:
                # It still holds most, in small queues and fixed costs.
                _end_sessions(identities, self.used - self._ceiling - target, close)
                return


def _end_sessions(identities: Iterable[Identity], excess: int, close: Close) -> None:
    # Fixed costs are released at the next tick, so those that are on their way count first.
    def order(identity: Identity) -> tuple[bool, int]:
        return all(stream.was_reset for stream in identity.streams), identity.budget.used

    for identity in sorted(identities, key=order, reverse=True):
        if excess <= 0:
            return
        excess -= identity.budget.used
        for stream in list(identity.streams):
            stream.reset(close)


def _never() -> None:
    """A budget without a limit is never exceeded."""
