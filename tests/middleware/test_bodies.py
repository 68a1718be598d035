"""What a stage is shown of a body, what goes on, and what that may cost."""

import gzip
import zlib

import pytest
import trio
import trio.testing

from tests.middleware.rig import Stream, entry, fields, open_rig, plugin, read_all, send_through
from tunnelplane.middleware import Result, capacity
from tunnelplane.wire.http.errors import ProxyError
from tunnelplane.wire.http.messages import ResponseHead
from tunnelplane.wire.limits import MIB

TEXT = bytes(range(250)) * 20


def reader(seen, mode, limit, name="one", result=None, declares=None, **settings):
    declares = {"body": mode, "max_body_bytes": limit} | (declares or {})
    return plugin(lambda exchange: seen.append(exchange) or result, name, declares, **settings)


def sized(data, **headers):
    return {"body": Stream(data), "headers": {"Content-Length": len(data)} | headers}


async def test_a_body_that_no_stage_reads_is_not_touched(clock):
    async with open_rig(plugin(lambda exchange: None)) as rig:
        chain_run = rig.begin(body := Stream(TEXT, stall=True))
        assert ((await chain_run.inspect(body)).body, body.rest) == (body, TEXT)
        chain_run.finish("")
    assert rig.counts.bypasses == {("api", "no_capture_config"): 1}


@pytest.mark.parametrize("limit", [1, 999, 1000, 4999, 5000, 5001])
async def test_a_prefix_is_shown_and_all_of_the_body_goes_on(clock, limit):
    seen = []
    sent = await send_through(reader(seen, "prefix", limit), body=Stream(TEXT))
    assert (seen[0].body, seen[0].truncated, sent.body) == (TEXT[:limit], limit < 5000, TEXT)


@pytest.mark.parametrize(
    ("reason", "declares", "received"),
    [
        ("content_length_over_cap", {"max_body_bytes": 4999}, None),
        ("cap_zero", {"max_body_bytes": 0}, None),
        ("content_type_not_allowed", {"content_types": ["application/json", "image/*"]}, None),
        ("content_type_not_allowed", {"content_types": []}, None),
        ("upgrade_header", {}, {"Upgrade": "h2c"}),
        ("connection_upgrade", {}, {"Connection": "close, Upgrade"}),
        ("", {"content_types": ["Text/*"]}, None),
    ],
)
async def test_a_prefix_is_bypassed_with_a_reason(clock, reason, declares, received):
    seen, request = [], sized(TEXT, **{"Content-Type": "TEXT/plain; charset=x"})
    async with open_rig(reader(seen, "prefix", MIB, declares=declares)) as rig:
        assert (await rig.send(**request, received=received)).body == TEXT
    assert (seen[0].bypass, seen[0].body) == (reason, None if reason else TEXT)
    assert rig.counts.bypasses["api", reason] == bool(reason)


async def test_an_upgrade_header_does_not_hide_a_whole_body(clock):
    seen = []
    await send_through(reader(seen, "whole", MIB), body=TEXT, received={"Upgrade": "h2c"})
    assert seen[0].body == TEXT


async def test_a_body_over_one_stage_s_limit_fails_that_stage_alone(clock):
    small, large = [], []
    stages = reader(small, "whole", 4999, on_error="fail_open"), reader(large, "whole", 5000, "b")
    for request in (sized(TEXT), {"body": Stream(TEXT)}, {"body": TEXT}):
        assert (await send_through(*stages, **request)).body == large.pop().body == TEXT
    assert (await send_through(stages[0], **sized(TEXT))).body == TEXT
    denial = (await send_through(reader(small, "whole", 4999), **sized(TEXT))).denial
    assert (small, denial["code"]) == ([], "middleware.body_unavailable")


async def test_a_chunked_body_past_the_buffer_is_denied_even_under_fail_open(clock):
    lenient = reader([], "whole", 4999, on_error="fail_open")
    assert (await send_through(lenient, body=Stream(TEXT))).status == 403


@pytest.mark.parametrize("length", [4999, 5001])
async def test_a_body_must_have_its_stated_length(clock, length):
    async with open_rig(reader([], "whole", MIB)) as rig:
        with pytest.raises(ProxyError, match="Content-Length"):
            await rig.send(Stream(TEXT), {"Content-Length": length})


async def test_a_replacement_gets_its_own_length_and_later_stages_see_it(clock):
    seen, new = [], b"n" * 300_000
    sent = await send_through(
        reader([], "whole", MIB, result=Result(body=new)),
        reader(seen, "whole", MIB, "two"),
        body=Stream(gzip.compress(TEXT)),
        headers={"Content-Encoding": "gzip", "Expect": "100-continue", "Content-MD5": "x"},
    )
    assert (sent.body, seen[0].body) == (new, new)
    assert dict(sent.headers) == {"content-length": "300000"}


@pytest.mark.parametrize(("mode", "limit", "size"), [("prefix", 4999, 1), ("whole", 5000, 5001)])
async def test_a_replacement_of_a_part_or_past_the_limit_fails(clock, mode, limit, size):
    result = Result(body=b"n" * size, set_headers={"X-Half": "1"})
    stage = reader([], mode, limit, result=result, on_error="fail_open")
    sent = await send_through(stage, body=Stream(TEXT))
    assert (sent.body, "x-half" in sent.headers) == (TEXT, False)


@pytest.mark.parametrize("mode", ["prefix", "whole"])
@pytest.mark.parametrize(
    ("coding", "data"),
    [
        ("GZIP", gzip.compress(TEXT)),
        ("x-gzip", gzip.compress(TEXT[:9]) + gzip.compress(TEXT[9:])),
        ("deflate", zlib.compress(TEXT)),
        ("deflate", zlib.compress(TEXT, wbits=-15)),
        ("deflate, identity, gzip", gzip.compress(zlib.compress(TEXT))),
    ],
    ids=["gzip", "members", "zlib", "raw", "two"],
)
async def test_a_compressed_body_is_shown_decoded_and_goes_on_as_it_came(clock, mode, coding, data):
    seen, request = [], sized(data, **{"Content-Encoding": coding})
    sent = await send_through(reader(seen, mode, len(TEXT)), **request)
    assert (seen[0].body, seen[0].truncated, sent.body) == (TEXT, False, data)


@pytest.mark.parametrize("mode", ["prefix", "whole"])
@pytest.mark.parametrize(
    ("coding", "data"),
    [
        ("br", TEXT),
        ("gzip", TEXT),
        ("gzip", gzip.compress(TEXT)[:-1]),
        ("gzip", gzip.compress(b"") + b"hidden"),
        ("gzip", gzip.compress(b"") * 65),
        ("deflate", zlib.compress(b"") + b"hidden"),
        ("gzip,gzip,gzip", gzip.compress(gzip.compress(gzip.compress(TEXT)))),
    ],
    ids=["unknown", "plain", "cut", "trailing", "members", "trailing zlib", "three"],
)
async def test_a_body_that_cannot_be_decoded_fails_the_stage(clock, mode, coding, data):
    sent = await send_through(reader([], mode, MIB), **sized(data, **{"Content-Encoding": coding}))
    assert sent.denial["code"] == "middleware.body_unavailable"


async def test_decoding_stops_at_the_limit(clock):
    seen, bomb = (
        [],
        {"body": gzip.compress(bytes(4 * MIB)), "headers": {"Content-Encoding": "gzip"}},
    )
    assert (await send_through(reader([], "whole", MIB), **bomb)).status == 403
    await send_through(reader(seen, "prefix", 2000), **bomb)
    assert (seen[0].body, seen[0].truncated) == (bytes(2000), True)


async def test_captures_reserve_what_has_arrived_and_nobody_waits_for_the_budget(
    clock, monkeypatch
):
    monkeypatch.setattr(capacity, "BUDGET_BYTES", 32)
    seen = []
    async with (
        open_rig(
            reader(seen, "prefix", 8 * MIB, include=("a",)),
            reader([], "whole", 1, "b", include=("b",)),
        ) as rig,
        trio.open_nursery() as nursery,
    ):
        for _ in range(32):
            nursery.start_soon(lambda: rig.send(Stream(b"x", stall=True), host="a"))
        await trio.testing.wait_all_tasks_blocked()
        assert rig.shared.budget.used == 32
        assert (await rig.send(Stream(TEXT), host="a")).body == TEXT
        assert seen[0].bypass == "capture_budget_exhausted"
        assert (await rig.send(b"x", {"Content-Encoding": "gzip"}, host="a")).status == 503
        assert (await rig.send(b"x", host="b")).status == 503
        nursery.cancel_scope.cancel()


async def test_a_request_keeps_only_what_it_has_yet_to_send(clock):
    async with open_rig(reader([], "prefix", 2000)) as rig:
        chain_run = rig.begin(body := Stream(TEXT))
        verdict = await chain_run.inspect(body)
        assert rig.shared.budget.used == 2000
        assert (await read_all(verdict.body), rig.shared.budget.used) == (TEXT, 0)
        chain_run.finish("")


async def test_a_body_that_arrives_too_late_for_its_stage_goes_on_whole(clock):
    async with open_rig(reader([], "whole", MIB, on_error="fail_open")) as rig:
        body = Stream(TEXT[:1000], stall=True)
        chain_run = rig.begin(body, {"Content-Length": len(TEXT)})
        clock.autojump_threshold = 0
        verdict = await chain_run.inspect(body)
        body.rest = TEXT[1000:]
        assert b"".join([await verdict.body.receive() for _ in range(5)]) == TEXT
        chain_run.finish("")


async def test_32_run_64_wait_and_the_rest_get_503(clock):
    statuses = []

    async def send():
        statuses.append((await rig.send(Stream(b"x", stall=True))).status)

    async with open_rig(entry("openshell/regex")) as rig, trio.open_nursery() as nursery:
        for _ in range(100):
            nursery.start_soon(send)
        await trio.testing.wait_all_tasks_blocked()
        admission = rig.shared.admission
        assert (admission.running, admission.waiting, statuses) == (32, 64, [503] * 4)
        assert (await rig.send()).status == 200  # It has no body to hold.
        clock.jump(30)
    assert (statuses.count(403), statuses.count(503)) == (32, 68)


@pytest.mark.parametrize(
    ("mode", "limit", "shown"),
    [("prefix", 10, (TEXT[:10], True)), ("whole", 5000, (TEXT, False)), ("whole", 4999, None)],
    ids=["prefix", "whole", "too large"],
)
@pytest.mark.parametrize("zipped", [False, True])
async def test_a_response_is_copied_for_its_observers(clock, mode, limit, shown, zipped):
    seen, data = [], zlib.compress(TEXT, wbits=-15) if zipped else TEXT
    head = ResponseHead(201, fields({"Content-Encoding": "deflate"} if zipped else {}))
    observer = reader(seen, mode, limit, declares={"slot": "on_response"})
    await send_through(observer, response=(head, data[:7], data[7:]))
    if shown is None:
        assert seen == []
    else:
        assert (seen[0].status, seen[0].response_bytes) == (201, len(data))
        assert seen[0].truncated == shown[1] and shown[0].startswith(seen[0].body)
        assert seen[0].body == shown[0] or (zipped and mode == "prefix")
