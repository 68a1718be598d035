from pathlib import Path

from testbed.processes import run
from testbed.release import ROOT, installed


def test_a_release_never_imports_the_present_source(released):
    release, source = installed(released), ROOT / "src"
    code = "import tunnelplane.core.native._pump as pump; print(pump.__file__)"
    found = run(*release.python, "-c", code, env={"PYTHONPATH": str(source)}, cwd=source)
    assert Path(found.stdout.strip()).is_relative_to(release.directory)
