"""The signed tokens that tell a service who is calling."""

import hashlib
import json
import time
import uuid
from base64 import urlsafe_b64encode
from functools import lru_cache
from pathlib import Path
from typing import Final

from Cryptodome.PublicKey import ECC
from Cryptodome.Signature import eddsa

from tunnelplane.config.errors import ConfigError
from tunnelplane.config.text import MAX_SECRET_BYTES, read_text

TOKEN_SECONDS: Final = 15 * 60
# Signing takes as long as a whole request, so a token serves for a third of its life.
_REUSE_SECONDS: Final = 5 * 60
_REMEMBERED_CALLERS: Final = 1024


def _encode(data: bytes) -> str:
    return urlsafe_b64encode(data).rstrip(b"=").decode()


def _json(content: dict[str, object]) -> bytes:
    return json.dumps(content, separators=(",", ":"), sort_keys=True).encode()


class Signer:
    """The maker of the tokens for one service."""

    def __init__(self, path: Path, key_id: str, gateway_id: str, audience: str) -> None:
        """Raises ConfigError."""
        try:
            key = ECC.import_key(read_text(path, MAX_SECRET_BYTES).strip())
        except (ValueError, IndexError, TypeError):
            key = None
        if key is None or key.curve != "Ed25519" or not key.has_private():
            remedy = "make one with `openssl genpkey -algorithm ed25519`"
            raise ConfigError("holds no Ed25519 private key in PEM form", remedy, file=path)
        self._signer = eddsa.new(key, "rfc8032")
        # RFC 7638's thumbprint.
        public = _encode(key.public_key().export_key(format="raw"))
        thumbprint = hashlib.sha256(_json({"crv": "Ed25519", "kty": "OKP", "x": public})).digest()
        header = {"alg": "EdDSA", "typ": "openshell-ext+jwt", "kid": key_id or _encode(thumbprint)}
        self._header = _encode(_json({**header}))
        self._issuer, self._audience = f"openshell-gateway:{gateway_id}", audience
        self._remembered = lru_cache(_REMEMBERED_CALLERS)(self._sign)

    def token(self, caller: str | None) -> str:
        """For a caller's request, or with None for our own."""
        return self._remembered(caller, int(time.time()) // _REUSE_SECONDS)

    def _sign(self, caller: str | None, period: int) -> str:
        now = int(time.time())
        claims = {
            "iss": self._issuer,
            "aud": self._audience,
            "iat": now,
            "exp": now + TOKEN_SECONDS,
            "jti": str(uuid.uuid4()),
        }
        if caller is None:
            claims |= {"caller_kind": "gateway", "sub": self._issuer}
        else:
            subject = f"spiffe://openshell/sandbox/{caller}"
            claims |= {"caller_kind": "supervisor", "sub": subject, "sandbox_id": caller}
        signed = f"{self._header}.{_encode(_json(claims))}"
        return f"{signed}.{_encode(self._signer.sign(signed.encode()))}"
