"""The middleware that needs no plugin."""

from collections import Counter
from collections.abc import Collection, Mapping
from typing import Any, ClassVar, Final

from tunnelplane.config.middleware import MAX_PAYLOAD_BYTES
from tunnelplane.logs import get_logger
from tunnelplane.middleware.api import Exchange, Finding, Middleware, Result
from tunnelplane.middleware.body_secrets import OPTIONAL_KINDS, mask_secrets
from tunnelplane.middleware.effects import Rights, check_result
from tunnelplane.middleware.errors import StageError
from tunnelplane.middleware.redaction import redact_path
from tunnelplane.wire.limits import KIB

log = get_logger("access")

MAX_REDACTED_BYTES: Final = 256 * KIB


def _check_keys(config: Mapping[str, Any], known: Collection[str]) -> dict[str, Any]:
    """By key in lower case, like the rest of the file."""
    settings = {key.lower(): value for key, value in config.items()}
    if not set(known).issuperset(settings):
        raise ValueError(f"has an unknown key: the keys here are {', '.join(known) or 'none'}")
    return settings


class RegexRedactor(Middleware):
    """The built-in that masks OpenAI keys in a body."""

    body = "whole"
    max_body_bytes = MAX_REDACTED_BYTES
    mutates = True

    _key: ClassVar = "mode"
    _finding: ClassVar = "regex"
    _always: ClassVar[tuple[str, ...]] = ("openai",)

    def __init__(self, config: Mapping[str, Any]) -> None:
        settings = _check_keys(config, [self._key, "also", "max_body_bytes"])
        if str(settings.get(self._key, "redact")).lower() != "redact":
            raise ValueError(f"`{self._key}` can only be `redact`")
        also = settings.get("also") or []
        also = also if isinstance(also, list) else [also]
        if any(kind not in OPTIONAL_KINDS for kind in also):
            raise ValueError(f"`also` takes a list of {', '.join(OPTIONAL_KINDS)}")
        self._kinds = {*self._always, *also}
        self.max_body_bytes = limit = settings.get("max_body_bytes", MAX_REDACTED_BYTES)
        if type(limit) is not int or not 1 <= limit <= MAX_PAYLOAD_BYTES:
            raise ValueError(f"`max_body_bytes` takes a number from 1 to {MAX_PAYLOAD_BYTES}")

    def handle(self, exchange: Exchange) -> Result | None:
        assert exchange.body is not None
        try:
            text = exchange.body.decode()
        except UnicodeDecodeError:
            raise StageError("the body is not UTF-8 text") from None
        counts: Counter[str] = Counter()
        text = mask_secrets(text, self._kinds, counts)
        findings = [Finding(f"{self._finding}.{kind}", count) for kind, count in counts.items()]
        return Result(body=text.encode(), findings=findings) if findings else None


class SecretsRedactor(RegexRedactor):
    _key: ClassVar = "secrets"
    _finding: ClassVar = "secret"
    _always: ClassVar = ("keyword", "openai")


class HeaderSetter(Middleware):
    """The built-in that changes a request's headers."""

    mutates = True

    def __init__(self, config: Mapping[str, Any]) -> None:
        settings = _check_keys(config, ("set", "add", "remove"))
        removed = settings.get("remove") or []
        self._result = Result(
            remove_headers=[removed] if isinstance(removed, str) else removed,
            set_headers=_header_values(settings.get("set") or {}),
            add_headers=_header_values(settings.get("add") or {}),
        )
        try:
            effect = check_result(self._result, Rights("", (), True, True))
        except StageError as error:
            raise ValueError(f"every request would fail, because {error.cause}") from None
        if effect.blocked:
            raise ValueError(f"no middleware can change {effect.blocked[0]} headers")
        if not effect.operations:
            raise ValueError("changes nothing: give `set`, `add` or `remove`")

    def handle(self, exchange: Exchange) -> Result:
        return self._result


def _header_values(given: object) -> dict[str, str]:
    # YAML would turn 1.10 into 1.1, and True into true.
    if not isinstance(given, dict) or any(type(v) not in (str, int) for v in given.values()):
        raise ValueError('`set` and `add` take `Name: "value"`, with the value in quotes')
    return {name: str(value) for name, value in given.items()}


class AccessLog(Middleware):
    """The built-in that logs each finished request."""

    slot = "terminal"

    def __init__(self, config: Mapping[str, Any]) -> None:
        _check_keys(config, ())

    def handle(self, exchange: Exchange) -> None:
        # A key has a dot, so it cannot displace a field of ours.
        metadata: dict[str, str] = {}
        for key, value in exchange.metadata:
            metadata[key] = f"{metadata[key]}, {value}" if key in metadata else value
        log.info(
            "request",
            id=exchange.id,
            caller=exchange.caller,
            target=exchange.target,
            method=exchange.method,
            host=exchange.host,
            path=redact_path(exchange.path),
            status=exchange.status,
            response_bytes=exchange.response_bytes,
            seconds=round(exchange.seconds, 6),
            error=exchange.error or None,
            **metadata,
        )


BUILT_IN: Final[Mapping[str, type[Middleware]]] = {
    "openshell/regex": RegexRedactor,
    "openshell/secrets": SecretsRedactor,
    "tunnelplane/headers": HeaderSetter,
    "tunnelplane/access-log": AccessLog,
}
# These take microseconds, which is less than a thread would.
INLINE: Final = (HeaderSetter, AccessLog)
