"""What the store carries from one process to the next."""

import itertools
import threading
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest

from testbed.admin import ENCRYPTION_KEY, PASSWORD, WITH_PASSWORD, api_of, ok
from testbed.processes import LOOPBACK, TUNNELPLANE, run
from testbed.sockets import closed_port
from testbed.stack import PUMP_MIXES, gateway_file


@pytest.fixture
def pumps():
    return PUMP_MIXES["native"]


def test_all_that_was_acknowledged_survives_kill_9(stack):
    api, acknowledged, busy = api_of(stack.start_gateway(env=WITH_PASSWORD)), [], threading.Event()
    ok(api.delete("/keys/caller"))
    ok(api.post("/proxy/bypass", json={"local_bypass_enabled": False}))
    ok(api.post("/proxy/stop"))

    def create_keys(prefix):
        with pytest.raises(httpx.TransportError):
            for number in itertools.count():
                key = {"name": f"{prefix}{number}", "identities": ["ag::*"]}
                acknowledged.append(ok(api.post("/keys", json=key))["id"])
                if len(acknowledged) >= 10:
                    busy.set()

    with ThreadPoolExecutor(3) as pool:
        writers = pool.map(create_keys, "abc")
        assert busy.wait(30)
        stack.gateway.kill()
        list(writers)

    api = api_of(stack.start_gateway(env=WITH_PASSWORD))
    names = {key["id"] for key in ok(api.get("/keys?limit=1000"))["items"]}
    assert set(acknowledged) <= names - {"caller"} == names
    assert set(acknowledged) <= {
        record["details"]["after"]["id"] for record in stack.audit(action="create_key")
    }
    status = ok(api.get("/proxy/status"))
    assert (status["running"], status["bypass_enabled"]) == (False, False)

    stack.gateway.kill()
    stack.start_gateway()  # Turning the API off brings no revoked key back.
    stack.forward("sv::pg", wait=False).wait_for_text("the API key has been revoked")


def test_secrets_move_to_a_new_key_and_a_wrong_key_changes_nothing(stack):
    old, new, password = ENCRYPTION_KEY, "a short key", "a brand new password"
    gateway = stack.start_gateway(env=WITH_PASSWORD | {"ENCRYPTION_KEY": old})
    change = {"config": {"password": password}, "current_password": PASSWORD}
    ok(api_of(gateway).post("/config", json=change))
    store = stack.directory / "tunnelplane.db"
    before = store.read_bytes()

    def command(*flags, **keys):
        arguments = (TUNNELPLANE, "gateway", "--config", gateway.config, *flags)
        return run(*arguments, env=WITH_PASSWORD | keys, check=False)

    for flags in ((), ("--reencrypt-secrets",)):
        result = command(*flags, ENCRYPTION_KEY=old[::-1], NEW_ENCRYPTION_KEY=old)
        assert result.returncode == 2
        assert result.stderr.startswith("Error: cannot decrypt the store's secrets")
        assert store.read_bytes() == before

    result = command("--reencrypt-secrets", ENCRYPTION_KEY=old, NEW_ENCRYPTION_KEY=new)
    assert result.stdout.startswith("rewrote 2 secrets")
    assert "weak encryption key" in result.stderr and new not in result.stderr
    gateway.reload(lambda file: None)
    gateway.wait_for_log("reloaded")
    assert api_of(gateway, password).get("/health").json()["error"]["code"] == "locked"
    successor = stack.start_gateway(env=WITH_PASSWORD | {"ENCRYPTION_KEY": new})
    ok(api_of(successor, password).get("/health"))


def test_a_gateway_does_not_start_without_its_store(stack):
    with closed_port() as port:
        settings = gateway_file(stack.directory, {"store": f"postgresql://{LOOPBACK}:{port}/db"})
        (config := stack.directory / "with-store.yaml").write_text(repr(settings))
        result = run(TUNNELPLANE, "gateway", "--config", config, check=False)
    assert result.returncode == 1
    assert result.stderr.startswith("Error: cannot use the PostgreSQL store")


def test_stop_can_drain_the_process_instead(stack):
    gateway = stack.start_gateway(env=WITH_PASSWORD | {"ADMIN_STOP_SHUTDOWN": "true"})
    assert not ok(api_of(gateway).post("/proxy/stop"))["saved"]
    assert gateway.wait() == 0
    assert gateway.records(event="draining")
