"""Glob patterns for topics, scopes and hints. Matching takes time in step with the text."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import lru_cache, partial


class GlobError(ValueError):
    """A malformed pattern."""


@dataclass(frozen=True, slots=True)
class _Step:
    """One character from `ranges` (or from outside them), or any number of them."""

    ranges: tuple[tuple[str, str], ...]
    negated: bool = False
    repeats: bool = False

    def admits(self, character: str) -> bool:
        return any(low <= character <= high for low, high in self.ranges) != self.negated

    def expression(self) -> str:
        """The regular expression for one such character."""
        spans = "".join(f"{re.escape(a)}-{re.escape(b)}" for a, b in self.ranges if a <= b)
        if not spans:
            return "." if self.negated else "(?!)"
        return f"[^{spans}]" if self.negated else f"[{spans}]"


def _read_character(pattern: str, at: int) -> tuple[str, int]:
    if pattern[at : at + 1] == "\\":
        at += 1
    if at >= len(pattern):
        raise GlobError(f"{pattern!r} ends too early: close the '[', or escape it with '\\'")
    return pattern[at], at + 1


def _read_class(pattern: str, at: int) -> tuple[_Step, int]:
    negated = pattern[at : at + 1] == "^"
    at += negated
    ranges: list[tuple[str, str]] = []
    while pattern[at : at + 1] != "]":
        low, at = _read_character(pattern, at)
        high = low
        if pattern[at : at + 1] == "-":
            high, at = _read_character(pattern, at + 1)
        ranges.append((low, high))
    if not ranges:
        raise GlobError(f"{pattern!r} has an empty '[]': list some characters in it")
    return _Step(tuple(ranges), negated), at + 1


def _read_steps(pattern: str, separators: str) -> tuple[_Step, ...]:
    steps = []
    barred = tuple((separator, separator) for separator in separators)
    at = 0
    while at < len(pattern):
        if pattern[at] in "*?":
            step, at = _Step(barred, negated=True, repeats=pattern[at] == "*"), at + 1
        elif pattern[at] == "[":
            step, at = _read_class(pattern, at + 1)
        else:
            character, at = _read_character(pattern, at)
            step = _Step(((character, character),))
        steps.append(step)
    return tuple(steps)


def _expression(steps: tuple[_Step, ...], separators: str) -> str:
    """Between two stars the leftmost place for a run will do, so no other is ever tried."""
    runs: list[list[_Step]] = [[]]
    star = ""
    for step in steps:
        if step.repeats:
            star = step.expression()
            runs.append([])
        else:
            runs[-1].append(step)
    texts = ["".join(step.expression() for step in run) for run in runs]
    whole = texts[0]
    for run, text in zip(runs[1:-1], texts[1:-1], strict=True):
        leftmost = f"(?>{star}*?{text})"
        if any(step.admits(mark) for step in run for mark in separators):
            # The exception is a place where the run covers a separator, which no star can pass.
            covering = f"{star}*?(?!{star}{{{len(run)}}}){text}"
            is_fixed = not any(step.negated or len(step.ranges) > 1 or _spans(step) for step in run)
            leftmost = leftmost if is_fixed else f"(?:{leftmost}|{covering})"
        whole += leftmost
    return f"{whole}{star}*{texts[-1]}" if star else whole


def _spans(step: _Step) -> bool:
    return any(low != high for low, high in step.ranges)


def _matches_stars(pattern: str, text: str) -> bool:
    """The quick way for literals and `*` alone: the leftmost place for each literal will do."""
    first, *rest = pattern.split("*")
    if not rest:
        return pattern == text
    at, end = len(first), len(text) - len(rest[-1])
    for literal in rest[:-1]:
        if (found := text.find(literal, at, max(end, 0))) < 0:
            return False
        at = found + len(literal)
    return at <= end and text.startswith(first) and text.endswith(rest[-1])


def _matches_parts(parts: list[str], text: str) -> bool:
    texts = text.split("/", len(parts))
    return len(parts) == len(texts) and all(map(_matches_stars, parts, texts))


@lru_cache(maxsize=32_768)  # Patterns come from files. A client's text is never kept.
def _matcher(pattern: str, separators: str) -> Callable[[str], object]:
    if separators in ("", "/") and not set(pattern) & set("?[\\"):
        if separators:
            return partial(_matches_parts, pattern.split("/"))
        return partial(_matches_stars, pattern)
    try:
        steps = _read_steps(pattern, separators)
    except GlobError:
        return lambda text: False
    return re.compile(_expression(steps, separators), re.DOTALL).fullmatch


def matches(pattern: str, text: str, separators: str = "/") -> bool:
    """Whether the whole of `text` matches. `*` and `?` never match one of `separators`."""
    return pattern == text or bool(_matcher(pattern, separators)(text))


def check_pattern(pattern: str) -> str:
    if "[" in pattern or "\\" in pattern:
        _read_steps(pattern, "/")
    return pattern


def topic_matches(pattern: str, topic: str) -> bool:
    """In a topic pattern, `*` may span segments."""
    return matches(pattern, topic, "")


def check_scope_pattern(pattern: str) -> str:
    if pattern != "*":
        backend, separator, rest = pattern.partition("::")
        if not separator:
            raise GlobError(
                f"{pattern!r} names no backend: write BACKEND::KIND NAME,"
                " as in '*::tcp db-*' or 'api::GET /v1/*'"
            )
        check_pattern(backend)
        check_pattern(rest)
    return pattern


def scope_admits(patterns: Iterable[str], backend: str | None, operation: str) -> bool:
    """Whether any pattern admits `operation`, such as `tcp db-primary` or `GET /v1/users`.

    Where the backend is not known, only patterns for every backend can admit.
    """
    for pattern in patterns:
        backend_pattern, _, rest = pattern.partition("::")
        any_backend = backend_pattern == "*"
        admits_backend = any_backend or (backend is not None and matches(backend_pattern, backend))
        if pattern == "*" or (admits_backend and matches(rest, operation)):
            return True
    return False
