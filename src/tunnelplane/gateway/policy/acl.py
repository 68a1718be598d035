"""The ACL: rules add up, and what none allows is denied."""

from collections.abc import Iterable
from functools import lru_cache

from tunnelplane.config.access import ACCESS_LEVELS, AclRule
from tunnelplane.gateway.policy.actions import Action
from tunnelplane.gateway.policy.patterns import TopicPattern
from tunnelplane.gateway.policy.refusals import Refused, denied
from tunnelplane.gateway.policy.scopes import Scope, patterns_for
from tunnelplane.wire.topics import Topic

SEND_LEVEL = ACCESS_LEVELS["write"]

# Above the default limit on connections, so that a caller's rules are sought once.
_CACHED_CALLERS = 16_384
_CACHED_DECISIONS = 4096


class Acl:
    """The rules of one config, prepared for matching."""

    def __init__(self, rules: Iterable[AclRule]) -> None:
        prepared = [(TopicPattern(rule.from_), (TopicPattern(rule.to), rule)) for rule in rules]

        @lru_cache(_CACHED_CALLERS)
        def rules_from(caller: Topic) -> list[tuple[TopicPattern, AclRule]]:
            text = str(caller)
            return [entry for source, entry in prepared if source.matches(text)]

        self._rules_from = rules_from
        self._allowed: dict[tuple[object, ...], tuple[int, Scope | None]] = {}

    def decide(self, caller: Topic, target: str, action: Action) -> tuple[int, Scope | None]:
        """The caller's access level, and the scope that is left to check. Raises Refused."""
        if action.kind != "tunnel":  # Paths are long, and seldom repeat.
            return self._decide(caller, target, action)
        key = (str(caller), target, action.verb, action.name, action.resumes)
        if (decision := self._allowed.get(key)) is None:
            if len(self._allowed) >= _CACHED_DECISIONS:
                self._allowed.clear()
            decision = self._allowed[key] = self._decide(caller, target, action)
        return decision

    def _decide(self, caller: Topic, target: str, action: Action) -> tuple[int, Scope | None]:
        matching = [rule for to, rule in self._rules_from(caller) if to.matches(target)]
        if not matching:
            raise no_rule(caller, action.target)
        rules = [rule for rule in matching if rule.access >= SEND_LEVEL]
        if not rules:
            cause = f"{caller} has less than write access to {action.target}"
            raise denied(cause, "set the rule's `access` to write")

        sure_levels: list[int] = []
        possible_levels: list[int] = []
        patterns: list[str] = []
        unscoped = False
        for rule in rules:
            own = patterns_for(action.kind, rule)
            if own is None:
                unscoped = True
                sure_levels.append(rule.access)
                continue
            patterns += own
            scope = Scope(own, "")
            if scope.may_admit(action):
                sure = scope.admits_on_any_backend(action)
                (sure_levels if sure else possible_levels).append(rule.access)
        scope = Scope(tuple(dict.fromkeys(patterns)), "the ACL")
        if not (sure_levels or possible_levels):
            raise scope.refusal(action)
        # A rule for one backend must not raise the level that another backend is told.
        level = max(sure_levels) if sure_levels else min(possible_levels)
        return level, None if unscoped else scope

    def may_reach_some(self, caller: Topic, service: Topic) -> bool:
        return any(to.may_match_below(f"{service}::") for to, _ in self._rules_from(caller))

    def has_capability(self, caller: Topic, capability: str) -> bool:
        """A capability is given only by name, never by a pattern."""
        rules = self._rules_from(caller)
        return any(r.to == capability and r.access >= ACCESS_LEVELS["read"] for _, r in rules)


def no_rule(caller: Topic, target: str) -> Refused:
    remedy = "add a rule with this `from` and `to` under `acl` in the gateway's file"
    return denied(f"no ACL rule lets {caller} reach {target}", remedy)
