"""The admin address: metrics and probes, and a gateway's API."""

from tunnelplane.admin.server import serve_admin

__all__ = ["serve_admin"]
