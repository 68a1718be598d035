"""The gateway: it authenticates, authorizes, audits and routes."""

from tunnelplane.gateway.heap import collect_in_steps
from tunnelplane.gateway.operations import Operations
from tunnelplane.gateway.server import Gateway, open_gateway

__all__ = ["Gateway", "Operations", "collect_in_steps", "open_gateway"]
