"""The gateway: it authenticates, authorizes, audits and routes."""

from tunnelplane.gateway.server import Gateway, open_gateway

__all__ = ["Gateway", "open_gateway"]
