"""Keys and rules that expire, and a client whose key has ended."""

import time
from datetime import UTC, datetime

import pytest
import trio

import tunnelplane
from testbed.admin import open_managed_plane
from tunnelplane.core.ended_key import RETRY_SECONDS, EndedKey
from tunnelplane.wire.errors import DeniedError

LATER = "2100-01-01T00:00:00Z"


def connect(plane, **options):
    options = options or {"api_key_file": plane.starter.caller_key}
    return tunnelplane.connect(str(plane.gateway.address), ca=plane.starter.ca, **options)


def pass_the_expiry(monkeypatch):
    real, ahead = time.time, datetime(2100, 1, 1, tzinfo=UTC).timestamp() - time.time()
    monkeypatch.setattr(time, "time", lambda: real() + ahead)


@pytest.mark.parametrize(
    ("section", "cause"),
    [("keys", "the API key has expired, at 2100"), ("acl", "the rule .* has expired, at 2100")],
)
async def test_a_tunnel_ends_at_the_expiry_and_its_caller_is_told_why(
    tmp_path, listener, monkeypatch, section, cause
):
    async with open_managed_plane(tmp_path) as plane:
        await plane.reload(lambda file: file[section][-1].update(expires_at=LATER))
        await plane.expose("pg", listener.url)
        async with connect(plane) as client:
            tunnel = await client.open_tunnel("pg")
            pass_the_expiry(monkeypatch)
            with pytest.raises(trio.BrokenResourceError, match=cause):
                await tunnel.receive_some()
        with pytest.raises(DeniedError, match=cause):
            async with connect(plane) as client:
                await client.open_tunnel("pg")


async def test_the_api_stores_shows_and_revokes_what_expires(tmp_path):
    async with open_managed_plane(tmp_path) as plane:
        key = {"name": "temp", "identities": ["ag::t::*"], "expires_at": LATER}
        rule = {"from": "ag::t::*", "to": "sv::*", "expires_at": LATER}
        for path, entry in (("/keys", key), ("/acl", rule)):
            before, id = await plane.get(path), (await plane.post(path, entry))["id"]
            (shown,) = (item for item in (await plane.get(path))["items"] if item["id"] == id)
            assert (entry | {"source": "store"}).items() <= shown.items()
            await plane.delete(f"{path}/{id}")
            assert await plane.get(path) == before


@pytest.mark.parametrize("by", ["api", "file"])
async def test_later_attempts_with_a_revoked_key_are_audited_under_its_name(tmp_path, by):
    async with open_managed_plane(tmp_path) as plane:
        if by == "api":
            await plane.delete("/keys/caller")
        else:
            await plane.reload(lambda file: file["keys"].pop())
        with pytest.raises(DeniedError, match="has been revoked"):
            async with connect(plane):
                pass
        (record,) = (await plane.get("/logs", event_type="auth"))["items"]
        assert record["key"] == "caller"


async def test_a_client_with_an_ended_key_waits_long_unless_the_key_changes(autojump_clock):
    ended = EndedKey()
    ended.on_sent({"api_key": "old"})
    await ended.wait(lambda: {"api_key": "old"})
    assert (waited := trio.current_time()) >= 0.8 * RETRY_SECONDS
    await ended.wait(lambda: {"api_key": "new"})
    assert trio.current_time() - waited < 5
