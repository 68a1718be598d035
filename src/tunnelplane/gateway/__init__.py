"""The gateway: it authenticates, authorizes, audits and routes."""

from tunnelplane.gateway.operations import Operations
from tunnelplane.gateway.server import Gateway, open_gateway

__all__ = ["Gateway", "Operations", "open_gateway"]
