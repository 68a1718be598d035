"""The JSON forms of the file's sections. They are derived, so the two cannot drift apart."""

import types
import typing
from collections.abc import Iterable, Mapping
from datetime import datetime
from functools import cache
from typing import Annotated, Any, Final, Literal

import msgspec
from msgspec import UNSET, Meta, UnsetType

from tunnelplane.admin import patterns
from tunnelplane.admin.to_json import may_be_absent
from tunnelplane.config.access import ACCESS_LEVELS
from tunnelplane.config.choosing import STRATEGIES
from tunnelplane.config.decode import fields_of
from tunnelplane.config.values import MAX_INTEGER, NO_LIMIT, Section, WholeNumber

MAX_ITEMS: Final = 1000

Field = tuple[str, Any] | tuple[str, Any, Any]

_LEVEL: Any = Annotated[int, Meta(ge=0, le=50)] | Literal[tuple(ACCESS_LEVELS)]
# What a request may give for the keys that have a parser of their own, or for each of their items.
_PARSED: Final[dict[str, Any]] = {
    "access": _LEVEL,
    "allowed_origins": patterns.Origin,
    "delegate": patterns.TopicPattern,
    "expires_at": Annotated[datetime, Meta(tz=True)],
    "from": patterns.TopicPattern,
    "identities": patterns.TopicPattern,
    "instance": patterns.InstancePattern,
    "ip_pattern": patterns.Network,
    "level": Literal["debug", "info", "warn", "error"],
    "max_access_level": _LEVEL,
    "max_tunnel_bytes": Annotated[int, Meta(ge=NO_LIMIT, le=MAX_INTEGER)],
    "name": patterns.ServicePattern,
    "proxy_path": patterns.PathScope,
    "sha256": patterns.Sha256,
    "strategy": Literal[STRATEGIES],
    "to": patterns.RuleTarget,
    "trusted_proxies": patterns.Network,
    "tunnel_target": patterns.TunnelScope,
    "workspace": patterns.Segment,
}


class RequestBody(msgspec.Struct, forbid_unknown_fields=True, kw_only=True):
    """What a request holds. An empty one is a mistake."""

    def __post_init__(self) -> None:
        if all(value is UNSET for value in msgspec.structs.astuple(self)):
            raise ValueError(f"Expected at least one of {', '.join(self.__struct_encode_fields__)}")


def optional(key: str, schema: Any) -> Field:
    return key, schema | UnsetType, UNSET


def make_struct(name: str, fields: Iterable[Field], *, request: bool) -> Any:
    bases = (RequestBody,) if request else ()
    return msgspec.defstruct(name, fields, bases=bases, kw_only=True, module=__name__)


def section_fields(section: type[Section], *, request: bool) -> dict[str, Field]:
    fields = {}
    for key, (field, annotation) in fields_of(section).items():
        schema = _schema(annotation, key, request)
        always = field.required or not (request or may_be_absent(annotation))
        fields[key] = (key, schema) if always else optional(key, schema)
    return fields


def settings_fields(name: str, settings: Mapping[str, Any], *, request: bool) -> dict[str, Field]:
    """Nest settings by their dotted keys. A request may leave any of them out."""
    fields = {}
    for key in dict.fromkeys(dotted.partition(".")[0] for dotted in settings):
        if key in settings:
            schema = _schema(settings[key], key, request)
        else:
            inner = settings_fields(name + key.title(), below(settings, key), request=request)
            title = name + key.title() + "Patch" * request
            schema = make_struct(title, inner.values(), request=request)
        may_lack = request or _may_be_unset(settings.get(key))
        fields[key] = optional(key, schema) if may_lack else (key, schema)
    return fields


def _may_be_unset(annotation: Any) -> bool:
    """Such a setting follows others by default, and a reply leaves it out until it is set."""
    return types.NoneType in typing.get_args(getattr(annotation, "__origin__", None))


def below(by_dotted_key: Mapping[str, Any], section: str) -> dict[str, Any]:
    prefix = f"{section}." if section else ""
    return {k.removeprefix(prefix): v for k, v in by_dotted_key.items() if k.startswith(prefix)}


@cache
def _section_struct(section: type[Section], request: bool) -> Any:
    fields = section_fields(section, request=request).values()
    return make_struct("New" * request + section.__name__, fields, request=request)


def _schema(annotation: Any, key: str, request: bool, least: int = 0) -> Any:
    """A reply's schema has only types, since it shows what the file holds too."""
    origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
    if origin is Annotated:
        inner, parse = arguments[:2]
        if not callable(parse):
            return _schema(inner, key, request, least=1)
        if not request:
            return int if inner is int else str
        if isinstance(parse, WholeNumber):
            return Annotated[int, Meta(ge=parse.least, le=parse.most)]
        return _PARSED[key]
    if origin in (typing.Union, types.UnionType):
        return _schema(arguments[0], key, request)
    if origin is tuple:
        items: Any = types.GenericAlias(list, _schema(arguments[0], key, request))
        return Annotated[items, Meta(min_length=least, max_length=MAX_ITEMS)] if request else items
    if isinstance(annotation, type) and issubclass(annotation, Section):
        return _section_struct(annotation, request)
    if annotation is str and request:
        return patterns.Remark if key == "reason" else patterns.Name
    return annotation
