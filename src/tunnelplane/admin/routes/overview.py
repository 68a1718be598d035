"""The state of the gateways as a whole, and starting and stopping them."""

import time
from collections import Counter
from collections.abc import Iterable, Mapping

from msgspec.structs import asdict

from tunnelplane.admin import replies
from tunnelplane.admin.endpoints import ApiRequest, Change, EndpointList
from tunnelplane.admin.overlay import STOPPED
from tunnelplane.admin.store import Rows
from tunnelplane.cluster.registries.registry import RegistryUnavailable
from tunnelplane.gateway.views import merge_services
from tunnelplane.version import VERSION

ENDPOINTS = EndpointList()

_DENIALS = 50


@ENDPOINTS.add("GET", "/health", "Whether it is ready")
async def get_health(request: ApiRequest) -> replies.Health:
    return replies.Health(request.managed.gateway.why_not_ready() or "ok", VERSION)


@ENDPOINTS.add("GET", "/proxy/status", "Totals, services and recent denials")
async def get_status(request: ApiRequest) -> replies.Status:
    totals, unreachable = await request.managed.gateway.operations.totals()
    here = totals[0]
    denials = (denial for each in totals for denial in each.denials)
    return replies.Status(
        timestamp_unix=time.time(),
        version=VERSION,
        gateway=here.gateway,
        running=not here.stopped,
        bypass_enabled=here.bypass_enabled,
        sessions=sum(each.sessions for each in totals),
        tunnels=sum(each.tunnels for each in totals),
        bytes_from_caller=sum(each.bytes_from_caller for each in totals),
        bytes_to_caller=sum(each.bytes_to_caller for each in totals),
        bypass=_added(each.bypass for each in totals),
        opens=_added(each.opens for each in totals),
        closes=_added(each.closes for each in totals),
        outcomes=_added(each.outcomes or each.opens for each in totals),
        services=merge_services(service for each in totals for service in each.services),
        denials=sorted(denials, key=lambda denial: denial.timestamp_unix)[-_DENIALS:],
        gateways=[
            replies.GatewayStatus(
                t.gateway, t.pump, not t.stopped, t.bypass_enabled, t.sessions, t.tunnels, t.problem
            )
            for t in totals
        ],
        unreachable=unreachable,
        silent=request.managed.gateway.operations.members.silent(),
    )


@ENDPOINTS.add("GET", "/proxy/metrics", "A snapshot of counts")
async def get_metrics(request: ApiRequest) -> replies.Metrics:
    gateway, config = request.managed.gateway, request.managed.config
    totals, unreachable = await gateway.operations.totals()
    try:
        bindings = (await gateway.operations.bindings(limit=1)).total
    except RegistryUnavailable:
        bindings = None
    opens = _added(each.opens for each in totals)
    asked, started = sum(opens.values()), opens["opened"] + opens["resumed"]
    return replies.Metrics(
        timestamp_unix=int(time.time()),
        runtime=replies.Runtime(
            not gateway.stopped,
            gateway.address.port,
            "openssl" if config.tls.cert_file else "none",
        ),
        monitor=replies.Monitor(asked, started, asked - started),
        bypass=_added(each.bypass for each in totals),
        sticky=replies.StickyMetrics(**asdict(config.scheduling), session_bindings_count=bindings),
        compliance=replies.ComplianceMetrics(
            **asdict(config.compliance),
            global_requests_in_last_minute=sum(t.global_requests_in_last_minute for t in totals),
            total_account_in_flight=sum(t.total_account_in_flight for t in totals),
            accounts_in_cooldown=sum(t.accounts_in_cooldown for t in totals),
        ),
        runtime_apply_policies_supported=[replies.HOT_APPLIED],
        unreachable=unreachable,
    )


@ENDPOINTS.add("POST", "/proxy/start", "Undo a stop")
async def start(request: ApiRequest) -> replies.Saved:
    return await _set_running(request, True, "started")


@ENDPOINTS.add("POST", "/proxy/stop", "Refuse all that is new")
async def stop(request: ApiRequest) -> replies.Saved:
    if request.managed.shut_down is None:
        return await _set_running(request, False, "stopped: new tunnels and requests are refused")
    request.afterwards = request.managed.shut_down
    request.audit(Change({"running": True}, {"running": False, "shutting_down": True}))
    return replies.Saved(True, False, "this gateway drains and exits", [], replies.RuntimeApply())


def _added(parts: Iterable[Mapping[str, int]]) -> dict[str, int]:
    sums: Counter[str] = Counter()
    for part in parts:
        sums.update(part)
    return dict(sums)


async def _set_running(request: ApiRequest, running: bool, message: str) -> replies.Saved:
    def edit(rows: Rows) -> Change:
        was_running = rows.pop(STOPPED, None) is None
        if not running:
            rows[STOPPED] = "true"
        return Change({"running": was_running}, {"running": running})

    _, saved = await request.change(edit, message)
    return saved
