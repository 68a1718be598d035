"""Runs `tunnelplane probe`, and reads the counters that it must agree with."""

import json
import os
import subprocess
from collections import Counter

from testbed.metrics import BYPASS
from testbed.processes import PATIENCE, TUNNELPLANE


def probe(stack, *arguments, as_json=True, key=None, gateway=None, ca=None):
    """Its report, whose `ok` has been checked against the exit status; or the text of a success."""
    link = stack.link_options(key or stack.caller_key, gateway, ca)
    command = [TUNNELPLANE, "probe", *arguments, "--seconds", "0.2", *link, *["--json"] * as_json]
    env = os.environ | {"TUNNELPLANE_PUMP": stack.pumps.caller}
    done = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE, env=env)
    assert not done.stderr, done.stderr
    report = json.loads(done.stdout) if as_json else done.stdout
    assert done.returncode == (0 if not as_json or report["ok"] else 1), done.stdout
    return report


def results_of(*gateways):
    """The frames that these gateways have counted, by result."""
    counts = Counter()
    for gateway in gateways:
        for sample in gateway.metrics().samples:
            if sample.name == BYPASS:
                counts[sample.labels["result"]] += sample.value
    return counts
