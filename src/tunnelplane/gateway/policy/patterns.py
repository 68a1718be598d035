"""Topic patterns, prepared so that most of a long list is ruled out by a string comparison."""

import re

from tunnelplane.wire.globs import topic_matches

_LITERAL = re.compile(r"[^*?[\\]*")


class TopicPattern:
    """A glob for topics, with its literal start at hand."""

    __slots__ = ("_literal", "_rest", "_text")

    def __init__(self, text: str) -> None:
        self._text = text
        self._rest = _LITERAL.sub("", text, count=1)
        self._literal = text.removesuffix(self._rest)

    def matches(self, topic: str) -> bool:
        return topic.startswith(self._literal) and (
            self._rest == "*" or topic_matches(self._text, topic)
        )

    def may_match_below(self, prefix: str) -> bool:
        """False only if no topic that starts with `prefix` can match."""
        return self._literal.startswith(prefix) or (
            bool(self._rest) and prefix.startswith(self._literal)
        )
