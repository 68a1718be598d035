import trio

from testbed.admin import open_managed_plane, refusal
from tunnelplane.config.keys import hash_key

RULE = {"from": "ag::ci::*", "to": "sv::pg::*", "tunnel_target": ["*::tcp db-*"]}


def grant(id, **more):
    return {"id": id, "delegate": "ag::*", "subject": {"type": "user", "id": "u1"}, **more}


async def sources(plane, path):
    return {item["id"]: item["source"] for item in (await plane.get(path))["items"]}


async def test_a_new_key_is_shown_once_and_kept_only_as_a_hash(tmp_path, caplog):
    caplog.set_level("DEBUG")
    async with open_managed_plane(tmp_path) as plane:
        key = (await plane.post("/keys", {"name": "team/ci", "identities": ["ag::ci::*"]}))["key"]
        assert hash_key(key) in [each.sha256 for each in plane.gateway.config.keys]
        shown = str([await plane.get("/keys"), await plane.get("/logs"), caplog.text])
        assert "team/ci" in shown and key not in shown and hash_key(key) not in shown
        assert key.encode() not in (plane.starter.directory / "tunnelplane.db").read_bytes()
        await plane.delete("/keys/team%2Fci")
        assert await sources(plane, "/keys") == {"caller": "file", "service": "file"}


async def test_a_revoked_key_of_the_file_stays_revoked_under_any_name(tmp_path):
    async with open_managed_plane(tmp_path) as plane:
        await plane.delete("/keys/caller")
        await plane.reload(lambda file: file["keys"][1].update(name="renamed"))
        assert await sources(plane, "/keys") == {"service": "file"}
        await plane.reload(lambda file: file["keys"][1].update(name="caller", sha256="a" * 64))
        assert await sources(plane, "/keys") == {"caller": "file", "service": "file"}


async def test_a_store_that_is_lost_brings_no_revoked_key_back(tmp_path):
    async with open_managed_plane(tmp_path) as plane:
        await plane.delete("/keys/caller")
        (plane.starter.directory / "tunnelplane.db").unlink()
        await plane.managed.reload()
        assert refusal(await plane.api.post("/acl", json=RULE)) == (500, "store_failed")
        await plane.managed.reload()
        assert await sources(plane, "/keys") == {"service": "file"}


async def test_revoking_an_entry_does_not_uncover_one_that_it_hid(tmp_path):
    key = {"name": "ci", "identities": ["ag::ci::*"]}
    async with open_managed_plane(tmp_path) as plane:
        await plane.post("/keys", key)
        await plane.reload(lambda file: file["keys"].append(key | {"sha256": "a" * 64}))
        assert (await sources(plane, "/keys"))["ci"] == "store"
        await plane.delete("/keys/ci")
        assert "ci" not in await sources(plane, "/keys")


async def test_a_rule_has_the_same_id_wherever_it_is_written(tmp_path):
    async with open_managed_plane(tmp_path, acl=[RULE | {"access": "write"}]) as plane:
        # Stores hold revocations under this id, so it may never change.
        assert await sources(plane, "/acl") == {"a93c0217d893a686": "file"}
        assert refusal(await plane.api.post("/acl", json=RULE)) == (409, "exists")
        await plane.delete("/acl/a93c0217d893a686")
        assert plane.gateway.config.acl == ()
        assert (await plane.post("/acl", RULE))["id"] == "a93c0217d893a686"
        [shown] = (await plane.get("/acl"))["items"]
        assert shown == RULE | {"id": "a93c0217d893a686", "access": 20, "source": "store"}


async def test_a_grant_needs_its_parent_and_falls_with_it(tmp_path):
    async with open_managed_plane(tmp_path, grants=[grant("0"), grant("other")]) as plane:
        response = await plane.api.post("/grants", json=grant("1", parent="1"))
        assert refusal(response) == (409, "no_parent")
        for depth in range(1, 16):
            await plane.post("/grants", grant(str(depth), parent=str(depth - 1)))
        response = await plane.api.post("/grants", json=grant("16", parent="15"))
        assert refusal(response) == (409, "chain_too_long")
        await plane.delete("/grants/0")
        await plane.post("/grants", grant("0", expires_at="2030-01-01T02:00:00+02:00"))
        assert await sources(plane, "/grants") == {"0": "store", "other": "file"}
        assert (await plane.get("/grants"))["items"][0]["expires_at"] == "2030-01-01T00:00:00Z"


async def test_an_entry_that_would_allow_more_than_was_meant_is_refused(tmp_path):
    async with open_managed_plane(tmp_path) as plane:
        for path, body, said in [
            ("/acl", RULE | {"tunnel_target": []}, "tunnel_target"),
            ("/acl", RULE | {"tunnel_targets": ["*"]}, "unknown field `tunnel_targets`"),
            ("/acl", RULE | {"to": "sv::pg"}, "such as sv::pg::*"),
            ("/grants", grant("g", resource_scope={}), "at least one of"),
            ("/grants", grant("g", expires_at=None), "expires_at"),
            ("/grants", grant("g", expires_at="2030-01-01T00:00:00"), "timezone"),
        ]:
            response = await plane.api.post(path, json=body)
            assert refusal(response) == (400, "invalid")
            assert said in response.text
        assert (await plane.get("/logs"))["items"] == []


async def test_concurrent_changes_all_count_and_pages_show_each_once(tmp_path):
    names, statuses = [f"key-{number:02}" for number in range(12)], []

    async def create(name):
        response = await plane.api.post("/keys", json={"name": name, "identities": ["ag::*"]})
        statuses.append(response.status_code)

    async with open_managed_plane(tmp_path, keys=[]) as plane:
        async with trio.open_nursery() as nursery:
            for name in names * 2:
                nursery.start_soon(create, name)
        assert sorted(statuses) == [201] * 12 + [409] * 12
        pages = [await plane.get("/keys", limit=4)]
        while pages[-1]["next"]:
            pages.append(await plane.get("/keys", limit=4, after=pages[-1]["next"]))
        assert [page["total"] for page in pages] == [12] * 3
        assert [item["id"] for page in pages for item in page["items"]] == names
