import trio

from testbed.admin import open_managed_plane
from tunnelplane.admin import managed_gateway
from tunnelplane.admin.overlay import SETTING
from tunnelplane.admin.store import make_store


async def test_a_change_that_nobody_announced_is_found_and_unknown_rows_pass(tmp_path, monkeypatch):
    monkeypatch.setattr(managed_gateway, "POLL_SECONDS", 0.01)
    rows = {(SETTING, "quotas.max_connections"): "7", (SETTING, "newer"): "1", ("newer", ""): ""}
    async with open_managed_plane(tmp_path) as plane:
        make_store(plane.managed.config.store, "").update(lambda old: old.update(rows))
        with trio.fail_after(30):
            while (await plane.get("/config"))["quotas"]["max_connections"] != 7:
                pass
        assert plane.gateway.config.quotas.max_connections == 7


async def test_a_bad_row_leaves_the_last_state_in_force(tmp_path, caplog):
    async with open_managed_plane(tmp_path) as plane:
        await plane.delete("/keys/caller")
        bad = {("acl", "x"): '{"from": "*", "to": "*", "only_on_mondays": true}'}
        make_store(plane.managed.config.store, "").update(lambda rows: rows.update(bad))
        assert not await plane.managed.refresh()
        assert "only_on_mondays" in caplog.text
        config = plane.gateway.config
        assert (len(config.acl), [key.name for key in config.keys]) == (1, ["service"])
