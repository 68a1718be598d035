"""A stage's answer once it has been checked, and checking a plugin's. No I/O."""

from collections.abc import Collection, Mapping, Sequence
from typing import Final, NamedTuple, get_args

from tunnelplane.middleware import denials, metadata, mutations
from tunnelplane.middleware.api import Deny, Finding, Result, Rewrite, Severity
from tunnelplane.middleware.denials import DenialResponse
from tunnelplane.middleware.errors import StageError
from tunnelplane.middleware.mutations import HeaderMutation
from tunnelplane.middleware.rewrites import Destination, check_rewrite

MAX_FINDINGS: Final = 32
# The most items in any one list of a result. It bounds the work of checking.
MAX_ITEMS: Final = 1024

_LISTS: Final = (list, tuple)
_SEVERITIES: Final = get_args(Severity)


class Effect(NamedTuple):
    denial: DenialResponse | None = None
    operations: Sequence[HeaderMutation] = ()
    # The rule behind each header change that was dropped.
    blocked: Sequence[str] = ()
    body: bytes | None = None
    route: Destination | None = None
    metadata: Sequence[tuple[str, str]] = ()
    # The reason for each pair that was refused.
    rejected: Sequence[str] = ()
    findings: Sequence[Finding] = ()

    @property
    def transforms(self) -> bool:
        return bool(self.operations or self.route) or self.body is not None


NOTHING: Final = Effect()


class Rights(NamedTuple):
    """What a plugin has declared, and what its entry and slot let it do."""

    entry: str
    metadata_keys: Collection[str]
    declares_mutation: bool
    may_mutate: bool


def check_result(result: object, rights: Rights) -> Effect:
    """Copies all that it keeps, since the plugin still holds the result. Raises StageError."""
    if result is None:
        return NOTHING
    if not isinstance(result, Result):
        raise _invalid("its answer")
    pairs, rejected = metadata.screen(_pairs(result.metadata, "metadata"), rights.metadata_keys)
    findings = _findings(result.findings)
    if result.deny is not None:
        denial = _denial(rights.entry, result.deny)
        return Effect(denial, metadata=pairs, rejected=rejected, findings=findings)
    try:
        operations, route = _operations(result), _route(result.rewrite)
    except UnicodeError:
        raise _invalid("a header") from None
    if result.body is not None and type(result.body) is not bytes:
        raise _invalid("body")
    if (operations or route or result.body is not None) and not rights.declares_mutation:
        raise StageError("it changed the request without declaring `mutates`")
    if not rights.may_mutate:
        return Effect(metadata=pairs, rejected=rejected, findings=findings)
    return Effect(
        None, *mutations.screen(operations), result.body, route, pairs, rejected, findings
    )


def _invalid(part: str) -> StageError:
    return StageError(f"{part} in its result has the wrong type, form or size")


def _items(value: object, part: str) -> list[object]:
    if not isinstance(value, _LISTS) or len(value) > MAX_ITEMS:
        raise _invalid(part)
    return list(value)


def _text(value: object, part: str) -> str:
    if not isinstance(value, str):
        raise _invalid(part)
    return str.__str__(value)


def _pair(value: object, part: str) -> tuple[str, str]:
    if not isinstance(value, _LISTS) or len(value) != 2:
        raise _invalid(part)
    return _text(value[0], part), _text(value[1], part)


def _pairs(value: object, part: str) -> list[tuple[str, str]]:
    if value == ():
        return []
    items = _items(list(value.items()) if isinstance(value, Mapping) else value, part)
    return [_pair(item, part) for item in items]


def _operations(result: Result) -> list[HeaderMutation]:
    removed = _items(result.remove_headers, "remove_headers")
    operations = [
        HeaderMutation("remove", _text(name, "remove_headers").encode()) for name in removed
    ]
    for name, value in _pairs(result.set_headers, "set_headers"):
        operations.append(HeaderMutation("set", name.encode(), value.encode()))
    for name, value in _pairs(result.add_headers, "add_headers"):
        operations.append(HeaderMutation("add", name.encode(), value.encode()))
    return operations


def _findings(value: object) -> list[Finding]:
    findings: list[Finding] = []
    for finding in _items(value, "findings"):
        if (
            not isinstance(finding, Finding)
            or not denials.CODE.fullmatch(_text(finding.type, "findings"))
            or not (type(finding.count) is int and 0 <= finding.count < 2**32)
            or finding.severity not in _SEVERITIES
            or len(findings) == MAX_FINDINGS
        ):
            raise _invalid("findings")
        findings.append(finding)
    return findings


def _denial(entry: str, deny: object) -> DenialResponse:
    if not isinstance(deny, Deny) or not isinstance(deny.status, int):
        raise _invalid("deny")
    code, message = _text(deny.code, "deny"), _text(deny.message, "deny")
    return denials.denied(entry, code, message, int(deny.status), _pairs(deny.details, "deny"))


def _route(rewrite: object) -> Destination | None:
    if rewrite is None:
        return None
    if not isinstance(rewrite, Rewrite) or rewrite.scheme not in ("", "http", "https"):
        raise _invalid("rewrite")
    names = _items(rewrite.strip_headers, "rewrite")
    for text in (rewrite.host, rewrite.path, rewrite.strip_path_prefix, *names):
        _text(text, "rewrite")
    if rewrite.auth_header is not None:
        _pair(rewrite.auth_header, "rewrite")
    return check_rewrite(rewrite)
