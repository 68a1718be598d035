"""Filling in `${NAME}` in a file's values, from the environment."""

import os
import re
from typing import Final

from tunnelplane.config.decode import MAX_WARNINGS
from tunnelplane.config.document import Document, KeyPath, Node
from tunnelplane.config.text import MAX_TEXT_BYTES
from tunnelplane.logs import get_logger

log = get_logger(__name__)

_REFERENCE: Final = re.compile(r"\$\$\{|\$\{([A-Za-z_][A-Za-z0-9_]*)\}")


def fill_variables(document: Document) -> None:
    """The file has been parsed, so a variable's text can add no key. Raises ConfigError."""
    _Filler(document).visit(document.root, ())


class _Filler:
    """One pass over a document's values."""

    def __init__(self, document: Document) -> None:
        self._document = document
        # Aliases share nodes, and each must be filled in once.
        self._seen: set[int] = set()
        self._unset: set[str] = set()
        self._added = 0

    def visit(self, node: Node, path: KeyPath) -> None:
        if isinstance(node.value, dict):
            for key, child in node.value.items():
                self.visit(child, (*path, key))
        elif isinstance(node.value, list):
            for index, child in enumerate(node.value):
                self.visit(child, (*path, index))
        elif node.value and "${" in node.value and id(node) not in self._seen:
            self._seen.add(id(node))
            text = _REFERENCE.sub(lambda found: self._value(found, path), node.quoted or node.value)
            if text.strip():
                node.value, node.quoted = text.strip(), node.quoted and text
            else:  # A blank would mean the default, which may allow everything.
                self._warn(node.value, "is empty", path)

    def _value(self, found: re.Match[str], path: KeyPath) -> str:
        if found[1] is None:
            return "${"
        if (value := os.environ.get(found[1])) is None:
            self._warn(found[0], "is not set", path)
            return found[0]
        self._added += len(value)
        if self._added > MAX_TEXT_BYTES:
            cause = f"the variables add more than {MAX_TEXT_BYTES // 1024:,} KiB to the file"
            raise self._document.error(path, cause, "use shorter ones")
        return value

    def _warn(self, reference: str, state: str, path: KeyPath) -> None:
        if reference not in self._unset and len(self._unset) < MAX_WARNINGS:
            self._unset.add(reference)
            remedy = "set it, or write $${ for the text ${"
            problem = self._document.error(path, f"{reference} {state}", remedy)
            log.warning("variable left as text", problem=problem)
