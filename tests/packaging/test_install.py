"""Installs as users make them: by pip, outside the checkout, with only what is declared."""

import json
import shutil
import sys
import sysconfig
import zipfile
from importlib.metadata import distribution
from pathlib import Path

import grimp
import pytest

from testbed.processes import PROXY_VARIABLES, program, run

CHECKOUT = Path(__file__).parents[2]
# Nothing may lead an installed program back to the checkout.
OUTSIDE = {"PYTHONPATH": ""}

pytestmark = pytest.mark.timeout(400)


class Environment:
    """A virtual environment with the base install's dependencies."""

    def __init__(self, directory):
        self.directory = directory
        self.packages = Path(sysconfig.get_path("platlib", "venv", {"platbase": directory}))
        run(sys.executable, "-m", "venv", "--without-pip", directory)
        self._build_tools = directory / "build-tools"
        self._build_tools.mkdir()
        setuptools = distribution("setuptools")
        for name in {file.parts[0] for file in setuptools.files}:
            (self._build_tools / name).symlink_to(setuptools.locate_file(name))

    def pip(self, *arguments, env=None):
        command = [sys.executable, "-m", "pip", "--python", self.directory / "bin/python"]
        env = OUTSIDE | PROXY_VARIABLES | (env or {})
        return run(*command, *arguments, env=env, cwd=self.directory, timeout=300)

    def replace_tunnelplane(self, source, env=None):
        """Only a git URL's build fetches its own setuptools. The others borrow ours, for speed."""
        # Debugging information takes a good part of the compiler's time.
        env = {"CPPFLAGS": "-g0"} | (env or {})
        # pip would otherwise reuse the wheel that an earlier test built from the same source.
        options = ["--force-reinstall", "--no-deps", "--no-cache-dir", "--no-compile"]
        if isinstance(source, Path):
            options.append("--no-build-isolation")
            env["PYTHONPATH"] = str(self._build_tools)
        self.pip("install", *options, source, env=env)

    def run(self, name, *arguments, env=None, **options):
        command = self.directory / "bin" / name
        return run(command, *arguments, env=OUTSIDE | (env or {}), cwd=self.directory, **options)


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """The checkout as it stands, less what git ignores, committed to a new repository."""
    directory = tmp_path_factory.mktemp("repository")
    git = program("git", "git")
    listed = run(git, "ls-files", "-z", "--cached", "--others", "--exclude-standard", cwd=CHECKOUT)
    for name in listed.stdout.split("\0"):
        if (CHECKOUT / name).is_file():
            (directory / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(CHECKOUT / name, directory / name)
    author = ["-c", "user.name=Test", "-c", "user.email=test@example.com"]
    for arguments in (["init"], ["add", "."], [*author, "commit", "-m", "Everything"]):
        run(git, *arguments, cwd=directory, env={"GIT_CONFIG_GLOBAL": "/dev/null"})
    return directory


def build(kind, repository, directory):
    command = [sys.executable, "-m", "build", "--no-isolation", "--outdir", directory]
    run(*command, kind, repository, env=OUTSIDE | {"CPPFLAGS": "-g0"}, timeout=300)
    [product] = directory.iterdir()
    return product


@pytest.fixture(scope="module")
def sdist(repository, tmp_path_factory):
    return build("--sdist", repository, tmp_path_factory.mktemp("sdist"))


@pytest.fixture(scope="module")
def wheel(repository, tmp_path_factory):
    return build("--wheel", repository, tmp_path_factory.mktemp("wheel"))


@pytest.fixture(scope="module")
def git_url(repository):
    return f"git+{repository.as_uri()}"


@pytest.fixture(scope="module")
def environment(wheel, tmp_path_factory):
    environment = Environment(tmp_path_factory.mktemp("environment"))
    environment.pip("install", wheel)
    return environment


def is_built_from_rust(library):
    """Rust's standard library leaves the paths of its source, for its panic messages."""
    return b"/rustc/" in library.read_bytes()


def test_the_base_install_has_no_rust_no_uvloop_and_no_grpcio(environment):
    assert any(map(is_built_from_rust, Path(grimp.__file__).parent.rglob("*.so")))
    libraries = list(environment.packages.rglob("*.so*"))
    assert libraries
    assert list(filter(is_built_from_rust, libraries)) == []
    listed = json.loads(environment.pip("list", "--format=json").stdout)
    names = {package["name"].lower() for package in listed}
    assert "trio" in names
    assert not names & {"uvloop", "grpcio", "pydantic", "cryptography", "orjson", "watchfiles"}


def test_the_help_needs_no_extra(environment):
    assert "status" in environment.run("tunnelplane", "--help").stdout


def test_the_wheel_holds_the_types_and_nothing_beside_the_package(wheel):
    with zipfile.ZipFile(wheel) as archive:
        names = archive.namelist()
    assert {"tunnelplane/py.typed", "tunnelplane/wire/tunnelplane_pb2.pyi"} <= set(names)
    page = (CHECKOUT / "src/tunnelplane/admin/page").glob("*.*")
    assert {f"tunnelplane/admin/page/{path.name}" for path in page} <= set(names)
    assert {name.split("/")[0].split("-")[0] for name in names} == {"tunnelplane"}


@pytest.mark.parametrize("source", ["wheel", "sdist", "git_url"])
def test_the_demo_runs_on_the_native_pump(environment, source, request):
    environment.replace_tunnelplane(request.getfixturevalue(source))
    found = environment.run("python", "-c", "import tunnelplane; print(tunnelplane.__file__)")
    assert Path(found.stdout.strip()).is_relative_to(environment.packages)
    assert "native pump" in environment.run("tunnelplane", "demo").stdout


@pytest.mark.parametrize("missing", ["compiler", "OpenSSL headers"])
def test_without_build_tools_it_installs_and_says_how_to_get_the_native_pump(
    environment, sdist, missing, tmp_path
):
    (tmp_path / "openssl").mkdir()
    (tmp_path / "openssl/ssl.h").write_text("#error not installed\n")
    lack = {"CC": str(tmp_path / "cc")} if missing == "compiler" else {"CPATH": str(tmp_path)}
    environment.replace_tunnelplane(sdist, env=lack)
    assert "portable" in environment.run("tunnelplane", "--version").stdout
    demo = environment.run("tunnelplane", "demo")
    assert "portable pump" in demo.stdout
    assert "libssl-dev" in demo.stdout
    forced = environment.run("tunnelplane", "demo", env={"TUNNELPLANE_PUMP": "native"}, check=False)
    assert forced.returncode != 0
    assert "libssl-dev" in forced.stderr
    assert "Traceback" not in forced.stderr
