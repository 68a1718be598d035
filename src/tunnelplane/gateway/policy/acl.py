"""The ACL: rules add up, and what none allows is denied."""

from collections.abc import Iterable
from itertools import chain
from typing import Final

from tunnelplane.config.access import ACCESS_LEVELS, AclRule
from tunnelplane.gateway.balancing.instances import Instances
from tunnelplane.gateway.policy.actions import Action
from tunnelplane.gateway.policy.cache import Cache
from tunnelplane.gateway.policy.patterns import PatternIndex
from tunnelplane.gateway.policy.refusals import Refused, denied
from tunnelplane.gateway.policy.scopes import Scope, patterns_for
from tunnelplane.wire.topics import Topic

SEND_LEVEL = ACCESS_LEVELS["write"]

# Above the default limit on connections, so that a caller's rules are sought once.
_CACHED_CALLERS: Final = 16_384
# In instances. An entry's key, with its hint, counts as several more.
_CACHED_INSTANCES: Final = 100_000
_BYTES_PER_INSTANCE: Final = 128
_KEY_WEIGHT: Final = 100

# Rules by their place in the file, which is also the order of a scope's patterns.
_Numbers = tuple[int, ...]
_Targets = PatternIndex[list[int]]


class Acl:
    """The rules of one config, indexed by their `from` and then by their `to`."""

    def __init__(self, rules: Iterable[AclRule]) -> None:
        self._rules = tuple(rules)
        numbers: dict[str, dict[str, list[int]]] = {}
        for number, rule in enumerate(self._rules):
            numbers.setdefault(rule.from_, {}).setdefault(rule.to, []).append(number)
        self._index = PatternIndex({text: PatternIndex(to) for text, to in numbers.items()})
        self._by_caller = Cache[tuple[_Targets, ...]](_CACHED_CALLERS)
        self._groups = Cache[dict[_Numbers, list[str]]](_CACHED_INSTANCES)
        self._narrowed = Cache[Instances](_CACHED_INSTANCES)

    def _targets_of(self, caller: Topic) -> tuple[_Targets, ...]:
        if (found := self._by_caller.get(text := str(caller))) is None:
            found = self._by_caller.put(text, tuple(self._index.find(text)))
        return found

    def _matching(self, caller: Topic, target: str) -> _Numbers:
        found = (numbers for index in self._targets_of(caller) for numbers in index.find(target))
        return tuple(sorted(chain.from_iterable(found)))

    def narrow(self, caller: Topic, action: Action, instances: Instances) -> Instances:
        """Those of `instances` that the rules may allow."""
        # Callers to whom the same rules apply share an answer.
        rules_and_set = self._targets_of(caller), instances.version
        is_tunnel = action.kind == "tunnel"  # Paths are long, and seldom repeat.
        key = rules_and_set, action.wanted, is_tunnel and (action.verb, action.name, action.resumes)
        if (narrowed := self._narrowed.get(key)) is not None:
            return narrowed
        if (groups := self._groups.get(rules_and_set)) is None:
            groups = {}
            for instance in instances:
                if numbers := self._matching(caller, instance):
                    groups.setdefault(numbers, []).append(instance)
            weight = sum(len(numbers) + len(group) for numbers, group in groups.items())
            self._groups.put(rules_and_set, groups, _KEY_WEIGHT + weight)
        allowed: list[str] = []
        for numbers, group in groups.items():
            try:
                if is_tunnel:
                    self._decide(caller, numbers, action)
            except Refused:
                continue
            allowed += group
        if len(allowed) == len(instances):
            return self._narrowed.put(key, instances, _KEY_WEIGHT)
        narrowed = Instances({topic: instances[topic] for topic in allowed})
        # It keeps their catalogs, even once the instances have left.
        kept = sum(catalog.memory_bytes for catalog in set(narrowed.values()) if catalog)
        weight = _KEY_WEIGHT + len(allowed) + kept // _BYTES_PER_INSTANCE
        return self._narrowed.put(key, narrowed, weight)

    def decide(self, caller: Topic, target: str, action: Action) -> tuple[int, Scope | None]:
        """The caller's access level, and the scope that is left to check. Raises Refused."""
        return self._decide(caller, self._matching(caller, target), action)

    def _decide(self, caller: Topic, numbers: _Numbers, action: Action) -> tuple[int, Scope | None]:
        matching = [self._rules[number] for number in numbers]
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
        return any(index.may_match_below(str(service)) for index in self._targets_of(caller))

    def has_capability(self, caller: Topic, capability: str) -> bool:
        """A capability is given only by name, never by a pattern."""
        rules = (self._rules[number] for number in self._matching(caller, capability))
        return any(r.to == capability and r.access >= ACCESS_LEVELS["read"] for r in rules)


def no_rule(caller: Topic, target: str) -> Refused:
    remedy = "add a rule with this `from` and `to` under `acl` in the gateway's file"
    return denied(f"no ACL rule lets {caller} reach {target}", remedy)
