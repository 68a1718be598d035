"""What has expired at one moment, and when the next key or rule will."""

import math
from collections.abc import Iterable
from datetime import datetime
from itertools import chain

from tunnelplane.config.access import AclRule, Key
from tunnelplane.gateway.policy.actions import Action
from tunnelplane.gateway.policy.patterns import PatternIndex
from tunnelplane.gateway.policy.refusals import Refused, denied
from tunnelplane.gateway.policy.scopes import Scope, patterns_for
from tunnelplane.wire.topics import Topic


def has_expired(entry: Key | AclRule, now: float) -> bool:
    return entry.expires_at is not None and entry.expires_at.timestamp() <= now


def next_expiry(entries: Iterable[Key | AclRule], now: float) -> float:
    """Unix time, or infinity."""
    times = (entry.expires_at.timestamp() for entry in entries if entry.expires_at)
    return min((time for time in times if time > now), default=math.inf)


def shown_time(moment: datetime | None) -> str:
    return moment.strftime("%Y-%m-%d %H:%M:%S UTC") if moment else "never"


class ExpiredRules:
    """The rules that have expired. They allow nothing, and only explain a refusal."""

    def __init__(self, rules: Iterable[AclRule], now: float) -> None:
        by_source: dict[str, list[tuple[PatternIndex[None], AclRule]]] = {}
        for rule in rules:
            if has_expired(rule, now):
                by_source.setdefault(rule.from_, []).append((PatternIndex({rule.to: None}), rule))
        self._index = PatternIndex(by_source)

    def explain(self, refusal: Refused, caller: Topic, target: Topic, action: Action) -> Refused:
        """`refusal`, or a plainer one if a rule would have allowed this but for its expiry."""
        for to, rule in chain.from_iterable(self._index.find(str(caller))):
            reaches = (to.may_match_below if target.is_wildcard else to.find)(str(target))
            patterns = patterns_for(action.kind, rule)
            if reaches and (patterns is None or Scope(patterns, "").may_admit(action)):
                cause = (
                    f"the rule that let {caller} reach {action.target} has expired,"
                    f" at {shown_time(rule.expires_at)}"
                )
                return denied(cause, "ask the gateway's operator for a later `expires_at`")
        return refusal
