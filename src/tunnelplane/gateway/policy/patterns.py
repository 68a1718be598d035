"""Topic patterns, and an index that finds the few of a long list which a topic matches."""

import re
from collections import Counter
from collections.abc import Mapping
from typing import Generic, TypeVar

from tunnelplane.wire.globs import topic_matches

_T = TypeVar("_T")

_LITERAL = re.compile(r"[^*?[\\]*")


class TopicPattern:
    """A glob for topics, with its literal start at hand."""

    __slots__ = ("_rest", "start", "text")

    def __init__(self, text: str) -> None:
        self.text = text
        self._rest = _LITERAL.sub("", text, count=1)
        self.start = text.removesuffix(self._rest)

    def matches(self, topic: str) -> bool:
        return topic.startswith(self.start) and (
            self._rest == "*" or topic_matches(self.text, topic)
        )

    def later_segments(self) -> list[str]:
        """The whole segments behind its first wildcard, which every match must have too."""
        if "[" in self._rest or "\\" in self._rest:
            return []
        return [part for part in self._rest.split("::") if part and _LITERAL.fullmatch(part)]


class PatternIndex(Generic[_T]):
    """Values by topic pattern. Each is filed under its start or a segment, whichever is rarer."""

    __slots__ = ("_by_segment", "_by_start", "_lengths", "_services", "_wild_starts")

    def __init__(self, values: Mapping[str, _T]) -> None:
        patterns = [TopicPattern(text) for text in values]
        self._by_start: dict[str, list[tuple[TopicPattern, _T]]] = {}
        self._by_segment: dict[str, list[tuple[TopicPattern, _T]]] = {}
        self._lengths = sorted({len(pattern.start) for pattern in patterns})
        self._wild_starts = {each.start for each in patterns if each.start != each.text}
        starts = Counter(pattern.start for pattern in patterns)
        self._services = {"::".join(s.split("::")[:2]) for s in starts if s.count("::") > 1}
        segments = Counter(part for pattern in patterns for part in pattern.later_segments())
        for pattern in patterns:
            entry = pattern, values[pattern.text]
            rarest = min(pattern.later_segments(), key=segments.__getitem__, default="")
            if rarest and segments[rarest] < starts[pattern.start]:
                self._by_segment.setdefault(rarest, []).append(entry)
            else:
                self._by_start.setdefault(pattern.start, []).append(entry)

    def find(self, topic: str) -> list[_T]:
        lists = [self._by_start.get(start, ()) for start in self._starts_of(topic)]
        if self._by_segment:
            lists += [self._by_segment.get(part, ()) for part in dict.fromkeys(topic.split("::"))]
        return [value for found in lists for pattern, value in found if pattern.matches(topic)]

    def may_match_below(self, service: str) -> bool:
        """False only if no instance of this bare `sv::NAME` can match."""
        return service in self._services or not self._wild_starts.isdisjoint(
            self._starts_of(f"{service}::")
        )

    def _starts_of(self, text: str) -> list[str]:
        return [text[:length] for length in self._lengths if length <= len(text)]
