"""Running a block of shell commands from the docs, as a reader would."""

import os
import re
from pathlib import Path

from testbed.processes import TUNNELPLANE, run


def run_shell(script, directory, ports, **variables):
    """Its standard output. `ports` maps those in the text to free ones. Its jobs end with it."""
    pattern = "|".join(rf"\b{port}\b" for port in ports)
    script = re.sub(pattern, lambda found: str(ports[int(found[0])]), script)
    stop_jobs = "trap 'for job in $(jobs -pr); do kill \"$job\"; done; wait' EXIT\n"
    path = os.pathsep.join([str(Path(TUNNELPLANE).parent), os.environ["PATH"]])
    env = {"PATH": path} | variables
    return run("bash", "-ec", stop_jobs + script, cwd=directory, env=env, timeout=100).stdout
