"""The architecture page gives the state tables that the code has."""

import re

import pytest

from testbed.docs import DOCS
from tunnelplane.core import tunnel as end
from tunnelplane.gateway import tunnel as gateway


@pytest.mark.parametrize(("index", "module"), [(0, gateway), (1, end)])
def test_a_state_table_matches_the_code(index, module):
    page = (DOCS / "architecture.md").read_text(encoding="utf-8")
    table = page.split("| State | Means | Next |")[index + 1].split("\n\n")[0]
    rows = re.findall(r"^\| `(\w+)` \|[^|]*\|([^|]*)\|$", table, re.MULTILINE)
    assert {state: re.findall(r"\w+", after) for state, after in rows} == {
        state.name: [each.name for each in after] for state, after in module._NEXT.items()
    }
