"""A machine that already has a program would hide that nothing installs it."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
FOLDERS = ("tests", "testbed", "bench")


def test_the_script_installs_every_program_that_tests_and_benchmarks_run():
    sources = [path for folder in FOLDERS for path in (ROOT / folder).rglob("*.py")]
    text = "\n".join(path.read_text(encoding="utf-8") for path in sources)
    used = set(re.findall(r'\bprogram\([^,()]+, "([^"]+)"\)', text))
    script = (ROOT / "scripts" / "debian-packages").read_text()
    assert "postgresql" in used
    assert used - set(re.findall(r"^ +need (\S+)", script, re.MULTILINE)) == set()
