"""An issuer's public keys, from a JSON Web Key Set. This needs the extra `oidc`."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any, Final

import jwt

from tunnelplane.config.errors import BadValue, ConfigError
from tunnelplane.config.text import read_text

MAX_KEYS: Final = 100
MAX_KEY_SET_BYTES: Final = 1024 * 1024
MIN_RSA_BITS: Final = 2048
MAX_RSA_BITS: Final = 8192

# By key type and curve. None is symmetric, since whoever can check such a signature can make one.
_ALGORITHMS: Final = {
    ("RSA", ""): ("RS256", "RS384", "RS512", "PS256", "PS384", "PS512"),
    ("EC", "P-256"): ("ES256",),
    ("EC", "P-384"): ("ES384",),
    ("EC", "P-521"): ("ES512",),
    ("OKP", "Ed25519"): ("EdDSA",),
}
ALGORITHMS: Final = tuple(name for names in _ALGORITHMS.values() for name in names)
_KEY_SET: Final = 'give what the issuer serves at its jwks_uri: {"keys": [...]}'


def parse_key_set(document: object) -> tuple[jwt.PyJWK, ...]:
    """Each signing key, once for each algorithm that it may use; perhaps none. Raises BadValue."""
    entries = document.get("keys") if isinstance(document, dict) else None
    if not isinstance(entries, list):
        raise BadValue("is not a JSON Web Key Set", _KEY_SET)
    if len(entries) > MAX_KEYS:
        raise BadValue(f"has more than {MAX_KEYS} keys", "remove those that are out of use")
    entries = [entry for entry in entries if isinstance(entry, dict)]
    if any("d" in entry for entry in entries):
        raise BadValue("holds a private key", "give only the public keys")
    return tuple(key for entry in entries for key in _usable(entry))


def no_keys(source: Path | str) -> ConfigError:
    remedy = f"give an EC or Ed25519 key, or RSA of {MIN_RSA_BITS} to {MAX_RSA_BITS} bits"
    return ConfigError("has no public key for signatures", remedy, file=source)


def _usable(entry: dict[str, Any]) -> list[jwt.PyJWK]:
    """RFC 7517 says to pass over a key that is not understood."""
    names = _ALGORITHMS.get((str(entry.get("kty")), str(entry.get("crv") or "")), ())
    if entry.get("use", "sig") == "sig":
        with suppress(jwt.PyJWTError):
            keys = [jwt.PyJWK(entry, name) for name in names if entry.get("alg") in (None, name)]
            return [
                key
                for key in keys
                if key.key_type != "RSA" or MIN_RSA_BITS <= key.key.key_size <= MAX_RSA_BITS
            ]
    return []


def read_key_set(path: Path) -> tuple[jwt.PyJWK, ...]:
    """Raises ConfigError."""
    text = read_text(path, MAX_KEY_SET_BYTES)
    try:
        return parse_key_set(json.loads(text))
    except BadValue as error:
        raise ConfigError(error.cause, error.remedy, file=path) from None
    except (ValueError, RecursionError) as error:
        detail = f" ({error})" if isinstance(error, json.JSONDecodeError) else ""
        raise ConfigError(f"is not JSON{detail}", _KEY_SET, file=path) from None
