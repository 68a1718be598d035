"""Released versions, installed from this repository's history, as peers for tests and benchmarks.

`python -m testbed.release` installs them all. Otherwise each is installed at its first use.
"""

import fcntl
import functools
import shutil
import sys
import sysconfig
import tempfile
import tomllib
import venv
from dataclasses import dataclass
from pathlib import Path

from testbed.processes import PROXY_VARIABLES, run

ROOT = Path(__file__).parents[1]
# Oldest first. A new line here is all that the tests need, and the benchmark takes the last.
RELEASES = {"v0.1.0": "8c045c80ace114a72115e693a1c434503fec59b6"}
LATEST = list(RELEASES)[-1]
PRESENT_PACKAGES = Path(sysconfig.get_path("purelib"))


@dataclass(frozen=True)
class Release:
    """A virtual environment that holds one release, with its native pump and its cluster extra."""

    directory: Path

    @property
    def python(self):
        # Isolated mode ignores PYTHONPATH and the working directory, which may name our source.
        return self.directory / "bin/python", "-I"

    @property
    def command(self):
        return *self.python, self.directory / "bin/tunnelplane"


@functools.cache
def installed(name):
    """The release of this name, from build/releases. Whoever comes first installs it there."""
    commit = RELEASES[name]
    cache = (ROOT / "build/releases").resolve()
    cache.mkdir(parents=True, exist_ok=True)
    release = Release(cache / f"{commit[:7]}-{sys.implementation.cache_tag}")
    with open(f"{release.directory}.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        stamp = release.directory / "borrowed"
        borrowed = "\n".join(map(str, [ROOT, *sorted(PRESENT_PACKAGES.glob("*.dist-info"))]))
        if not stamp.exists():
            _install(release, commit)
        if not stamp.exists() or stamp.read_text() != borrowed:
            _complete_dependencies(release, commit)
            _assert_isolated(release)
            stamp.write_text(borrowed)
    return release


def _install(release, commit):
    if run("git", "cat-file", "-e", commit, cwd=ROOT, check=False).returncode:
        raise RuntimeError(f"this clone lacks the released commit {commit}: git fetch --unshallow")
    shutil.rmtree(release.directory, ignore_errors=True)
    venv.create(release.directory, symlinks=True)
    _borrow_packages(release)
    with tempfile.TemporaryDirectory() as source:
        archive = run("git", "archive", commit, cwd=ROOT, text=False).stdout
        run("tar", "-x", "-C", source, input=archive, text=False)
        _pip_install(release, "--no-deps", "--no-build-isolation", "--ignore-installed", source)


def _borrow_packages(release):
    """Our packages come after the release's own, so a benchmark compares only the product.

    Python does not read the .pth files of a folder added this way, so our source stays out.
    The repository's root is there for the benchmark's plugins.
    """
    own = sysconfig.get_path("purelib", "venv", {"base": release.directory})
    Path(own, "present.pth").write_text(f"{PRESENT_PACKAGES}\n{ROOT}\n")


def _complete_dependencies(release, commit):
    """Install what the release declares and we no longer have, or have in another version."""
    _borrow_packages(release)
    declared = run("git", "show", f"{commit}:pyproject.toml", cwd=ROOT).stdout
    project = tomllib.loads(declared)["project"]
    _pip_install(release, *project["dependencies"], *project["optional-dependencies"]["cluster"])


def _pip_install(release, *arguments):
    pip = *release.python, "-m", "pip", "install", "--quiet", "--disable-pip-version-check"
    run(*pip, *arguments, env=PROXY_VARIABLES, timeout=600)


def _assert_isolated(release):
    code = "import tunnelplane.core.native._pump as pump; print(pump.__file__)"
    found = run(*release.python, "-c", code, env={"PYTHONPATH": str(ROOT / "src")}).stdout.strip()
    assert Path(found).is_relative_to(release.directory), f"the release imported {found}"


if __name__ == "__main__":
    for name in RELEASES:
        installed(name)
