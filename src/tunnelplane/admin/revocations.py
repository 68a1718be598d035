"""Withdrawing a list's entries from the store's rows, and remembering revoked keys. No I/O."""

import time
from collections.abc import Mapping
from typing import Any, Final

from tunnelplane.admin.overlay import KEYS, REVOKED, Listing
from tunnelplane.admin.store import Rows
from tunnelplane.config.access import MAX_REVOKED_KEYS
from tunnelplane.config.gateway import GatewayConfig

# By hash: when it was revoked, a space, and its name.
_REVOKED_KEY: Final = "revoked_key"


def withdraw(listing: Listing, entries: list[Any], file: GatewayConfig, rows: Rows) -> None:
    """Revoke entries, and any entries of the file that they had replaced."""
    ids, own_rows = set(map(listing.id_of, entries)), set(map(listing.row_of, entries))
    for row in (*own_rows, *map(listing.stored_row_of, entries)):
        rows.pop(row, None)
    for entry in listing.entries(file):
        if listing.id_of(entry) in ids or listing.row_of(entry) in own_rows:
            rows.setdefault(listing.row_of(entry), REVOKED)
    if listing is KEYS:
        for key in entries:
            rows[_REVOKED_KEY, key.sha256] = f"{int(time.time())} {key.name}"
        oldest_first = sorted((row for row in rows if row[0] == _REVOKED_KEY), key=rows.__getitem__)
        for row in oldest_first[:-MAX_REVOKED_KEYS]:
            del rows[row]


def revoked_keys(file: GatewayConfig, rows: Mapping[tuple[str, str], str]) -> dict[str, str]:
    """The name that each had, by its hash."""
    names = {key.sha256: key.name for key in file.keys if rows.get(KEYS.row_of(key)) == REVOKED}
    for (kind, digest), text in rows.items():
        if kind == _REVOKED_KEY:
            names[digest] = text.partition(" ")[2]
    return names
