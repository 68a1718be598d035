import trio

from testbed.admin import ENCRYPTION_KEY, PASSWORD, bearer, ok, open_managed_plane, refusal

BYPASS = "quotas.proxy.local_bypass_enabled"


async def test_a_scoped_change_is_applied_reported_and_audited(tmp_path):
    async with open_managed_plane(tmp_path, compliance={"risk_cooldown_seconds": 9}) as plane:
        patch, headers = {"enabled": True}, {"x-correlation-id": "ticket-7"}
        reply = ok(await plane.api.post("/proxy/compliance", json=patch, headers=headers))
        applied = {"policy": "always_hot_applied", "applied": True, "requires_restart": False}
        assert (reply["saved"], reply["warnings"], reply["runtime_apply"]) == (True, [], applied)
        assert plane.gateway.config.compliance.enabled
        shown = await plane.get("/proxy/compliance")
        assert (shown["enabled"], shown["risk_cooldown_seconds"]) == (True, 9)
        assert shown.items() < (await plane.get("/proxy/metrics"))["compliance"].items()
        [record] = plane.audit(operation="admin_action")
        assert (record["action"], record["request_id"]) == ("update_compliance", "ticket-7")
        assert record["actor"]["id"] == "127.0.0.1"
        assert record["details"] == {
            "before": {"compliance.enabled": False},
            "after": {"compliance.enabled": True},
        }
        assert (await plane.get("/logs"))["items"] == [record]


async def test_the_store_wins_over_the_file_key_by_key_until_it_is_reset(tmp_path):
    async with open_managed_plane(tmp_path) as plane:
        await plane.post("/proxy/sticky", {"max_wait_seconds": 1})
        scheduling = {"max_wait_seconds": 2, "mode": "CacheFirst"}
        await plane.reload(lambda file: file.update(scheduling=scheduling))
        config = await plane.get("/config")
        assert config["stored"] == ["scheduling.max_wait_seconds"]
        assert config["scheduling"].items() > (scheduling | {"max_wait_seconds": 1}).items()
        await plane.delete("/config/scheduling.max_wait_seconds")
        assert plane.gateway.config.scheduling.max_wait_seconds == 2
        response = await plane.api.delete("/config/scheduling.max_wait_seconds")
        assert refusal(response) == (404, "not_found")


async def test_the_environment_wins_over_the_store_and_the_reply_says_so(tmp_path, monkeypatch):
    monkeypatch.setenv("AETHER_PROXY_LOCAL_BYPASS_DISABLED", "1")
    async with open_managed_plane(tmp_path) as plane:
        reply = await plane.post("/proxy/bypass", {"local_bypass_enabled": True})
        assert not reply["runtime_apply"]["applied"]
        assert BYPASS in reply["warnings"][0]
        assert not plane.gateway.legs.bypass_enabled


async def test_a_config_that_is_posted_back_stores_only_what_was_edited(tmp_path):
    services = [{"name": "pg", "priorities": [{"instance": "eu-*", "priority": 1}]}]
    async with open_managed_plane(tmp_path, services=services) as plane:
        config = await plane.get("/config")
        config["quotas"]["max_connections"] = 5
        reply = await plane.post("/config", {"config": config})
        assert reply["warnings"] == ["password is blank, so the old one stays"]
        assert (await plane.get("/config"))["stored"] == ["quotas.max_connections"]
        assert plane.gateway.config.quotas.max_connections == 5


async def test_one_bad_value_refuses_the_whole_change(tmp_path):
    async with open_managed_plane(tmp_path) as plane:
        config = {"quotas": {"max_connections": 5}, "drain_timeout_ms": 1}
        assert refusal(await plane.api.post("/config", json={"config": config})) == (400, "invalid")
        config = {"quotas": {"max_connections": 5}, "password": "a brand new password"}
        response = await plane.api.post("/config", json={"config": config})
        assert response.status_code == 403
        assert (await plane.get("/config"))["stored"] == []


async def test_operators_who_edit_at_once_lose_nothing(tmp_path):
    async def add_one():
        while True:
            config = await plane.get("/config")
            config["quotas"]["max_connections"] += 1
            response = await plane.api.post("/config", json={"config": config})
            if response.is_success:
                return
            assert refusal(response) == (409, "stale")

    async with open_managed_plane(tmp_path, quotas={"max_connections": 100}) as plane:
        async with trio.open_nursery() as nursery:
            for _ in range(5):
                nursery.start_soon(add_one)
            nursery.start_soon(plane.post, "/proxy/bypass", {"local_bypass_enabled": False})
            nursery.start_soon(plane.reload, lambda file: file.update(drain_timeout_ms=2000))
        config = plane.gateway.config
        assert config.quotas.max_connections == 105
        assert (config.quotas.proxy.local_bypass_enabled, config.drain_timeout_ms) == (False, 2000)


async def test_a_new_password_is_never_shown_and_yields_to_a_newer_file(
    tmp_path, monkeypatch, caplog
):
    monkeypatch.setenv("ENCRYPTION_KEY", ENCRYPTION_KEY)
    caplog.set_level("DEBUG")
    new = "a brand new password"
    async with open_managed_plane(tmp_path) as plane:
        await plane.post("/config", {"config": {"password": new}, "current_password": PASSWORD})
        assert (await plane.api.get("/health")).status_code == 401
        plane.api.headers.update(bearer(new))
        await plane.post("/config", {"config": {"password": ""}})
        await plane.managed.reload()
        stored = (plane.starter.directory / "tunnelplane.db").read_bytes()
        shown = str([await plane.get("/config"), plane.audit(), stored, caplog.text])
        assert "v3:" in shown and new not in shown and PASSWORD not in shown
        assert plane.audit()[0]["details"]["after"] == {"password": "set"}

        (plane.starter.directory / "admin.password").write_text("from the file again\r\n", "utf-16")
        await plane.managed.reload()
        assert (await plane.api.get("/health")).status_code == 401
        ok(await plane.api.get("/health", headers=bearer("from the file again")))


async def test_a_change_that_cannot_be_saved_is_not_applied(tmp_path):
    async with open_managed_plane(tmp_path, store="absent/store.db") as plane:
        response = await plane.api.post("/proxy/bypass", json={"local_bypass_enabled": False})
        assert refusal(response) == (500, "store_failed")
        assert "absent/store.db: No such file or directory; let the gateway" in response.text
        assert plane.gateway.legs.bypass_enabled
        assert plane.audit() == []
