"""Turn a document into structs, as their annotations direct.

`Annotated[T, parse]` reads a scalar with `parse(text)`, which may raise ValueError. A key with no
value takes its default, unless it is `NOT_EMPTY`.
"""

import difflib
import functools
import json
import os
import re
import types
import typing
from collections.abc import Iterable
from itertools import chain
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar, cast

import msgspec

from tunnelplane.config import values
from tunnelplane.config.document import Document, KeyPath, Node
from tunnelplane.config.errors import BadValue, quoted
from tunnelplane.logs import get_logger

log = get_logger(__name__)

# A file of another program would otherwise warn without end.
MAX_WARNINGS = 100

# A longer whole number would not survive as a double, so it stays text.
_NUMBER = re.compile(r"-?(?:0|[1-9][0-9]{0,14})(?:\.[0-9]+)?")

# Without one of these a sidecar allows more, so a near miss of one is never just a warning.
_LIMITING_KEYS = frozenset(
    {
        *("allow_remote_hints", "allow_paths", "allow_methods", "allowed_ops", "allowed_targets"),
        *("target_topic_clamp", "network_middlewares", "max_bytes", "max_body_bytes", "ca_file"),
    }
)
_NEAR_MISS = 0.7
_NO_KEY_NO_LIMIT = ": without this key, nothing would be limited by it"

_S = TypeVar("_S", bound=msgspec.Struct)


def decode(document: Document, struct: type[_S], *, strict: bool) -> _S:
    """Unknown keys are errors if `strict` or if their struct forbids them, and else warnings."""
    return _Decoder(document, strict).struct(struct, document.root, ())


def decode_json_data(annotation: Any, value: object, key: str) -> Any:
    """JSON's data, checked as a file's would be under `key`. Raises ConfigError."""
    document = Document("", "{}")
    document.root = Node({key: (node := _node_of(value))})
    return _Decoder(document, strict=True).value(annotation, node, (key,))


def _node_of(value: object) -> Node:
    if isinstance(value, dict):
        return Node({key: _node_of(inner) for key, inner in value.items()})
    if isinstance(value, list):
        return Node([_node_of(item) for item in value])
    return Node(None if value is None else str(value).strip())


def require_unique(document: Document, path: KeyPath, key: str, found: Iterable[str]) -> None:
    """Refuse a list in which two entries have the same value under `key`."""
    first: dict[str, int] = {}
    for index, value in enumerate(found):
        if first.setdefault(value, index) != index:
            cause = f"is the same as in {path[-1]}[{first[value]}]"
            raise document.error((*path, index, key), cause, "give each its own")


class _Decoder:
    """One pass over a document, which builds its structs and collects warnings."""

    def __init__(self, document: Document, strict: bool) -> None:
        self._document = document
        self._strict = strict
        self._warnings = 0

    def struct(self, struct: type[_S], node: Node, path: KeyPath) -> _S:
        fields = fields_of(struct)
        if not isinstance(node.value, dict):
            remedy = f"write `key: value`, with keys from: {', '.join(fields)}"
            raise self._document.error(path, "must be a mapping", remedy)
        arguments = {}
        for key, child in node.value.items():
            if key not in fields:
                self._unknown((*path, key), fields, struct.__struct_config__.forbid_unknown_fields)
                continue
            field, annotation = fields[key]
            if not child.value and values.NOT_EMPTY in getattr(annotation, "__metadata__", ()):
                remedy = "give it a value" + ("" if field.required else _NO_KEY_NO_LIMIT)
                raise self._document.error((*path, key), "is empty", remedy)
            if child.value not in (None, ""):
                arguments[field.name] = self.value(annotation, child, (*path, key))
        for key, (field, _) in fields.items():
            if field.required and field.name not in arguments:
                raise self._document.error((*path, key), "is missing", "add it, with a value")
        try:
            return struct(**arguments)
        except BadValue as error:
            where = (*path, error.key) if error.key else path
            raise self._document.error(where, error.cause, error.remedy) from None

    def value(self, annotation: Any, node: Node, path: KeyPath) -> object:
        origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
        if origin is Annotated and not callable(arguments[1]):
            return self.value(arguments[0], node, path)
        if origin is Annotated and typing.get_origin(arguments[0]) is tuple:
            # Each entry of the list may hold several values.
            entries = self.value(tuple[Annotated[str, arguments[1]], ...], node, path)
            return tuple(dict.fromkeys(chain.from_iterable(cast(Any, entries))))
        if origin in (typing.Union, types.UnionType):  # always `T | None`
            return self.value(arguments[0], node, path)
        if origin is tuple:
            if isinstance(node.value, list):
                items = enumerate(node.value)
                return tuple(self.value(arguments[0], item, (*path, i)) for i, item in items)
            if isinstance(node.value, dict):
                raise self._document.error(path, "must be a list", "start each entry with `- `")
            return (self.value(arguments[0], node, path),)
        if origin is dict:
            if not isinstance(node.value, dict):
                raise self._document.error(path, "must be a mapping", "write `key: value`")
            return _free_form(node)
        if origin is None and issubclass(annotation, msgspec.Struct):
            return self.struct(annotation, node, path)
        if not node.value:
            raise self._document.error(path, "is empty", "give it a value, or remove it")
        if not isinstance(node.value, str):
            remedy = "write one value, in quotes if it holds : [ or {"
            raise self._document.error(path, "must not be a list or a mapping", remedy)
        try:
            return self._scalar(annotation, node.value)
        except BadValue as error:
            raise self._document.error(path, error.cause, error.remedy) from None
        except ValueError as error:
            raise self._document.error(path, str(error), "") from None

    def _scalar(self, annotation: Any, text: str) -> object:
        origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
        if origin is Annotated:
            return arguments[1](text)
        if origin is Literal:
            return values.choose(text, arguments)
        if annotation is bool:
            return values.parse_bool(text)
        if not text.isprintable():
            raise BadValue(f"{quoted(text)} has invisible characters", "type it again")
        if annotation is Path:
            return self._document.directory / os.path.expanduser(text)
        return text

    def _unknown(self, path: KeyPath, known: Iterable[str], forbidden: bool) -> None:
        key = str(path[-1])
        if key.startswith("x-"):  # a place to define anchors, as in Compose files
            return
        meant = difflib.get_close_matches(key[:64], list(known), n=1, cutoff=_NEAR_MISS)
        forbidden = forbidden or not _LIMITING_KEYS.isdisjoint([key, *meant])
        self._warnings += 1
        if self._warnings > MAX_WARNINGS and not forbidden:
            return
        nearest = difflib.get_close_matches(key[:64], list(known), n=1)
        if ":" in key:
            remedy = "put a space after the colon"
        elif key in _LIMITING_KEYS and not meant:
            remedy = "it belongs in another section: check its indentation"
        elif nearest:
            remedy = f"did you mean {nearest[0]}?"
        else:
            remedy = f"the keys here are: {', '.join(known)}"
        error = self._document.error(path, "unknown key", remedy)
        if self._strict or forbidden:
            raise error
        log.warning("config key ignored", problem=error)


def _free_form(node: Node) -> object:
    """As JSON would hold it, for settings that have no annotations to direct them."""
    if isinstance(node.value, dict):
        return {child.key: _free_form(child) for child in node.value.values()}
    if isinstance(node.value, list):
        return [_free_form(item) for item in node.value]
    if node.value is None or node.quoted is not None:
        return node.quoted
    if node.value.lower() in ("true", "false"):
        return node.value.lower() == "true"
    return json.loads(node.value) if _NUMBER.fullmatch(node.value) else node.value


@functools.cache
def fields_of(struct: type[msgspec.Struct]) -> dict[str, tuple[msgspec.structs.FieldInfo, Any]]:
    """By key: the field, and its whole annotation."""
    hints = typing.get_type_hints(struct, include_extras=True)
    return {f.encode_name: (f, hints[f.name]) for f in msgspec.structs.fields(struct)}
