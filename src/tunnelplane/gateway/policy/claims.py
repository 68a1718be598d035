"""What a token says, once its signature has been checked."""

from collections.abc import Mapping
from typing import Any

from tunnelplane.config.issuers import claim_text


class Claims:
    """The claims of a token that an issuer has signed for `audience`, with `public_key`."""

    def __init__(self, audience: str, payload: Mapping[str, Any], public_key: object) -> None:
        self.public_key = public_key
        self.audience = audience
        self.issuer: str = payload["iss"]
        self.expires_at: float = payload["exp"]
        self._payload = dict(payload)
        # At many issuers, anyone can type in any address.
        if claim_text(payload.get("email_verified", True)) != "true":
            self._payload.pop("email", None)
        self._values: dict[str, frozenset[str]] = {}

    def text(self, name: str) -> str | None:
        """A claim's value, unless it is missing, a list or a mapping."""
        return claim_text(self._find(name))

    def values(self, name: str) -> frozenset[str]:
        """A claim's value, or each of them if it is a list, as groups are."""
        if name not in self._values:
            found = self._find(name)
            texts = map(claim_text, found if isinstance(found, list) else [found])
            self._values[name] = frozenset(filter(None, texts))
        return self._values[name]

    def _find(self, name: str) -> object:
        """A name that starts with a slash is a JSON Pointer, since others may hold dots."""
        if not name.startswith("/"):
            return self._payload.get(name)
        found: object = self._payload
        for step in name[1:].split("/"):
            key = step.replace("~1", "/").replace("~0", "~")
            found = found.get(key) if isinstance(found, dict) else None
        return found
