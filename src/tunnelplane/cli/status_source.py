"""Asking a gateway's admin API for what `status` shows."""

from typing import Any, Final, NamedTuple

from tunnelplane.admin.replies import Status
from tunnelplane.cli.admin_client import AdminClient
from tunnelplane.gateway.views import Page, TunnelView

_TUNNELS: Final = 100


class Sample(NamedTuple):
    status: Status
    tunnels: list[TunnelView]
    # As the gateway sent it, with any fields that are newer than this program.
    data: dict[str, Any]


def read_sample(api: AdminClient) -> Sample:
    """Raises a TunnelplaneError: UnavailableError if a later try may work."""
    status = api.call("GET", "proxy/status", dict[str, Any])
    page = api.call("GET", f"tunnels?limit={_TUNNELS}", dict[str, Any])
    return Sample(
        api.convert(status, Status),
        api.convert(page, Page[TunnelView]).items,
        status | {"live_tunnels": page["items"]},
    )
