"""The manual's own examples, so that tests run what readers copy."""

import re
from pathlib import Path

DOCS = Path(__file__).parents[1] / "docs"


def examples(page, language):
    """The page's fenced blocks in that language."""
    text = (DOCS / page).read_text(encoding="utf-8")
    return re.findall(rf"^```{language}\n(.*?)^```$", text, re.MULTILINE | re.DOTALL)


def example(page, language, marker):
    """The one block that holds `marker`."""
    [block] = [block for block in examples(page, language) if marker in block]
    return block
