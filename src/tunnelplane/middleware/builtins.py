"""The middleware that needs no plugin."""

from collections.abc import Callable, Collection, Mapping
from typing import Any, ClassVar, Final

from tunnelplane.logs import get_logger
from tunnelplane.middleware.api import Exchange, Finding, Middleware, Result
from tunnelplane.middleware.effects import Rights, check_result
from tunnelplane.middleware.errors import StageError
from tunnelplane.middleware.redaction import mask_assigned_secrets, mask_openai_keys, redact_path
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
    _masks: ClassVar[Mapping[str, Callable[[str], tuple[str, int]]]] = {
        "regex.openai": mask_openai_keys
    }

    def __init__(self, config: Mapping[str, Any]) -> None:
        if str(_check_keys(config, [self._key]).get(self._key, "redact")).lower() != "redact":
            raise ValueError(f"`{self._key}` can only be `redact`")

    def handle(self, exchange: Exchange) -> Result | None:
        assert exchange.body is not None
        try:
            text = exchange.body.decode()
        except UnicodeDecodeError:
            raise StageError("the body is not UTF-8 text") from None
        findings = []
        for kind, mask in self._masks.items():
            text, count = mask(text)
            if count:
                findings.append(Finding(kind, count))
        return Result(body=text.encode(), findings=findings) if findings else None


class SecretsRedactor(RegexRedactor):
    _key: ClassVar = "secrets"
    _masks: ClassVar = {"secret.keyword": mask_assigned_secrets, "secret.openai": mask_openai_keys}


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
