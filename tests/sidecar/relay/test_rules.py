import pytest

from tunnelplane.config.relay import Relay, TargetTopicClamp
from tunnelplane.sidecar.relay.rules import DEPTH_MEMORY_SECONDS, ChainDepth, RelayError, Rules


@pytest.mark.parametrize(
    ("mode", "allowed", "target", "result"),
    [
        ("reject", (), "sv::api", None),
        ("reject", ("*",), "sv::a/b", "sv::a/b"),
        ("reject", ("*",), "", None),
        ("reject", ("sv::api",), "sv::api::1", None),
        ("reject", ("sv::api::*",), "sv::api::1", "sv::api::1"),
        ("reject", ("sv::api::*",), "sv::api", None),
        ("reject", ("sv::a.*",), "sv::a.b/c", "sv::a.b/c"),
        ("reject", ("sv::a.*",), "sv::ab", None),
        ("rewrite_first_match", ("sv::x*", "sv::api", "sv::db"), "sv::db", "sv::db"),
        ("rewrite_first_match", ("sv::x*", "sv::api", "sv::db"), "sv::other", "sv::api"),
        ("rewrite_first_match", ("sv::x*",), "sv::other", None),
    ],
)
def test_the_clamp_keeps_replaces_or_refuses_a_target(mode, allowed, target, result):
    rules = Rules(Relay(target_topic_clamp=TargetTopicClamp(mode=mode, allowed_targets=allowed)))
    if result:
        assert rules.clamp(target) == result
    else:
        with pytest.raises(RelayError, match="RELAY_TARGET_DENIED"):
            rules.clamp(target)


def test_a_call_is_deeper_than_what_may_have_caused_it():
    depth = ChainDepth()
    assert (depth.for_opening(0, 0), depth.for_opening(3, 0)) == (1, 3)
    depth.observe(5, 0)
    depth.observe(2, 10)
    assert (depth.for_opening(0, 10), depth.for_opening(7, 10)) == (6, 7)
    assert depth.for_opening(0, DEPTH_MEMORY_SECONDS) == 3
    depth.observe(2**32 - 1, 100)
    assert depth.for_opening(0, 100) == 256
