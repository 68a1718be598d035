"""The registry's tables, and the query that each CONNECT makes."""

from typing import Final

SCHEMA_VERSION: Final = 1
MAX_CANDIDATES: Final = 16

_LIFETIME: Final = """
    not_before TIMESTAMPTZ NOT NULL,
    not_after TIMESTAMPTZ NOT NULL,
    revoked_at TIMESTAMPTZ,
    created_at TIMESTAMPTZ NOT NULL DEFAULT now(),
    updated_at TIMESTAMPTZ NOT NULL DEFAULT now(),
    CHECK (not_before < not_after)"""

CREATE: Final = f"""
CREATE TABLE IF NOT EXISTS agent_gateway_schema_version (
    version INTEGER PRIMARY KEY,
    applied_at TIMESTAMPTZ NOT NULL DEFAULT now()
);
CREATE TABLE principal_signing_keys (
    key_id TEXT PRIMARY KEY CHECK (key_id <> ''),
    algorithm TEXT NOT NULL CHECK (algorithm = 'ecdsa_p256_sha256'),
    public_key_spki_der BYTEA NOT NULL UNIQUE,{_LIFETIME}
);
CREATE TABLE principal_key_permissions (
    id BIGSERIAL PRIMARY KEY,
    signing_key_id TEXT NOT NULL REFERENCES principal_signing_keys (key_id),
    destination TEXT NOT NULL CHECK (destination <> ''),{_LIFETIME}
);
CREATE TABLE permission_registry (
    permission_id TEXT PRIMARY KEY CHECK (permission_id <> ''),
    signing_key_id TEXT NOT NULL REFERENCES principal_signing_keys (key_id),
    subject_identity TEXT NOT NULL CHECK (subject_identity <> ''),
    subject_public_key_spki_der BYTEA NOT NULL,
    destination TEXT NOT NULL CHECK (destination <> ''),
    signature BYTEA NOT NULL,{_LIFETIME}
);
CREATE INDEX permission_registry_active_lookup_idx ON permission_registry
    (subject_identity, destination, subject_public_key_spki_der, not_after DESC)
    WHERE revoked_at IS NULL;
CREATE INDEX principal_key_permissions_active_scope_idx ON principal_key_permissions
    (signing_key_id, destination)
    WHERE revoked_at IS NULL;
INSERT INTO agent_gateway_schema_version (version) VALUES ({SCHEMA_VERSION});
"""


def is_active(row: str) -> str:
    """By the database's clock."""
    return f"({row}.revoked_at IS NULL AND {row}.not_before <= now() AND now() < {row}.not_after)"


def as_signed(time: str) -> str:
    return f"""to_char({time} AT TIME ZONE 'UTC', 'YYYY-MM-DD"T"HH24:MI:SS.US"Z"')"""


# Takes the identity, the destination and the subject's key.
CANDIDATES: Final = f"""
SELECT p.permission_id, p.signing_key_id, {as_signed("p.not_before")}, {as_signed("p.not_after")},
    p.signature, k.public_key_spki_der, {is_active("k")} AND k.algorithm = 'ecdsa_p256_sha256',
    EXISTS (
        SELECT FROM principal_key_permissions d
        WHERE d.signing_key_id = p.signing_key_id AND d.destination = p.destination
            AND {is_active("d")} AND d.not_before <= p.not_before AND p.not_after <= d.not_after
    )
FROM permission_registry p JOIN principal_signing_keys k ON k.key_id = p.signing_key_id
WHERE p.subject_identity = $1 AND p.destination = $2 AND p.subject_public_key_spki_der = $3
    AND {is_active("p")}
ORDER BY p.not_after DESC
LIMIT {MAX_CANDIDATES}
"""
