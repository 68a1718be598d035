"""Slots, order, failures, mutations, metadata and denials."""

import json
import sys
import threading

import pytest
import trio
import trio.testing

from testbed.processes import json_lines
from tests.middleware.rig import HOST, entry, open_rig, plugin, send_through
from tunnelplane.config.errors import ConfigError
from tunnelplane.config.middleware import MiddlewareSettings
from tunnelplane.middleware import Deny, Finding, Result, Rewrite, chain_run

pytestmark = pytest.mark.usefixtures("clock")

TERMINAL = {"slot": "terminal"}


def answering(result, name="one", **settings):
    return plugin(lambda exchange: result, name, **settings)


def noting(seen, name, slot="on_request", result=None, **settings):
    return plugin(lambda exchange: seen.append(name) or result, name, {"slot": slot}, **settings)


async def until(condition):
    while not condition():
        await trio.lowlevel.checkpoint()


async def test_slots_run_in_order_and_responses_in_reverse(clock):
    seen = []
    await send_through(
        *(noting(seen, name, "terminal") for name in ("t1", "t2")),
        *(noting(seen, name, "on_response") for name in ("r1", "r2")),
        noting(seen, "late", order=1),
        *(noting(seen, name) for name in ("b", "a")),
        noting(seen, "early", order=-1),
        noting(seen, "elsewhere", include=("*.example.org",)),
        noting(seen, "excluded", exclude=(HOST,)),
    )
    assert seen == ["early", "b", "a", "late", "r2", "r1", "t1", "t2"]


async def test_a_denial_ends_the_slot_and_terminal_stages_still_run(clock):
    seen, ended = [], []
    sent = await send_through(
        answering(Result(deny=Deny("quota.spent", "no more", 429, {"plan": "free"}))),
        noting(seen, "next"),
        noting(seen, "response", "on_response"),
        plugin(ended.append, "last", TERMINAL),
    )
    assert sent.denial == {
        "error": "middleware_denied",
        "code": "quota.spent",
        "message": "no more",
        "details": {"plan": "free"},
        "middleware": "one",
    }
    assert (seen, ended[0].status, ended[0].error) == ([], 429, "middleware_denied")


@pytest.mark.parametrize(
    ("asked", "given"), [(400, 400), (499, 499), (401, 403), (200, 403), (500, 403)]
)
async def test_a_denial_s_status_is_a_client_error(clock, asked, given):
    assert (await send_through(answering(Result(deny=Deny(status=asked))))).status == given


async def test_a_denial_is_redacted_and_then_cut(clock):
    details = [(f"{number}" + "k" * 99, "é" * 300) for number in range(20)]
    deny = Deny("Bad Code", "x" * 245 + " AKIA" + "A" * 16, details=details)
    denial = (await send_through(answering(Result(deny=deny)))).denial
    assert (denial["code"], denial["message"][-11:]) == ("middleware.error", " [REDACTED:")
    assert [(len(k), len(v.encode())) for k, v in denial["details"].items()] == [(64, 256)] * 8


@pytest.mark.parametrize("slot", ["on_response", "terminal"])
@pytest.mark.parametrize("result", [Result(deny=Deny()), "nonsense"])
async def test_an_observer_cannot_block(clock, slot, result):
    seen = []
    sent = await send_through(noting(seen, "a", slot, result), noting(seen, "b", "terminal"))
    assert (sent.status, seen) == (200, ["a", "b"])


GOOD = {"set_headers": {"X-Half": "applied"}, "metadata": {"a.b": "c"}}
NONSENSE = [
    "allow",
    Result(deny=True),
    Result(deny=Deny(message=None)),
    Result(**GOOD, remove_headers="X-One"),
    Result(**GOOD, add_headers={"X-A": 1}),
    Result(**GOOD, add_headers={"X A": "1"}),
    Result(**GOOD, add_headers={"X-A": "1\r\nX-B: 2"}),
    Result(**GOOD, add_headers={"X-A": "\x7f"}),
    Result(**GOOD, add_headers={"X-A": "\ud800"}),
    Result(**GOOD, add_headers=[("X-A", "1")] * 64),
    Result(**GOOD, add_headers={"X-A": "a" * 32768}),
    Result(**GOOD, body="text"),
    Result(**GOOD, body=b"it never read one"),
    Result(**GOOD, findings=[Finding("a")] * 33),
    Result(**GOOD, findings=[Finding("free text")]),
    Result(**GOOD, findings=[Finding("a", -1)]),
    Result(**GOOD, rewrite=Rewrite(host="a/b")),
    Result(**GOOD, rewrite=Rewrite(scheme="ftp")),
    Result(**GOOD, rewrite=Rewrite(path="v2")),
    Result(**GOOD, rewrite=Rewrite(auth_header=("Transfer-Encoding", "chunked"))),
    *(
        Result(**GOOD, remove_headers=[name])
        for name in [
            "Authorization",
            "cookie",
            "Host",
            "content_length",
            "TE",
            "X-Amz-A",
            "X-Listed",
        ]
    ),
    Result(**GOOD, add_headers={"x-openshell-credential-a": "1"}),
]


@pytest.mark.parametrize("result", NONSENSE, ids=range(len(NONSENSE)))
async def test_nonsense_follows_on_error_with_nothing_applied(clock, result):
    ended, request = [], {"headers": {"X-One": "1"}, "received": {"Connection": "X-Listed"}}
    declares = {"metadata_keys": ["a.b"]}
    sent = await send_through(answering(result, declares=declares), **request)
    assert (sent.status, sent.denial["error"]) == (403, "middleware_failed")
    lenient = answering(result, declares=declares, on_error="fail_open")
    sent = await send_through(lenient, plugin(ended.append, "last", TERMINAL), **request)
    assert (dict(sent.headers), sent.route) == ({"x-one": "1"}, None)
    assert ended[0].metadata == (("mw.one.error_kind", "invoke_error"),)


@pytest.mark.parametrize("error", [ValueError, SystemExit, KeyboardInterrupt])
async def test_an_exception_is_logged_with_its_stack_and_without_its_text(clock, caplog, error):
    def dive(depth):
        if depth:
            dive(depth - 1)
        raise error("hunter2")

    sent = await send_through(plugin(lambda exchange: dive(200)))
    assert sent.denial["code"] == "middleware.panic"
    logged = caplog.records[-1].msg.fields
    assert (logged["exception"], len(logged["stack"])) == (error.__name__, 4096)
    assert "hunter2" not in caplog.text + json.dumps(sent.denial)


@pytest.mark.parametrize(("timeout", "seconds"), [(None, 0.5), (0.001, 0.01), (60, 5)])
async def test_a_hung_plugin_times_out_and_holds_up_nobody(clock, timeout, seconds):
    entered, release, results = threading.Event(), threading.Event(), []

    def handle(exchange):
        if exchange.path == "/hang":
            entered.set()
            release.wait(30)

    async def hang():
        results.append(await rig.send(b"body", path="/hang"))

    hanging = plugin(handle, declares={"body": "whole"}, timeout=timeout)
    async with open_rig(hanging) as rig, trio.open_nursery() as nursery:
        nursery.start_soon(hang)
        await until(entered.is_set)
        clock.jump(seconds * 0.99)
        assert ((await rig.send()).status, results) == (200, [])
        clock.jump(seconds * 0.02)
    release.set()
    assert results[0].denial["code"] == "middleware.timeout"


async def test_a_chain_has_thirty_seconds_in_all(clock):
    entered, release = [], threading.Event()

    def hang(exchange):
        entered.append(exchange)
        release.wait(30)

    stages = [plugin(hang, f"s{n}", timeout=5, on_error="fail_open") for n in range(8)]
    async with open_rig(*stages) as rig, trio.open_nursery() as nursery:
        nursery.start_soon(rig.send)
        for number in range(6):
            await until(lambda number=number: len(entered) > number)
            clock.jump(5)
    release.set()
    assert (len(entered), rig.counts.errors["s7", "timeout"]) == (6, 1)


async def test_later_stages_see_changes_and_guarded_headers_stay(clock):
    seen = []
    guarded = ("X-Forwarded-For", "x_real_ip", "Via", "X-Auth-User-ID", "X-Aether-Caller-Topic")
    result = Result(
        remove_headers=["x-gone", "X-Request-ID"],
        set_headers={"X-Set": "new"} | dict.fromkeys(guarded, "forged"),
        add_headers={"X-Add": "2\t3"},
    )
    headers = [("X-Gone", 1), ("x-set", 1), ("X-SET", 2), ("X-Add", 1), ("X-Request-Id", 7)]
    async with open_rig(answering(result), plugin(seen.append, "next")) as rig:
        sent = await rig.send(headers=headers)
    expected = {"x-set": "new", "x-add": "1, 2\t3", "x-request-id": "7"}
    assert dict(sent.headers) == dict(seen[0].headers) == expected
    assert {rule: count for (_, rule), count in rig.counts.blocked_headers.items()} == {
        **dict.fromkeys(("x-request-id", "x-forwarded-*", "x-real-ip", "via"), 1),
        "identity": 2,
    }


async def test_changes_need_the_plugin_s_word_and_the_entry_s_leave(clock):
    result = Result(set_headers={"X-A": "1"})
    assert not (await send_through(answering(result, can_mutate=False))).headers
    assert (await send_through(answering(result, declares={"mutates": False}))).status == 403


@pytest.mark.parametrize(
    ("path", "target"), [("/v1/x?a=1", "/v2/x?a=1"), ("/v1", "/v2/"), ("/v10/x", "/v2/v10/x")]
)
async def test_the_last_rewrite_wins_and_may_change_protected_headers(clock, path, target):
    last = Rewrite(
        path="/v2/",
        strip_path_prefix="/v1",
        auth_header=("Authorization", "Bearer ours"),
        strip_headers=["cookie"],
    )
    sent = await send_through(
        answering(Result(rewrite=Rewrite(host="first.example.com"))),
        answering(Result(rewrite=last), "two"),
        path=path,
        headers={"Cookie": "a", "authorization": "theirs"},
    )
    assert (sent.target, sent.route.authority) == (target, "")
    assert dict(sent.headers) == {"authorization": "Bearer ours"}


async def test_metadata_is_screened_redacted_and_capped(clock):
    ended, big = [], [("a.big", "x" * 4000)] * 5
    pairs = [
        *[("a." + "k" * 95, ""), ("Nodots", ""), ("a.other", ""), ("a.b", "é" * 2049)],
        *[("a.b", "1"), ("a.b", "AKIA" + "A" * 16), *big],
    ]
    declares = {"metadata_keys": ("a.b", "a.big")}
    async with open_rig(
        answering(Result(metadata=pairs), declares=declares),
        *(answering(Result(metadata=big[:4]), name, declares=declares) for name in ("two", "3")),
        plugin(ended.append, "last", TERMINAL),
    ) as rig:
        await rig.send()
    assert ended[0].metadata == (("a.b", "1"), ("a.b", "[REDACTED:aws_key]"), *big[:1] * 8)
    reasons = ["key_too_long", "bad_key", "not_allowlisted", "value_too_long", "middleware_cap"]
    expected = {("one", reason): 1 for reason in reasons} | {("3", "request_cap"): 4}
    assert rig.counts.rejected_metadata == expected


async def test_past_the_limit_on_observers_only_those_that_never_wait_run(
    clock, monkeypatch, caplog
):
    monkeypatch.setattr(chain_run, "MAX_OBSERVING", 0)
    caplog.set_level("INFO", "tunnelplane")
    seen = []
    await send_through(noting(seen, "a", "terminal"), entry("tunnelplane/access-log", "log"))
    assert (seen, caplog.records[-1].msg.fields["status"]) == ([], 200)


def closing(closed, name):
    declares = {"close": lambda self: closed.append(name), "slot": "terminal"}
    return plugin(lambda exchange: closed.append(f"{name} ran"), declares=declares)


async def test_a_request_finishes_on_its_old_chain_which_then_closes(clock):
    closed = []
    async with open_rig(closing(closed, "old")) as rig:
        under_way = rig.begin()
        await rig.middlewares.load([closing(closed, "new")], MiddlewareSettings())
        await rig.send()
        under_way.finish("")
        await until(lambda: "old" in closed)
    assert closed == ["new ran", "old ran", "old", "new"]


async def test_an_old_chain_waits_for_its_last_request_however_long(clock):
    closed = []
    async with open_rig(closing(closed, "old")) as rig:
        under_way = rig.begin()
        await rig.middlewares.load([], MiddlewareSettings())
        await trio.testing.wait_all_tasks_blocked()
        clock.jump(3600)
        await trio.testing.wait_all_tasks_blocked()
        under_way.finish("")
        await until(lambda: "old" in closed)
    assert closed == ["old ran", "old"]


async def test_a_failed_load_closes_what_it_made_and_keeps_the_old_table(clock):
    closed = []
    async with open_rig(answering(Result(deny=Deny()))) as rig:
        with pytest.raises(ConfigError):
            await rig.middlewares.load([closing(closed, "new"), entry("no")], MiddlewareSettings())
        assert ((await rig.send()).status, closed) == (403, ["new"])


async def test_a_plugin_is_found_by_its_entry_point(clock, tmp_path, monkeypatch):
    target = answering(Result(deny=Deny("found"))).middleware
    (info := tmp_path / "guard-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: guard\nVersion: 1\n")
    (info / "entry_points.txt").write_text(f"[tunnelplane.middleware]\nacme-guard = {target}\n")
    monkeypatch.setattr(sys, "path", [str(tmp_path), *sys.path])
    assert (await send_through(entry("acme-guard"))).denial["code"] == "found"


async def test_events_name_each_invocation_finding_and_change(clock, tmp_path):
    async with open_rig(
        entry("openshell/regex", "redact", on_error="fail_open"),
        answering("nonsense", include=(HOST,)),
        events_path=tmp_path / "events",
    ) as rig:
        await rig.send(b"sk-" + b"a" * 20, path="/AKIA" + "A" * 16 + "?key=hunter2")
        await rig.send(b"x" * 300_000, host="other")
        assert rig.middlewares.check_tunnel("api", "other", "ag::a::b::c") is None
        assert "middleware one" in rig.middlewares.check_tunnel("api", HOST, "ag::a::b::c").cause
    text = (tmp_path / "events").read_text()
    events = json_lines(text)
    assert [(event["type_uid"], event["severity"], event["message"]) for event in events] == [
        (501901, "Informational", "middleware loaded"),
        (400206, "Informational", "middleware redact: allow"),
        (200401, "Medium", "regex.openai"),
        (400206, "Medium", "middleware one: deny"),
        (200401, "High", "openshell.middleware.failure"),
        (400206, "Medium", "middleware redact: passthrough"),
        (200401, "Medium", "openshell.middleware.body_unavailable"),
        (200401, "Medium", "openshell.middleware.traffic_uninspectable"),
        (200401, "High", "openshell.middleware.traffic_uninspectable"),
    ]
    assert events[1]["unmapped"]["transformed"] and events[3]["unmapped"]["failed"]
    assert not any(secret in text for secret in ("sk-a", "AKIA", "hunter2"))
