"""The API's replies, besides the gateway's views. Fields are only ever added."""

from datetime import datetime
from typing import Any, Final

import msgspec

from tunnelplane.config.choosing import Compliance, Scheduling
from tunnelplane.gateway.views import (
    BindingEventView,
    BindingView,
    Denial,
    Page,
    ServiceView,
    SilentGateway,
)

HOT_APPLIED: Final = "always_hot_applied"


class Done(msgspec.Struct):
    ok: bool
    message: str


class RuntimeApply(msgspec.Struct):
    policy: str = HOT_APPLIED
    applied: bool = True
    requires_restart: bool = False


class Saved(msgspec.Struct):
    ok: bool
    saved: bool
    message: str
    warnings: list[str]
    runtime_apply: RuntimeApply


class Created(Saved):
    id: str
    # An API key that the gateway has just made. It is never shown again.
    key: str | msgspec.UnsetType = msgspec.UNSET


class Invited(Saved):
    id: str
    # It is never shown again.
    token: str
    token_expires_at: datetime


class InvitationView(msgspec.Struct):
    """An invitation that can still be used."""

    id: str
    identities: list[str]
    to: list[str]
    expires_at: datetime | None
    token_expires_at: datetime


class Health(msgspec.Struct):
    status: str  # "ok", or why the gateway is not ready
    version: str


class Routes(msgspec.Struct):
    version: str
    routes: dict[str, bool]  # by "METHOD PATH"


class GatewayStatus(msgspec.Struct):
    gateway: str
    pump: str
    running: bool
    bypass_enabled: bool
    sessions: int
    tunnels: int
    problem: str = ""  # why it is not ready, unless that is only an operator's stop


class Status(msgspec.Struct):
    """Counts are sums over the gateways that answered, each since its start."""

    timestamp_unix: float
    version: str
    gateway: str
    running: bool
    bypass_enabled: bool
    sessions: int
    tunnels: int
    bytes_from_caller: int
    bytes_to_caller: int
    bypass: dict[str, int]
    opens: dict[str, int]
    closes: dict[str, int]
    services: list[ServiceView]
    denials: list[Denial]
    gateways: list[GatewayStatus]
    unreachable: list[str]
    outcomes: dict[str, int] = {}
    silent: list[SilentGateway] = []


class Runtime(msgspec.Struct):
    running: bool
    port: int
    tls_backend: str


class Monitor(msgspec.Struct):
    total_requests: int
    success_count: int
    error_count: int


class StickyMetrics(Scheduling, frozen=True, kw_only=True):
    session_bindings_count: int | None  # None while the registry is down


class ComplianceMetrics(Compliance, frozen=True, kw_only=True):
    global_requests_in_last_minute: int
    total_account_in_flight: int
    accounts_in_cooldown: int


class Metrics(msgspec.Struct):
    timestamp_unix: int
    runtime: Runtime
    monitor: Monitor
    bypass: dict[str, int]
    sticky: StickyMetrics
    compliance: ComplianceMetrics
    runtime_apply_policies_supported: list[str]
    unreachable: list[str]


class Bindings(Page[BindingView], kw_only=True):
    recent_events: list[BindingEventView]


AuditRecord = dict[str, Any]
