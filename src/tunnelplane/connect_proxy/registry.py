"""What an administrator does to the registry."""

import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta
from typing import Any, Final, NamedTuple

import psycopg
from cryptography.hazmat.primitives.asymmetric import ec

from tunnelplane.connect_proxy import database
from tunnelplane.connect_proxy.config import PolicySection
from tunnelplane.connect_proxy.database import Database
from tunnelplane.connect_proxy.keys import public_key_der
from tunnelplane.connect_proxy.permissions import Candidate, Permission
from tunnelplane.connect_proxy.schema import CREATE, is_active
from tunnelplane.connect_proxy.subjects import CertificateHolder
from tunnelplane.wire.errors import TunnelplaneError

SIGNER_LIFETIME: Final = timedelta(days=365)
PERMISSION_LIFETIME: Final = timedelta(days=30)


class ResultTable(NamedTuple):
    name: str
    id: str
    shown: tuple[str, ...]


TABLES: Final = {
    "signer": ResultTable("principal_signing_keys", "key_id", ()),
    "delegation": ResultTable("principal_key_permissions", "id", ("signing_key_id", "destination")),
    "permission": ResultTable(
        "permission_registry",
        "permission_id",
        ("signing_key_id", "subject_identity", "destination"),
    ),
}
_STATE: Final = f"""CASE WHEN {is_active("t")} THEN 'active' WHEN revoked_at IS NOT NULL
    THEN 'revoked' WHEN now() < not_before THEN 'not yet valid' ELSE 'expired' END"""

# A delegation or permission counts only while its signer does, and a permission only within a
# delegation.
_SIGNER_IS_ACTIVE: Final = f"""EXISTS (SELECT FROM principal_signing_keys k
    WHERE k.key_id = t.signing_key_id AND {is_active("k")})"""
_IS_DELEGATED: Final = f"""EXISTS (SELECT FROM principal_key_permissions d
    WHERE d.signing_key_id = t.signing_key_id AND d.destination = t.destination AND {is_active("d")}
    AND d.not_before <= t.not_before AND t.not_after <= d.not_after)"""
_LISTED_STATES: Final = {
    "signer": _STATE,
    "delegation": f"""CASE WHEN {is_active("t")} AND NOT {_SIGNER_IS_ACTIVE}
        THEN 'inactive: its signer is not active' ELSE {_STATE} END""",
    "permission": f"""CASE WHEN NOT {is_active("t")} THEN {_STATE}
        WHEN NOT {_SIGNER_IS_ACTIVE} THEN 'inactive: its signer is not active'
        WHEN NOT {_IS_DELEGATED} THEN 'inactive: no delegation covers it' ELSE 'active' END""",
}


class Validity(NamedTuple):
    """None is the default: from now, for the usual lifetime."""

    start: datetime | None
    end: datetime | None


class PermissionRegistry:
    """The signers, delegations and permissions in the database, within one transaction."""

    def __init__(self, connection: Database) -> None:
        self._database = connection

    def migrate(self) -> bool:
        """Whether there was anything to do."""
        self._database.execute("SELECT pg_advisory_xact_lock(hashtext('agent_gateway schema'))")
        if database.schema_version(self._database):
            database.check_schema(self._database)
            return False
        self._database.execute(CREATE)
        return True

    def add_signer(self, name: str, key: bytes, window: Validity) -> datetime:
        start, end = self._resolve(window, SIGNER_LIFETIME)
        if not self._rows(
            "INSERT INTO principal_signing_keys"
            " (key_id, algorithm, public_key_spki_der, not_before, not_after)"
            " VALUES (%s, 'ecdsa_p256_sha256', %s, %s, %s) ON CONFLICT DO NOTHING RETURNING key_id",
            *(name, key, start, end),
        ):
            raise TunnelplaneError("a signer already has this name or key", "choose another")
        return end

    def delegate(self, signer: str, destination: str, window: Validity) -> tuple[int, datetime]:
        _, signer_end = self._signer(signer)
        start, end = self._resolve(window, SIGNER_LIFETIME, signer_end)
        rows = self._rows(
            "INSERT INTO principal_key_permissions (signing_key_id, destination, not_before,"
            " not_after) VALUES (%s, %s, %s, %s) RETURNING id",
            *(signer, destination, start, end),
        )
        return rows[0][0], end

    def permit(
        self,
        signer: str,
        key: ec.EllipticCurvePrivateKey,
        subject: CertificateHolder,
        destination: str,
        window: Validity,
    ) -> Permission:
        if self._signer(signer)[0] != public_key_der(key.public_key()):
            raise TunnelplaneError(f"this is not the key of {signer}", "give that signer's key")
        [(delegated_until,)] = self._rows(
            "SELECT max(not_after) FROM principal_key_permissions WHERE signing_key_id = %s AND"
            " destination = %s AND revoked_at IS NULL AND not_after > coalesce(%s, now())"
            " AND not_before <= coalesce(%s, now())",
            *(signer, destination, window.start, window.start),
        )
        start, end = self._resolve(window, PERMISSION_LIFETIME, delegated_until)
        if delegated_until is None or delegated_until < end:
            raise TunnelplaneError(
                f"no delegation lets {signer} permit {destination} for all of that time",
                "run `tunnelplane connect delegate`, or shorten the permission",
            )
        times = map(format_time, (start, end))
        permission = Permission(f"perm-{uuid.uuid4()}", signer, subject, destination, *times)
        self._database.execute(
            "INSERT INTO permission_registry (permission_id, signing_key_id, subject_identity,"
            " subject_public_key_spki_der, destination, not_before, not_after, signature)"
            " VALUES (%s, %s, %s, %s, %s, %s, %s, %s)",
            (permission.id, signer, *subject, destination, start, end, permission.sign(key)),
        )
        return permission

    def revoke(self, kind: str, id: str) -> None:
        table = TABLES[kind]
        if not self._rows(
            f"UPDATE {table.name} SET revoked_at = coalesce(revoked_at, now()), updated_at = now()"
            f" WHERE {table.id}::text = %s RETURNING 1",
            id,
        ):
            raise TunnelplaneError(f"there is no {kind} {id!r}", "see `tunnelplane connect list`")

    def rows(self, kind: str) -> Iterator[tuple[Any, ...]]:
        """The id, the shown columns, the state and the end of each row."""
        table = TABLES[kind]
        columns = ", ".join((table.id, *table.shown, _LISTED_STATES[kind], "not_after::text"))
        return self._database.cursor().stream(f"SELECT {columns} FROM {table.name} t ORDER BY 1")

    def candidates(self, subject: CertificateHolder, destination: str) -> list[Candidate]:
        return database.lookup(self._database, subject, destination)

    def near_misses(
        self, subject: CertificateHolder, destination: str
    ) -> list[tuple[str, bool, str]]:
        """The id of each permission for this identity and destination, whether it is for this key,
        and its state."""
        return self._rows(
            f"SELECT permission_id, subject_public_key_spki_der = %s, {_STATE}"
            " FROM permission_registry t WHERE subject_identity = %s AND destination = %s"
            " ORDER BY not_after DESC LIMIT 16",
            *(subject.key, subject.identity, destination),
        )

    def _rows(self, query: str, *values: object) -> list[Any]:
        return self._database.execute(query, values).fetchall()

    def _signer(self, name: str) -> tuple[bytes, datetime]:
        rows = self._rows(
            "SELECT public_key_spki_der, not_after FROM principal_signing_keys"
            " WHERE key_id = %s AND revoked_at IS NULL AND now() < not_after",
            name,
        )
        if not rows:
            cause = f"there is no signer {name!r}, or it is revoked or has expired"
            raise TunnelplaneError(cause, "run `tunnelplane connect signer add`")
        return rows[0][0], rows[0][1]

    def _resolve(
        self, window: Validity, lifetime: timedelta, latest: datetime | None = None
    ) -> tuple[datetime, datetime]:
        start: datetime = window.start or self._rows("SELECT now()")[0][0]
        end = window.end or min(start + lifetime, latest or start + lifetime)
        if end <= start:
            raise TunnelplaneError("it would end before it starts", "give a later --until")
        return start, end


def format_time(time: datetime) -> str:
    return time.astimezone(UTC).isoformat(timespec="microseconds").replace("+00:00", "Z")


@contextmanager
def open_registry(policy: PolicySection, *, migrated: bool = True) -> Iterator[PermissionRegistry]:
    """One transaction: an error in the block changes nothing."""
    try:
        with (
            database.connect(policy.url(), policy.connect_timeout_ms) as connection,
            connection.transaction(),
        ):
            connection.execute("SET LOCAL TIME ZONE 'UTC'")
            if migrated:
                database.check_schema(connection)
            yield PermissionRegistry(connection)
    except psycopg.Error as error:
        raise database.failure(error) from None
