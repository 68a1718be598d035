"""Grants, revocation and the audit log, through the real commands."""

import resource
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime
from types import SimpleNamespace

import pytest

from testbed.docs import example
from testbed.processes import program, run
from testbed.raw import raw_session
from testbed.sidecars import Web, get
from testbed.sockets import Listener, assert_carries, assert_reset, is_reset
from testbed.stack import ANY_PORT, PUMP_MIXES, Stack

REPORTS = "ag::default::reports::"
SCOPE = {"tunnel_target": ["db::tcp db"], "proxy_path": ["api::GET /v1/*"]}
GRANTS = [
    {"id": "root", "delegate": "sv::login::1", "subject": {"type": "user", "id": "boss"}},
    {
        "id": "g1",
        "parent": "root",
        "delegate": REPORTS + "*",
        "subject": {"type": "user", "id": "u42"},
        "resource_scope": SCOPE,
    },
]


@pytest.fixture(scope="module")
def world(tmp_path_factory):
    directory = tmp_path_factory.mktemp("grants") / "stack"
    with Web() as web, Listener() as db, Stack(directory, PUMP_MIXES["native"]) as stack:
        stack.start_gateway(grants=GRANTS)
        stack.expose("svc", f"db={db.url}", f"api={web.url}")

        def forward(name, *arguments, **options):
            claim = ("--identity", REPORTS + name, "--grant", "g1", "--subject", "user:u42")
            return stack.forward("sv::svc", *claim, *arguments, **options).port

        tcp, http = forward("tcp", "--hint", "db"), forward("http", listen=f"http://{ANY_PORT}")
        yield SimpleNamespace(stack=stack, web=web, db=db, tcp=tcp, http=http)


@pytest.fixture
def set_grants(world):
    def set_grants(grants):
        gateway = world.stack.gateway
        count = len(gateway.records(event="reloaded"))
        gateway.reload(lambda file: file.update(grants=grants))
        gateway.wait_for_log("reloaded", count + 1)

    yield set_grants
    set_grants(GRANTS)


def test_a_backend_learns_for_whom_a_request_is_made(world):
    headers = get(world.http, "/v1/users")[1]["headers"]
    assert (headers["x-auth-user-id"], headers["x-auth-root-subject-id"]) == ("u42", "boss")
    assert (headers["x-auth-grant-id"], headers["x-auth-actor-id"]) == ("g1", REPORTS + "http")
    assert world.stack.wait_for_audit("proxy_http_routed", "/v1/users")["root_grant_id"] == "root"
    assert get(world.http, "/v2/users")[0] == 403
    assert world.stack.wait_for_audit("proxy_http_failed", "/v2/users")["grant_id"] == "g1"


def test_a_delegate_can_look_up_its_grant_and_its_own_status(world):
    agent = {"workspace": "default", "implementation": "reports", "specifier": "raw"}
    with raw_session(world.stack, agent=agent) as link:
        link.send(resolve_authority_request={"request_id": "a", "grant_id": "g1"})
        answer = link.receive("resolve_authority_response")
        assert (answer.request_id, answer.authority.grant.root_subject_id) == ("a", "boss")
        for about, error in ((REPORTS + "raw", ""), (REPORTS + "tcp", "not authorized")):
            link.send(connection_status_request={"principal": {"principal_id": about}})
            status = link.receive("connection_status_response")
            assert (status.connected, status.error) == (not error, error)


def test_the_terminator_enforces_the_backend_part_of_a_scope(world, set_grants):
    scope = {"tunnel_target": ["other::tcp db"], "proxy_path": ["other::GET /v1/*"]}
    set_grants([GRANTS[0], GRANTS[1] | {"resource_scope": scope}])
    assert get(world.http, "/v1/users")[0] == 403
    assert is_reset(world.tcp)
    world.stack.wait_for_audit("tunnel_open_failed", "tunnel_target_scope_denied")


def test_removing_a_grant_ends_its_tunnels_and_requests(world, set_grants):
    with world.db.pair(world.tcp) as ends, ThreadPoolExecutor(1) as pool:
        slow = pool.submit(get, world.http, "/v1/slow")
        world.stack.gateway.wait_for(world.web.waiting.is_set, "request")
        assert_carries(*ends)
        set_grants([])
        assert_reset(*ends)
        assert slow.result()[0] == 403
    record = world.stack.wait_for_audit("tunnel_closed", "there is no grant")
    assert (record["subject_id"], record["parent_grant_id"]) == ("u42", "root")
    assert record["metadata"]["bytes_from_caller"] == record["metadata"]["bytes_to_caller"] == 10


def test_a_tunnel_ends_when_a_parent_grant_expires(world, set_grants):
    with world.db.pair(world.tcp) as ends:
        expiry = datetime.fromtimestamp(time.time() + 1, UTC)
        set_grants([GRANTS[0] | {"expires_at": expiry.isoformat()}, GRANTS[1]])
        assert_reset(*ends)
    record = world.stack.wait_for_audit("tunnel_closed", "has expired")
    assert datetime.fromisoformat(record["timestamp"]) >= expiry.replace(microsecond=0)


@pytest.mark.parametrize(("pattern", "lives"), [("d*::tcp db", True), ("x*::tcp db", False)])
def test_a_changed_scope_ends_only_the_tunnels_that_it_excludes(world, set_grants, pattern, lives):
    with world.db.pair(world.tcp) as ends:
        assert_carries(*ends)
        set_grants([GRANTS[0], GRANTS[1] | {"resource_scope": {"tunnel_target": [pattern]}}])
        (assert_carries if lives else assert_reset)(*ends)


def test_a_log_that_cannot_grow_refuses_opens_and_spares_live_tunnels(world):
    gateway, path = world.stack.gateway, world.stack.directory / "audit.jsonl"
    _, hard = gateway.usage.rlimit(resource.RLIMIT_FSIZE)
    with world.db.pair(world.tcp) as ends:
        # The limit binds the gateway's own log too, so make the audit log the larger of the two.
        with path.open("a") as file:
            file.write("{}\n" * 100_000)
        gateway.usage.rlimit(resource.RLIMIT_FSIZE, (path.stat().st_size + 100, hard))
        assert is_reset(world.tcp)
        assert get(world.http, "/v1/users")[0] == 503
        gateway.wait_for_text("audit log cannot be written")
        assert_carries(*ends)
        gateway.usage.rlimit(resource.RLIMIT_FSIZE, (hard, hard))
        assert get(world.http, "/v1/users")[0] == 200
    world.stack.wait_for_audit("tunnel_open_failed", "cannot write its audit log")


def test_logrotate_works_as_the_manual_sets_it_up(world, tmp_path):
    directory = world.stack.directory
    settings = example("access.md", "text", "rotate").replace(
        "/var/log/tunnelplane", str(directory)
    )
    (tmp_path / "rotate.conf").write_text(settings)
    get(world.http, "/v1/before")
    run(program("logrotate", "logrotate"), "-f", "-s", tmp_path / "state", tmp_path / "rotate.conf")
    get(world.http, "/v1/after")
    assert "/v1/before" in (directory / "audit.jsonl.1").read_text()
    routed = world.stack.audit(operation="proxy_http_routed")
    assert [record["metadata"]["path"] for record in routed] == ["/v1/after"]
