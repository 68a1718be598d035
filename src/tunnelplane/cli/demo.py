"""`tunnelplane demo`: the whole system on loopback, and what to try next."""

import shlex
import shutil
import sys
import tempfile
from pathlib import Path

import click

from tunnelplane.cli.running import Lifecycle, run
from tunnelplane.logs import configure

_NEXT = """
To try it yourself, run each of these in a terminal of its own:
  python3 -m http.server 8000 --bind 127.0.0.1
  {program} gateway --dev
  {program} expose web tcp://127.0.0.1:8000 --insecure
  {program} forward 8080 sv::web --insecure -- curl http://127.0.0.1:8080/

For TLS, keys and an ACL between machines, start with:
  {program} init my-gateway --host gateway.example.com"""


@click.command("demo")
def command() -> None:
    """Start everything on loopback, send real traffic, cut a link, and fail over."""
    from tunnelplane.cli.demo_steps import (
        take_tour,  # it loads the whole product, which --help does not need
    )

    # The cut link and the failover would be logged as trouble.
    configure("error", "console")

    async def main(lifecycle: Lifecycle) -> None:
        lifecycle.status_when_stopped = 1
        with tempfile.TemporaryDirectory(prefix="tunnelplane-demo-") as directory:
            await take_tour(Path(directory))
        click.echo(_NEXT.format(program=_program()))

    run(main)


def _program() -> str:
    """How to run us again: after `make demo`, we are not on the PATH."""
    found = shutil.which("tunnelplane")
    on_path = found and Path(found).resolve() == Path(sys.argv[0]).resolve()
    return "tunnelplane" if on_path else shlex.quote(sys.argv[0])
