"""The config in force: the gateway's file, with the store's rows laid over it. No I/O."""

import hashlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache
from operator import attrgetter
from typing import Any, Final

import msgspec
from msgspec.structs import replace

from tunnelplane.admin.to_json import to_json
from tunnelplane.config.access import AclRule, Grant, Key
from tunnelplane.config.admin import Listed
from tunnelplane.config.decode import decode_json_data, fields_of
from tunnelplane.config.errors import ConfigError
from tunnelplane.config.gateway import GatewayConfig, with_environment
from tunnelplane.config.values import Section

SETTING: Final = "setting"
STOPPED: Final = ("state", "stopped")
# The value of a row that withdraws an entry of the file.
REVOKED: Final = "null"
# Above what the lists may hold together, so that a change decodes only what is new.
_CACHED_ENTRIES: Final = 65_536

# The parts of the file that the API can change, besides the lists. All apply without a restart.
CHANGEABLE: Final = (
    "admin.whitelist_enabled",
    "admin.whitelist_priority",
    "admin.trusted_proxies",
    "admin.cors",
    "compliance",
    "drain_timeout_ms",
    "logging.level",
    "quotas",
    "scheduling",
    "services",
)

_Rows = Mapping[tuple[str, str], str]


def _leaves(section: type[Section], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, (_, annotation) in fields_of(section).items():
        if isinstance(annotation, type) and issubclass(annotation, Section):
            yield from _leaves(annotation, f"{prefix}{key}.")
        else:
            yield prefix + key, annotation


# Annotations, by dotted key. The store replaces each of these as a whole.
SETTINGS: Final = {
    key: annotation
    for key, annotation in _leaves(GatewayConfig)
    if any(f"{key}.".startswith(f"{part}.") for part in CHANGEABLE)
}


@dataclass(frozen=True)
class Listing:
    """A list of the file, to which the store adds entries and from which it revokes them."""

    key: str  # dotted
    noun: str
    entry: type[Section]
    most: int  # in the store
    # What an operator calls an entry.
    id_of: Callable[[Any], str]
    # What a revocation is stored under, where that is not the id.
    essence_of: Callable[[Any], str] | None = None

    def row_of(self, entry: Any) -> tuple[str, str]:
        return self.key, (self.essence_of or self.id_of)(entry)

    @property
    def kinds(self) -> tuple[str, str]:
        """A released gateway cannot read `expires_at` here, but passes over a new kind of row."""
        return self.key, f"{self.key}.expiring"

    def stored_row_of(self, entry: Any) -> tuple[str, str]:
        """Where the store keeps an entry. `row_of` is where it revokes one of the file's."""
        expires = isinstance(entry, Key | AclRule) and entry.expires_at is not None
        return self.kinds[expires], self.row_of(entry)[1]

    def entries(self, config: GatewayConfig) -> tuple[Any, ...]:
        entries: tuple[Any, ...] = attrgetter(self.key)(config)
        return entries

    def stored(self, rows: _Rows) -> list[Any]:
        kinds = self.kinds
        return [
            _decode(self.entry, text, self.key)
            for (kind, _), text in rows.items()
            if kind in kinds and text != REVOKED
        ]

    def in_force(self, file: GatewayConfig, rows: _Rows) -> list[Any]:
        stored = self.stored(rows)
        taken, own_rows = set(map(self.id_of, stored)), set(map(self.row_of, stored))
        return stored + [
            entry
            for entry in self.entries(file)
            if (row := self.row_of(entry)) not in rows
            and row not in own_rows
            and self.id_of(entry) not in taken
        ]


@lru_cache(_CACHED_ENTRIES)
def _rule_id(rule: AclRule) -> str:
    """A rule's id. Defaults are left out, so that a field added later does not change it."""
    said = {
        field.encode_name: value
        for field in msgspec.structs.fields(rule)
        if (value := getattr(rule, field.name)) != field.default
    }
    return hashlib.sha256(msgspec.json.encode(said, order="sorted")).hexdigest()[:16]


def _network(entry: Listed) -> str:
    return str(entry.ip_pattern)


# A key is revoked by its hash, so renaming does not revive it, and its name can be used again.
KEYS: Final = Listing("keys", "key", Key, 10_000, attrgetter("name"), attrgetter("sha256"))
ACL: Final = Listing("acl", "rule", AclRule, 10_000, _rule_id)
GRANTS: Final = Listing("grants", "grant", Grant, 10_000, attrgetter("id"))
WHITELIST: Final = Listing("admin.whitelist", "whitelist entry", Listed, 1000, _network)
BLACKLIST: Final = Listing("admin.blacklist", "blacklist entry", Listed, 1000, _network)
LISTINGS: Final = (KEYS, ACL, GRANTS, WHITELIST, BLACKLIST)


def overlay(file: GatewayConfig, rows: _Rows) -> GatewayConfig:
    """Rows that only a newer gateway knows are passed over. Raises ConfigError."""
    config = file
    for key, annotation in SETTINGS.items():
        if (text := rows.get((SETTING, key))) is not None:
            config = _with(config, key, _decode(annotation, text, key))
    kinds = {kind for kind, _ in rows}
    for listing in LISTINGS:
        if kinds.intersection(listing.kinds):
            config = _with(config, listing.key, tuple(listing.in_force(file, rows)))
    return with_environment(config)


def setting_row(key: str, data: object) -> str:
    """Check a setting as a file's would be, and spell it the one way. Raises ConfigError."""
    return to_json(decode_json_data(SETTINGS[key], data, key))


def stored_settings(rows: _Rows) -> list[str]:
    return [key for key in SETTINGS if (SETTING, key) in rows]


@lru_cache(_CACHED_ENTRIES)
def _decode(annotation: Any, text: str, key: str) -> Any:
    remedy = "upgrade this gateway if a newer one wrote it, or restore the store from a backup"
    try:
        return decode_json_data(annotation, msgspec.json.decode(text), key)
    except (ConfigError, msgspec.DecodeError) as error:
        raise ConfigError(f"the store has a bad row under {key} ({error})", remedy) from None


def _with(section: Any, key: str, value: object) -> Any:
    name, _, rest = key.partition(".")
    return replace(section, **{name: _with(getattr(section, name), rest, value) if rest else value})
