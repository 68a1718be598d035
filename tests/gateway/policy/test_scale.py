"""A decision costs the same however long the ACL is, and no cache outlives its truth."""

import random
from datetime import UTC, datetime

import pytest
import trio

from tests.gateway.policy.asking import APP, NOW, PG, on_behalf, principal, tunnel, verdict
from tests.gateway.rig import KEYS, Reason, establish
from tunnelplane.config.access import AclRule
from tunnelplane.config.gateway import GatewayConfig
from tunnelplane.gateway import slices
from tunnelplane.gateway.balancing.instances import Instances
from tunnelplane.gateway.policy import Policy
from tunnelplane.gateway.policy.acl import Acl
from tunnelplane.gateway.policy.patterns import PatternIndex, TopicPattern
from tunnelplane.wire.globs import topic_matches


def count_calls(monkeypatch, owner, name):
    calls, original = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *given: calls.append(given) or original(*given))
    return calls


def test_the_index_finds_exactly_the_patterns_that_match():
    chance = random.Random(1)
    parts = ["a", "b", "ab", "*", "a*", "*b", "?", "[ab]", "\\a"]
    for _ in range(60):
        texts = {"::".join(["sv", *chance.choices(parts, k=chance.randint(1, 2))]) for _ in parts}
        index = PatternIndex({text: text for text in texts})
        for name in parts[:3]:
            for topic in (f"sv::{name}::{instance}" for instance in parts[:3]):
                expected = sorted(text for text in texts if topic_matches(text, topic))
                assert sorted(index.find(topic)) == expected
                assert index.may_match_below(f"sv::{name}") or not expected


@pytest.mark.parametrize(
    "source, target", [("ag::*", "sv::s{}::*"), ("ag::w{}::*", "sv::*"), ("ag::*::a{}::*", "sv::*")]
)
def test_a_decision_tries_only_a_few_of_many_rules(monkeypatch, source, target):
    rules = tuple(AclRule(from_=source.format(n), to=target.format(n)) for n in range(2000))
    policy = Policy(GatewayConfig(acl=rules))
    tried = count_calls(monkeypatch, TopicPattern, "matches")
    assert verdict(policy, tunnel(target="sv::s7::1"), "ag::w7::a7::1") == "allowed"
    assert len(tried) <= 2


def test_a_repeated_open_is_decided_once_whether_allowed_or_denied(make_policy, monkeypatch):
    policy = make_policy(acl=[{"from": APP, "to": PG, "tunnel_target": ["*::tcp db"]}])
    decided = count_calls(monkeypatch, Acl, "decide")
    for _ in range(3):
        assert verdict(policy, tunnel("db")) == "allowed"
        assert "scope_denied" in verdict(policy, tunnel("cache"))
        assert "scope_denied" in verdict(policy, tunnel("db", protocol="UDP"))
        assert "no ACL rule" in verdict(policy, tunnel("db"), "ag::prod::app::2")
    assert len(decided) == 4


def test_a_cached_decision_ends_with_its_grant_and_serves_no_other_subject(make_policy):
    expiry = datetime.fromtimestamp(NOW + 10, UTC).isoformat()
    subject = {"type": "user", "id": "u42"}
    grant = {"id": "g1", "delegate": APP, "subject": subject, "expires_at": expiry}
    policy = make_policy(acl=[{"from": "*", "to": "*"}], grants=[grant])
    action = tunnel(authorization=on_behalf())
    assert verdict(policy, action) == "allowed"
    assert "another subject" in verdict(policy, tunnel(authorization=on_behalf(subject="user:u1")))
    assert "has expired" in verdict(policy, action, now=NOW + 10)


def test_many_instances_are_sorted_out_once_for_all_callers_with_the_same_rules(
    make_policy, monkeypatch
):
    rules = [
        {"from": "ag::*", "to": f"sv::pg::{n}", "tunnel_target": [f"*::tcp {n}"]} for n in "12"
    ]
    policy = make_policy(acl=rules)
    instances = Instances({f"sv::pg::{n}": None for n in range(1000)})
    assert list(policy.narrow(principal(), tunnel("1"), instances)) == ["sv::pg::1"]
    tried = count_calls(monkeypatch, TopicPattern, "matches")
    assert list(policy.narrow(principal("ag::b::b::b"), tunnel("2"), instances)) == ["sv::pg::2"]
    assert len(tried) == 1


async def test_an_open_finds_the_allowed_instance_as_instances_and_rules_change(rig):
    node = await rig.start(acl=[{"from": "ag::*", "to": "sv::pg::3"}])
    caller, first, _ = [await node.connect(topic) for topic in (APP, PG, "sv::pg::2")]
    caller.open()
    await caller.expect_close(Reason.ERROR, "no ACL rule")
    await establish(caller, await node.connect("sv::pg::3"))
    await node.reload(acl=[{"from": "ag::*", "to": PG}])
    await caller.expect_close(Reason.ERROR, "no ACL rule")
    await establish(caller, first)


async def test_other_tasks_run_while_a_reload_rechecks_and_none_is_missed(node, monkeypatch):
    monkeypatch.setattr(slices, "SLICE_SECONDS", 0)
    for number in range(5):
        await node.connect(f"ag::prod::app::{number}")
    async with trio.open_nursery() as nursery:
        nursery.start_soon(lambda: node.reload(keys=KEYS[1:]))
        while len(node.gateway.sessions) == 5:
            await trio.lowlevel.checkpoint()
        left = len(node.gateway.sessions)
        nursery.cancel_scope.cancel()
    assert left and not len(node.gateway.sessions)
