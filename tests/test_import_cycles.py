"""The lint for import cycles finds each kind."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

SCRIPT = Path(__file__).parents[1] / "scripts" / "import-cycles"


def lint(directory, last_module):
    package = directory / "sample"
    package.mkdir()
    (package / "__init__.py").write_text("from sample.a import VALUE\n")
    (package / "a.py").write_text("import sample.b\nVALUE = 1\n")
    (package / "b.py").write_text(last_module)
    environment = os.environ | {"PYTHONPATH": str(directory)}
    command = [sys.executable, SCRIPT, "sample"]
    return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=60)


def test_imports_that_point_one_way_pass(tmp_path):
    assert lint(tmp_path, "import os\n").returncode == 0


@pytest.mark.parametrize(
    "source",
    [
        "import sample.a\n",
        "def later():\n    import sample.a\n",
        "from typing import TYPE_CHECKING\nif TYPE_CHECKING:\n    import sample.a\n",
        "from sample import VALUE\n",
    ],
)
def test_a_cycle_fails_and_is_named(tmp_path, source):
    result = lint(tmp_path, source)
    assert result.returncode == 1
    assert "sample.a -> sample.b" in result.stderr
