"""The files in deploy/, each read by the program that it is for."""

import plistlib
import runpy
import shutil
from pathlib import Path

import pytest
import yaml

from testbed.processes import TUNNELPLANE, program, run
from tunnelplane.cli.init import write_starter
from tunnelplane.config.values import MAX_DRAIN_TIMEOUT_MS

DEPLOY = Path(__file__).parents[2] / "deploy"


def promtool(*arguments):
    return run(program("promtool", "prometheus"), *arguments, cwd=DEPLOY / "prometheus")


def test_the_scrape_config_and_its_rules_are_valid():
    assert "rules found" in promtool("check", "config", "--lint-fatal", "prometheus.yml").stdout


def test_every_rule_has_a_case_and_passes_it():
    promtool("test", "rules", "rules_test.yml")
    cases = (DEPLOY / "prometheus/rules_test.yml").read_text()
    groups = yaml.safe_load((DEPLOY / "prometheus/rules.yml").read_text())["groups"]
    names = [rule.get("alert") or rule["record"] for group in groups for rule in group["rules"]]
    assert [name for name in names if name not in cases] == []


def test_the_dashboard_is_what_its_generator_writes():
    generator = runpy.run_path(str(DEPLOY / "grafana/generate.py"))
    current = generator["render"]() == generator["OUTPUT"].read_text()
    assert current, "run `make dashboard`"


@pytest.mark.parametrize("name", ["gateway.yaml", "pg.yaml"])
def test_an_example_is_valid_beside_the_files_that_init_writes(tmp_path, name):
    write_starter(tmp_path)
    example = (DEPLOY / "examples" / name).read_text()
    (tmp_path / name).write_text(example.replace("/var/log/tunnelplane", str(tmp_path)))
    result = run(TUNNELPLANE, "check", tmp_path / name)
    assert "valid" in result.stdout
    assert result.stderr == ""


def test_systemd_accepts_the_units(tmp_path):
    units = [Path(shutil.copy(unit, tmp_path)) for unit in (DEPLOY / "systemd").iterdir()]
    for unit in units:
        unit.write_text(unit.read_text().replace("/opt/tunnelplane/bin/tunnelplane", TUNNELPLANE))
    result = run(program("systemd-analyze", "systemd"), "verify", *units)
    assert "tunnelplane" not in result.stderr


@pytest.mark.parametrize("unit", sorted((DEPLOY / "systemd").iterdir()), ids=lambda path: path.name)
def test_a_unit_waits_for_readiness_and_the_longest_drain_and_always_restarts(unit):
    keys = dict(line.split("=", 1) for line in unit.read_text().splitlines() if "=" in line)
    assert (keys["Type"], keys["Restart"]) == ("notify", "always")
    assert int(keys["TimeoutStopSec"]) * 1000 > MAX_DRAIN_TIMEOUT_MS
    if "User" in keys:
        assert keys["AmbientCapabilities"] == "CAP_NET_BIND_SERVICE"
        assert keys["CapabilityBoundingSet"] == "CAP_NET_BIND_SERVICE"


def test_the_launchd_file_runs_up_and_keeps_its_log(tmp_path):
    job = plistlib.loads((DEPLOY / "launchd/tunnelplane.up.plist").read_bytes())
    command = [
        each.replace("/opt/tunnelplane/bin/tunnelplane", TUNNELPLANE)
        for each in job["ProgramArguments"]
    ]
    (tmp_path / "Library/Logs").mkdir(parents=True)
    run(*command, env={"HOME": str(tmp_path)}, check=False)
    assert "tunnelplane join" in (tmp_path / "Library/Logs/tunnelplane.log").read_text()
