"""pyproject.toml against what the source imports."""

import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

import grimp
import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

PROJECT = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
EXTRAS = [
    lines for name, lines in PROJECT["optional-dependencies"].items() if name not in ("dev", "fuzz")
]
REQUIREMENTS = [Requirement(line) for lines in (PROJECT["dependencies"], *EXTRAS) for line in lines]


def test_what_the_source_imports_is_what_is_declared():
    graph = grimp.build_graph(
        "tunnelplane",
        include_external_packages=True,
        exclude_type_checking_imports=True,
        cache_dir=None,
    )
    modules = {name.split(".")[0] for name in graph.modules}
    modules -= {"tunnelplane", *sys.stdlib_module_names}
    declared = {canonicalize_name(requirement.name) for requirement in REQUIREMENTS}
    known = packages_distributions()
    providers = {name: set(map(canonicalize_name, known[name])) & declared for name in modules}
    assert [name for name, found in providers.items() if not found] == []
    # hyperframe comes with h2, and is declared only to bound its version.
    assert declared - set().union(*providers.values()) == {"hyperframe"}


@pytest.mark.parametrize("requirement", REQUIREMENTS, ids=str)
def test_each_dependency_has_a_lower_bound(requirement):
    assert ">=" in {clause.operator for clause in requirement.specifier}


@pytest.mark.parametrize(
    ("name", "fails"),
    {"click": "8.3", "h2": "4.2", "msgspec": "0.20", "urllib3": "2.1"}.items(),
)
def test_a_version_that_is_known_to_fail_is_excluded(name, fails):
    assert not any(each.specifier.contains(fails) for each in REQUIREMENTS if each.name == name)


@pytest.mark.parametrize("name", ["aiormq", "coredis", "grpclib", "h2", "hypercorn", "urllib3"])
def test_a_library_whose_insides_we_touch_has_an_upper_bound(name):
    (requirement,) = (each for each in REQUIREMENTS if each.name == name)
    assert "<" in {clause.operator for clause in requirement.specifier}
