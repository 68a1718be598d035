"""Asking a gateway's admin API for what `status` shows."""

from typing import Any, Final, NamedTuple
from urllib.parse import urlencode

from tunnelplane.admin.replies import Status
from tunnelplane.cli.admin_client import AdminClient
from tunnelplane.gateway.views import Page, SessionView, TunnelView

_ROWS: Final = 100


class Sample(NamedTuple):
    status: Status
    tunnels: Page[TunnelView]
    sessions: Page[SessionView]
    # What the tunnels are filtered by.
    words: str
    # As the gateway sent it, with any fields that are newer than this program.
    data: dict[str, Any]


def read_sample(api: AdminClient, words: str = "") -> Sample:
    """Raises a TunnelplaneError: UnavailableError if a later try may work."""
    status = api.call("GET", "proxy/status", dict[str, Any])
    query = urlencode({"limit": _ROWS} | ({"filter": words} if words else {}))
    tunnels = api.call("GET", f"tunnels?{query}", dict[str, Any])
    sessions = api.call("GET", f"sessions?limit={_ROWS}", dict[str, Any])
    return Sample(
        api.convert(status, Status),
        api.convert(tunnels, Page[TunnelView]),
        api.convert(sessions, Page[SessionView]),
        words,
        status | {"live_tunnels": tunnels["items"], "live_sessions": sessions["items"]},
    )
