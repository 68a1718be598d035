import errno
import json
import os
import random
from pathlib import Path

import pytest
import trio

from tests.gateway.policy.asking import (
    APP,
    PG,
    on_behalf,
    permit,
    principal,
    request,
    tunnel,
)
from tunnelplane import line_file, line_writer
from tunnelplane.config.errors import ConfigError
from tunnelplane.config.keys import new_key
from tunnelplane.gateway.audit import log as audit_module
from tunnelplane.gateway.audit.log import open_audit_log
from tunnelplane.gateway.policy import Refused
from tunnelplane.wire import closes

DENIED = closes.denied("no rule", "add one")


@pytest.fixture
def policy(make_policy):
    def grant(id, subject, **more):
        return {"id": id, "delegate": APP, "subject": {"type": "user", "id": subject}, **more}

    chain = [
        grant("top", "boss"),
        grant("mid", "m", parent="top"),
        grant("g1", "u42", parent="mid"),
    ]
    return make_policy(acl=[{"from": "*", "to": "*"}], grants=chain)


@pytest.fixture(autouse=True)
def every_write_is_quick(monkeypatch):
    monkeypatch.setattr(line_writer, "QUICK_SECONDS", 30)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "audit.jsonl"


class Disk:
    """Stands in for `os` in the audit log, to take only `room` more bytes, as a full disk does."""

    def __init__(self):
        self.room = float("inf")
        self.writes = 0

    def __getattr__(self, name):
        return getattr(os, name)

    def write(self, descriptor, data):
        self.writes += 1
        if not self.room:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        written = os.write(descriptor, data[: min(self.room, len(data))])
        self.room -= written
        return written


@pytest.fixture
def disk(monkeypatch):
    monkeypatch.setattr(line_file, "os", disk := Disk())
    return disk


def read(path):
    text = path.read_text("ascii")
    assert text.endswith("\n") or not text
    return [json.loads(line) for line in text.splitlines()]


def operations(path):
    return [record["operation"] for record in read(path)]


async def test_each_event_has_its_name(policy, path):
    async with open_audit_log(path, "gw") as audit:
        for action in (tunnel(), request(), tunnel(resume={})):
            audit.started(permit(policy, action))
            audit.closed(permit(policy, action), closes.NORMAL, 0, 0)
            audit.failed(principal(), action, DENIED)
    assert operations(path) == [
        *("tunnel_opened", "tunnel_closed", "tunnel_open_failed"),
        *("proxy_http_routed", "proxy_http_stream_closed", "proxy_http_failed"),
        *("tunnel_resumed", "tunnel_closed", "tunnel_resume_failed"),
    ]
    assert [record["success"] for record in read(path)] == [True, True, False] * 3
    assert path.stat().st_mode & 0o007 == 0


async def test_a_record_holds_the_lineage_and_the_byte_counts(policy, path):
    allowed = permit(policy, tunnel("db-1", authorization=on_behalf(), session_token="hush"))
    async with open_audit_log(path, "gw") as audit:
        audit.closed(allowed, closes.reset("it broke", "mend it"), 12, 2**40, backend="main")
    [record] = read(path)
    assert record.pop("timestamp").endswith("Z")
    assert record == json.loads(f"""{{
        "version": 1, "event_type": "message", "operation": "tunnel_closed", "gateway_id": "gw",
        "success": false, "error_message": "it broke", "session_id": "session-1", "key": "any",
        "workspace": "prod", "actor_type": "agent", "actor_id": "{APP}",
        "authority_mode": "on_behalf_of", "subject_type": "user", "subject_id": "u42",
        "root_subject_type": "user", "root_subject_id": "boss",
        "grant_id": "g1", "parent_grant_id": "mid", "root_grant_id": "top",
        "resource_type": "topic", "resource_id": "{PG}",
        "metadata": {{
            "from": "{APP}", "to": "{PG}", "tunnel_id": "t1", "protocol": "tcp",
            "remote_hint": "db-1", "backend": "main", "reason": "PEER_RESET", "detail": "it broke",
            "path_lost": false, "bytes_from_caller": 12, "bytes_to_caller": 1099511627776
        }}
    }}""")


async def test_a_callers_text_stays_text_and_secrets_stay_out(path):
    hint = 'x"}\n{"operation": "forged"}\u2028'
    key = new_key()
    async with open_audit_log(path, "gw") as audit:
        for action in (tunnel(hint), tunnel(key, target="x" * 10**6), request("/a?token=hush")):
            audit.failed(principal(), action, DENIED)
    assert read(path)[0]["metadata"]["remote_hint"] == hint
    assert len(read(path)) == 3
    assert key not in path.read_text()
    assert "hush" not in path.read_text()
    assert path.stat().st_size < 5000


async def test_a_text_that_looks_like_a_key_once_escaped_leaves_its_line_valid(path):
    hint = "\tpk_0123456789abcdef"
    async with open_audit_log(path, "gw") as audit:
        audit.failed(principal(), tunnel(hint), DENIED)
    assert read(path)[0]["metadata"]["remote_hint"] == hint


@pytest.mark.parametrize("character", ["\x01", "\U0001f600"])
async def test_escapes_cannot_make_a_record_large(path, character):
    text = character * 1024
    claim = on_behalf(text, f"{text}:{text}")
    action = request(text, text, text, backend_name=text, authorization=claim)
    async with open_audit_log(path, "gw") as audit:
        audit.failed(principal(), action, closes.denied(text, ""))
    assert len(read(path)) == 1 and path.stat().st_size < 11_000


async def test_an_open_is_written_at_once_and_the_rest_in_batches(
    policy, path, disk, autojump_clock
):
    allowed = permit(policy, tunnel())
    async with open_audit_log(path, "gw") as audit:
        audit.started(allowed)
        for _ in range(50):
            audit.closed(allowed, closes.NORMAL, 0, 0)
        assert operations(path) == ["tunnel_opened"]
        await trio.sleep(2 * line_writer.BATCH_SECONDS)
        assert (len(read(path)), disk.writes) == (51, 2)


@pytest.mark.parametrize("rotation", ["rename", "rename and create", "truncate"])
async def test_a_rotated_log_is_followed(policy, path, rotation):
    async with open_audit_log(path, "gw") as audit:
        audit.started(permit(policy, tunnel()))
        if "rename" in rotation:
            path.rename(path.with_suffix(".1"))
        if rotation != "rename":
            path.write_text("")
        audit.started(permit(policy, request()))
    assert operations(path) == ["proxy_http_routed"]


async def test_a_disk_that_fills_anywhere_tears_no_line_and_loses_none(policy, path, disk):
    chance = random.Random(7)
    allowed, expected, refused = permit(policy, tunnel()), [], 0
    async with open_audit_log(path, "gw") as audit:
        for number in range(150):
            disk.room = chance.choice([0, chance.randrange(2000), 10**6])
            audit.closed(allowed, closes.NORMAL, 0, 0, number=number)
            expected.append(("tunnel_closed", number))
            try:
                audit.started(allowed, number=number)
                expected.append(("tunnel_opened", number))
                assert len(read(path)) == len(expected)
            except Refused as refusal:
                refused += 1
                assert "No space left on device" in refusal.close.cause
                assert len(read(path)) <= len(expected)
        disk.room = 10**6
    assert 20 < refused < 130
    assert [(r["operation"], r["metadata"]["number"]) for r in read(path)] == expected


async def test_what_cannot_wait_is_counted_and_the_log_recovers_by_itself(
    policy, path, disk, monkeypatch, autojump_clock
):
    monkeypatch.setattr(audit_module, "MAX_WAITING_BYTES", 5000)
    async with open_audit_log(path, "gw") as audit:
        disk.room = 0
        for _ in range(100):
            audit.failed(principal(), tunnel(), DENIED)
        await trio.sleep(10)
        assert audit.failure == "No space left on device"
        assert disk.writes <= 11
        disk.room = 10**6
        await trio.sleep(2)
        assert audit.failure is None
        *kept, last = read(path)
    assert last["operation"] == "audit_records_dropped"
    assert last["metadata"]["records"] == audit.dropped == 100 - len(kept) > 0


async def test_the_first_open_on_a_full_device_is_refused(policy):
    async with open_audit_log(Path("/dev/full"), "gw") as audit:
        with pytest.raises(Refused, match=r"SIDECAR_UNAVAILABLE: .* audit log \(No space"):
            audit.started(permit(policy, tunnel()))


async def test_a_log_that_cannot_be_made_again_refuses_opens_until_it_can(policy, tmp_path):
    path = tmp_path / "logs" / "audit.jsonl"
    with pytest.raises(ConfigError, match="make its directory"):
        async with open_audit_log(path, "gw"):
            pass
    path.parent.mkdir()
    async with open_audit_log(path, "gw") as audit:
        path.parent.rename(tmp_path / "moved")
        with pytest.raises(Refused, match="No such file"):
            audit.started(permit(policy, tunnel()))
        path.parent.mkdir()
        audit.started(permit(policy, request()))
    assert operations(path) == ["proxy_http_routed"]


async def test_half_a_line_from_a_power_cut_does_not_spoil_the_next(policy, path):
    path.write_text('{"version":1,"time')
    async with open_audit_log(path, "gw") as audit:
        audit.started(permit(policy, tunnel()))
    assert json.loads(path.read_text().splitlines()[1])["operation"] == "tunnel_opened"
