"""A terminator's catalog, and the rules by which a hint picks one of its backends."""

import re
from typing import Final, NamedTuple
from weakref import WeakValueDictionary

from tunnelplane.wire import closes, globs
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.limits import KIB, MAX_HINT_BYTES

# Half of what a login may be.
MAX_CATALOG_BYTES: Final = 32 * KIB
MAX_CATALOG_BACKENDS: Final = 256
MAX_CATALOG_HINTS: Final = 1024

# A gateway's refusal of an echo, which such an instance would take for an open of its backend.
NO_ECHO: Final = closes.error("the instance announces no echo", "upgrade its tunnelplane")

_ENDS_IN_PORT: Final = re.compile(r":(?:[0-9*?]|\[[0-9^-]+\])+$")
# What a wildcard in an address may not match: anything that would leave its label or port.
_ADDRESS_SEPARATORS: Final = ".,/:@?#%\\[] \t\r\n"
_WILDCARD: Final = re.compile(r"[*?[\\]")


def is_address(pattern: str) -> bool:
    """Whether a hint that this pattern admits is itself what gets dialled."""
    return "://" in pattern or _ENDS_IN_PORT.search(pattern) is not None


def is_literal(pattern: str) -> bool:
    return _WILDCARD.search(pattern) is None


def match_address(pattern: str, hint: str) -> str | None:
    """The address that `hint` asks for, or None. It ends in `:` if the backend gives the port."""
    # A wildcard could match characters that become separators only once IDNA has mapped them.
    if not hint.isascii() and hint != pattern:
        return None
    if globs.matches(pattern, hint, _ADDRESS_SEPARATORS):
        return hint
    if pattern.endswith(":*") and globs.matches(pattern[:-2], hint, _ADDRESS_SEPARATORS):
        return f"{hint}:"
    return None


class Wanted(NamedTuple):
    """What an open or request asks of an instance."""

    kind: str
    hint: str = ""
    backend: str = ""


class Offer(NamedTuple):
    """What one instance has for an open or request."""

    # Tells the instance's backends apart. It is what was asked for, if no one backend is known.
    backend: Wanted
    healthy: bool = True
    from_catalog: bool = True
    # Whether the instance announces an echo.
    echo: bool = False


class Catalog:
    """What one terminator offers. It never changes: the next one replaces it."""

    def __init__(self, message: pb.Catalog) -> None:
        self.message = message
        # With the fields that we do not know.
        self.encoded = message.SerializeToString()
        self._backends = [
            (Offer(Wanted(each.kind, "", each.name), each.healthy), tuple(each.hints))
            for each in message.backends
        ]
        hints = [hint for each in message.backends for hint in each.hints]
        self._hint_count = len(hints)
        self._wildcard_size = sum(len(hint) for hint in hints if not is_literal(hint))
        # A bound on the memory that it takes, encoded, parsed and as Python's objects.
        self.memory_bytes = 4 * len(self.encoded) + 640 * len(self._backends) + 128 * len(hints)

    def work_to_match(self, hint: str) -> int:
        """A bound on the steps that `offer` takes."""
        return len(self._backends) + self._hint_count + self._wildcard_size * len(hint)

    def offer(self, wanted: Wanted) -> Offer | None:
        """As the terminator would choose. None if it would refuse."""
        kind, hint, name = wanted
        candidates = [
            (offer, patterns)
            for offer, patterns in self._backends
            if offer.backend.kind == kind and name in ("", offer.backend.backend)
        ]
        if kind == "http" and len(candidates) > 1:
            # Paths choose among them, and only the terminator knows those.
            return Offer(wanted, any(offer.healthy for offer, _ in candidates))
        for offer, patterns in candidates if hint else ():
            for pattern in patterns:
                if is_address(pattern):
                    if match_address(pattern, hint) is not None:
                        return Offer(wanted)
                elif pattern == hint or (not is_literal(pattern) and globs.matches(pattern, hint)):
                    return offer
        for offer, patterns in candidates:
            if not patterns:
                return offer
        return candidates[0][0] if not hint and len(candidates) == 1 else None


def why_too_large(message: pb.Catalog) -> str:
    """The limit that a catalog is past, or the empty text."""
    if message.ByteSize() > MAX_CATALOG_BYTES:
        return f"it is larger than {MAX_CATALOG_BYTES} bytes"
    if len(message.backends) > MAX_CATALOG_BACKENDS:
        return f"it has more than {MAX_CATALOG_BACKENDS} backends"
    if sum(len(each.hints) for each in message.backends) > MAX_CATALOG_HINTS:
        return f"it has more than {MAX_CATALOG_HINTS} hints"
    for each in message.backends:
        texts = (each.name, each.kind, each.protocol, *each.hints)
        if max(len(text.encode()) for text in texts) > MAX_HINT_BYTES:
            return f"it has a name or hint longer than {MAX_HINT_BYTES} bytes"
    return ""


def accept_catalog(message: pb.Catalog) -> Catalog | None:
    """None stands for no catalog, which is also what one past a limit counts as."""
    if not message.complete or why_too_large(message):
        return None
    return decode_catalog(message.SerializeToString())


# The instances of a service mostly have the same catalog, and so they share one object.
_in_use: Final = WeakValueDictionary[bytes, Catalog]()


def decode_catalog(encoded: bytes) -> Catalog | None:
    """For one that a gateway has accepted."""
    if not encoded:
        return None
    if (catalog := _in_use.get(encoded)) is None:
        catalog = _in_use[encoded] = Catalog(pb.Catalog.FromString(encoded))
    return catalog
