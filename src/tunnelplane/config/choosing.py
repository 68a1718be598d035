"""The sections of a gateway file that say which instance of a service gets a tunnel."""

from typing import Annotated, Literal

from tunnelplane.config.values import Pattern, Positive, Section, choose, integer
from tunnelplane.wire.globs import check_pattern

STRATEGIES = ("random", "round_robin", "least_connections", "weighted", "priority")
# A window keeps the time of each start that it counts.
_PerMinute = Annotated[int, integer(1, 1_000_000)]
_Seconds = Annotated[int, integer(0, 3600)]


def _parse_strategy(text: str) -> str:
    text = text.lower().replace("-", "_")
    return "weighted" if text == "weighted_round_robin" else choose(text, STRATEGIES)


Strategy = Annotated[str, _parse_strategy]
Priority = Annotated[int, integer(0, 1_000_000)]


class InstancePriority(Section, frozen=True, kw_only=True):
    instance: Pattern
    priority: Priority


def _parse_service_name(text: str) -> str:
    name = check_pattern(text.removeprefix("sv::"))
    if "::" in name:
        raise ValueError("names an instance: give the service alone, such as pg")
    return name


class ServiceChoice(Section, frozen=True, kw_only=True):
    name: Annotated[str, _parse_service_name]
    strategy: Strategy = "random"
    priorities: tuple[InstancePriority, ...] = ()


class Scheduling(Section, frozen=True, kw_only=True):
    mode: Literal["Balance", "CacheFirst", "PerformanceFirst"] = "Balance"
    max_wait_seconds: _Seconds = 60
    persist_session_bindings: bool = True


class Compliance(Section, frozen=True, kw_only=True):
    """The guards on a service's instances. Its keys call an instance an account."""

    enabled: bool = False
    max_global_requests_per_minute: _PerMinute = 120
    max_account_requests_per_minute: _PerMinute = 60
    max_account_concurrency: Positive = 10
    risk_cooldown_seconds: _Seconds = 5
    cooldown_on_http_429: bool = False
