import sys
from pathlib import Path

import pytest

from testbed.admin import PASSWORD, WITH_PASSWORD, api_of, ok
from testbed.processes import run
from testbed.stack import PUMP_MIXES


@pytest.fixture
def pumps():
    return PUMP_MIXES["native"]


def test_schemathesis_finds_no_fault(stack, listener):
    """Its `coverage` phase takes minutes, so that is left to a run by hand."""
    gateway = stack.start_gateway(env=WITH_PASSWORD)
    stack.expose("pg", listener.url)
    with listener.pair(stack.forward("sv::pg", "--sticky", "mine").port):
        result = run(
            Path(sys.executable).with_name("schemathesis"),
            *("run", f"http://{gateway.admin_address}/api/openapi.json"),
            *("--header", f"Authorization: Bearer {PASSWORD}", "--checks", "all"),
            *("--phases", "examples,fuzzing", "--max-examples", 4, "--seed", 1),
            *("--generation-database", "none", "--suppress-health-check", "all"),
            env={"NO_PROXY": "127.0.0.1"},
            cwd=stack.directory,
            timeout=110,
        )
    routes = ok(api_of(gateway).get("/version/routes"))["routes"]
    assert f"Tested: {len(routes) - 1}\n" in result.stdout  # all but the document itself
