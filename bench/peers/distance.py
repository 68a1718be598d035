"""Puts a site's round trip on the caller's link."""

from contextlib import ExitStack

from bench.model import Site
from testbed.relay import Relay


def port_for_caller(cleanup: ExitStack, site: Site, port: int) -> int:
    """The port that a caller at `site` dials to reach `port`."""
    return cleanup.enter_context(Relay(port, site.round_trip)).port if site.round_trip else port
