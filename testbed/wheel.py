"""The binary wheel of this checkout, built once for each run and unpacked under build/."""

import functools
import shutil
import sys
import zipfile
from pathlib import Path

from testbed.processes import PROXY_VARIABLES, run

ROOT = Path(__file__).parents[1]
WHEEL = "wheel"  # Its name where the testbed takes a pump's.


@functools.cache
def built():
    directory = ROOT / "build/wheel"
    shutil.rmtree(directory, ignore_errors=True)
    env = PROXY_VARIABLES | {"PYTHON": sys.executable, "PYTHONPATH": ""}
    return Path(run(ROOT / "scripts/build-wheel", directory, env=env, timeout=600).stdout.strip())


@functools.cache
def environment():
    """The variables under which a process of ours runs from the wheel."""
    unpacked = built().with_name("unpacked")
    with zipfile.ZipFile(built()) as archive:
        archive.extractall(unpacked)
    return {"TUNNELPLANE_PUMP": "native", "PYTHONPATH": str(unpacked)}
