"""What a release wrote to disk opens whole in the present gateway."""

import dataclasses

import pytest
import yaml

from testbed.admin import ENCRYPTION_KEY, PASSWORD, WITH_PASSWORD, api_of, ok
from testbed.processes import TUNNELPLANE, run, wait_until
from testbed.sockets import Listener, assert_carries
from testbed.stack import PUMP_MIXES, Stack
from tunnelplane.config.addresses import parse_gateway_addresses
from tunnelplane.config.invitation_token import parse_token

ENV = WITH_PASSWORD | {"ENCRYPTION_KEY": ENCRYPTION_KEY}
NEW_PASSWORD = "a password from the store"
GRANT = {
    "id": "g1",
    "delegate": "ag::default::*",
    "subject": {"type": "user", "id": "u42"},
    "expires_at": "2999-01-01T00:00:00Z",
    "resource_scope": {"tunnel_target": ["*::tcp db-*"]},
}
SETTINGS = {
    "password": NEW_PASSWORD,
    "quotas": {"max_connections": 77},
    "services": [{"name": "db", "strategy": "round_robin"}],
}
CHANGES = [
    ("/acl", {"from": "ag::team::*", "to": "sv::db::*", "proxy_path": ["api::GET /v1/*"]}),
    ("/grants", GRANT),
    ("/grants", GRANT | {"id": "g2", "parent": "g1"}),
    ("/security/whitelist", {"ip_pattern": "127.0.0.0/8"}),
    ("/security/blacklist", {"ip_pattern": "192.0.2.0/24"}),
    ("/proxy/bypass", {"local_bypass_enabled": False}),
    ("/proxy/sticky", {"max_wait_seconds": 7}),
    ("/proxy/compliance", {"risk_cooldown_seconds": 9}),
    ("/config", {"config": SETTINGS, "current_password": PASSWORD}),
]
LISTS = "/keys", "/acl", "/grants", "/security/whitelist", "/security/blacklist"


@pytest.fixture
def stack(tmp_path, released):
    """The release's `init` writes its files."""
    with Stack(tmp_path / "stack", PUMP_MIXES["native"]._replace(gateway=released)) as stack:
        yield stack


def assert_holds(now, then, path=""):
    """The present reply may have more fields, and nothing else that differs."""
    if isinstance(then, dict):
        for key, value in then.items():
            assert_holds(now[key], value, f"{path}.{key}")
    elif isinstance(then, list):
        assert len(now) == len(then), path
        for pair in zip(now, then, strict=True):
            assert_holds(*pair, path)
    else:
        assert now == then, path


def test_the_files_of_init_carry_a_tunnel(stack, listener):
    for name in ("gateway.yaml", "sidecar.yaml"):
        run(TUNNELPLANE, "check", stack.directory / name)
    stack.start_gateway(pump="native")
    config = stack.directory / "sidecar.yaml"
    settings = yaml.safe_load(config.read_text())
    settings["gateway"]["address"] = stack.gateway.address
    settings["terminator"]["backends"][0]["url"] = listener.url
    config.write_text(yaml.safe_dump(settings))
    stack.start("sidecar", "--config", config, pump="native").wait_for_log("connected")
    with listener.pair(stack.forward("sv::pg", "--hint", "db-primary").port) as ends:
        assert_carries(*ends)


def test_the_store_and_the_sticky_bindings_open_whole(stack):
    def stored():
        api = api_of(stack.gateway, NEW_PASSWORD)
        state = {path: ok(api.get(path)) for path in (*LISTS, "/config")}
        del state["/config"]["revision"]  # It is a hash of all settings, the newer ones too.
        return state | {"bindings": ok(api.get("/proxy/session-bindings"))["items"]}

    def assert_reaches(forward, backend):
        with backend.pair(forward.port) as ends:
            assert_carries(*ends)

    file = yaml.safe_load((stack.directory / "gateway.yaml").read_text())
    revoked_rule = {"from": "ag::gone::*", "to": "sv::*"}
    api = api_of(stack.start_restartable_gateway(env=ENV, acl=[*file["acl"], revoked_rule]))
    key = stack.directory / "made.key"
    made = ok(api.post("/keys", json={"name": "made", "identities": ["ag::default::*"]}))
    key.write_text(made["key"])
    ok(api.delete("/keys/caller"))
    [rule] = (rule for rule in ok(api.get("/acl"))["items"] if rule["from"] == "ag::gone::*")
    ok(api.delete(f"/acl/{rule['id']}"))
    for path, body in CHANGES:
        ok(api.post(path, json=body))

    with Listener() as first, Listener() as second:
        # The instance that is bound comes last in a round robin that knows of no binding.
        exposes = [stack.expose("db::b", second.url)]
        forward = stack.forward("sv::db", "--sticky", "u42", key=key)
        assert_reaches(forward, second)
        exposes.append(stack.expose("db::a", first.url))
        wait_until((stack.directory / "session_bindings.json").exists, "the bindings' file")
        then, audited = stored(), stack.audit()
        assert all(then[path]["items"] for path in LISTS) and len(then["bindings"]) == 1

        stack.gateway.kill()
        stack.start_gateway_again(pump="native", env=ENV)
        assert_holds(stored(), then)
        for node in (*exposes, forward):
            node.wait_for_log("connected", 2)
        for _ in range(2):
            assert_reaches(forward, second)
    assert stack.audit()[: len(audited)] == audited
    stack.forward("sv::db", wait=False).wait_for_text("the API key has been revoked")


def test_a_release_passes_over_invitations_and_what_expires_and_still_follows_the_store(stack):
    old = stack.start_gateway(env=ENV)
    tls = {"cert_file": "gateway.pem", "key_file": "gateway.key", "ca_file": "ca.pem"}
    new = stack.start_gateway(pump="native", env=ENV, tls=tls)
    api, later = api_of(new), {"expires_at": "2999-01-01T00:00:00Z"}
    for name, more in (("lasting", {}), ("passing", later), ("waiting", {})):
        body = {"name": name, "to": ["sv::pg::*"], "gateway": new.address} | more
        token = ok(api.post("/invitations", json=body))["token"]
        if name != "waiting":
            run(TUNNELPLANE, "join", token, "--profile", name)
    ok(api.delete("/keys/caller"))
    misled = dataclasses.replace(parse_token(token), gateways=parse_gateway_addresses(old.address))
    assert "takes no invitations" in run(TUNNELPLANE, "join", misled.encode(), check=False).stderr

    def names(gateway):
        return {key["id"] for key in ok(api_of(gateway).get("/keys"))["items"]}

    # A change makes it read the store now, and it must keep the rows that it does not know.
    ok(api_of(old).delete("/keys/service"))
    assert names(old) == {"lasting"}
    assert [
        rule["from"] for rule in ok(api_of(old).get("/acl"))["items"] if rule["source"] == "store"
    ] == ["ag::invited::lasting::*"]
    ok(api.delete("/invitations/waiting"))
    assert names(new) == {"lasting", "passing"}
    assert "cannot read the store" not in old.log
