"""Each way in which a request is denied, and what `explain` says of it."""

import signal

import pytest
from click.testing import CliRunner

from testbed import servers
from testbed.connect_site import DAY, NOW, Site, public_key
from testbed.metrics import http_get
from testbed.processes import LOOPBACK, wait_until
from testbed.relay import Relay
from tunnelplane.cli.main import program

ALLOWED, FORBIDDEN = ("200", b"hello"), ("403", b"forbidden")
KEYS = {
    "permission_registry": "permission_id",
    "principal_key_permissions": "signing_key_id",
    "principal_signing_keys": "key_id",
}


@pytest.fixture(scope="module")
def proxy(site):
    with site.serve("native") as proxy:
        yield proxy


@pytest.fixture
def assert_denied(site, proxy, echo):
    def assert_denied(client, reason, destination=echo):
        before = len(proxy.records(event="request refused"))
        assert site.request(proxy.port, client, destination, data=b"hello") == FORBIDDEN
        record = proxy.wait_for_log("request refused", before + 1)
        assert (record["policy_decision"], record["deny_reason"]) == ("deny", reason)
        if reason != "no_identity":
            line = [destination, "--cert", client.certificate, "--config", site.admin_config]
            result = CliRunner().invoke(program, ["connect", "explain", *map(str, line)])
            assert str(result.exception).startswith(reason)

    return assert_denied


@pytest.fixture
def allowed(site, proxy, echo):
    """A client that has just been let through, and the name of its rows."""
    client = site.new_client()
    name = site.permit(client, echo)
    assert site.request(proxy.port, client, echo, data=b"hello") == ALLOWED
    return client, name


def change(site, table, name, assignments, *values):
    site.sql(f"UPDATE {table} SET {assignments} WHERE {KEYS[table]} = %s", *values, name)


@pytest.mark.parametrize(
    "assignment",
    [
        "permission_id = permission_id || 'x'",
        "not_before = not_before - interval '1 microsecond'",
        "not_after = not_after + interval '1 microsecond'",
        "signature = set_byte(signature, 20, get_byte(signature, 20) # 1)",
        "signature = ''",
    ],
)
def test_an_altered_row_is_denied(site, allowed, assert_denied, assignment):
    client, name = allowed
    change(site, "permission_registry", name, assignment)
    assert_denied(client, "bad_signature")


def test_a_row_moved_to_another_signer_is_denied(site, echo, allowed, assert_denied):
    client, name = allowed
    other = site.permit(site.new_client(), echo)
    change(site, "permission_registry", name, "signing_key_id = %s", other)
    assert_denied(client, "bad_signature")


def test_a_row_moved_to_another_destination_is_denied(site, allowed, assert_denied):
    client, name = allowed
    site.delegate(name, f"{LOOPBACK}:1")
    change(site, "permission_registry", name, "destination = %s", f"{LOOPBACK}:1")
    assert_denied(client, "bad_signature", f"{LOOPBACK}:1")


def test_a_row_moved_to_another_identity_is_denied(site, echo, assert_denied):
    client = site.new_client()
    name = site.permit(client._replace(identity="somebody"), echo)
    change(site, "permission_registry", name, "subject_identity = %s", client.identity)
    assert_denied(client, "bad_signature")


def test_the_right_identity_on_another_key_is_denied(site, allowed, assert_denied):
    client, name = allowed
    twin = site.new_client(client.identity)
    assert_denied(twin, "no_active_permission")
    change(
        site, "permission_registry", name, "subject_public_key_spki_der = %s", public_key(twin.key)
    )
    assert_denied(twin, "bad_signature")


@pytest.mark.parametrize("window", [(NOW - 2 * DAY, NOW - DAY), (NOW + DAY, NOW + 2 * DAY)])
def test_a_well_signed_permission_is_denied_outside_its_time(site, echo, assert_denied, window):
    client = site.new_client()
    site.permit(client, echo, window)
    assert_denied(client, "no_active_permission")


def test_a_revoked_permission_is_denied(site, allowed, assert_denied):
    client, name = allowed
    change(site, "permission_registry", name, "revoked_at = now()")
    assert_denied(client, "no_active_permission")


@pytest.mark.parametrize(
    "assignment",
    ["not_after = now()", "not_before = now() + interval '1 hour'", "revoked_at = now()"],
)
@pytest.mark.parametrize(
    ("table", "reason"),
    [("principal_signing_keys", "signer_inactive"), ("principal_key_permissions", "not_delegated")],
)
def test_an_inactive_signer_or_delegation_is_denied(
    site, allowed, assert_denied, table, reason, assignment
):
    client, name = allowed
    change(site, table, name, assignment)
    assert_denied(client, reason)


@pytest.mark.parametrize(
    "assignment",
    [
        "destination = 'elsewhere.test:443'",
        "not_before = not_before + interval '1 microsecond'",
        "not_after = not_after - interval '1 microsecond'",
    ],
)
def test_a_delegation_must_span_the_permission(
    site, proxy, echo, allowed, assert_denied, assignment
):
    client, name = allowed
    table = "principal_key_permissions"
    change(site, table, name, "not_before = %s, not_after = %s", NOW - DAY, NOW + DAY)
    assert site.request(proxy.port, client, echo, data=b"hello") == ALLOWED
    change(site, table, name, assignment)
    assert_denied(client, "not_delegated")


@pytest.mark.parametrize("extension", [None, "ASN1:IA5String:{}", "DER:0c014141"])
def test_a_missing_or_malformed_extension_is_denied(site, echo, assert_denied, extension):
    client = site.new_client("A", extension)
    site.permit(client, echo)
    assert_denied(client, "no_identity")


def test_only_the_sixteen_latest_permissions_count(site, proxy, echo, allowed, assert_denied):
    client, name = allowed
    copy = (
        "INSERT INTO permission_registry SELECT permission_id || '-' || n, signing_key_id,"
        " subject_identity, subject_public_key_spki_der, destination, signature, not_before,"
        " not_after + interval '1 s' FROM permission_registry, generate_series(%s::int, %s::int) n"
        " WHERE permission_id = %s"
    )
    site.sql(copy, 1, 15, name)
    assert site.request(proxy.port, client, echo, data=b"hello") == ALLOWED
    site.sql(copy, 16, 16, name)
    assert_denied(client, "bad_signature")


def test_a_slow_or_stopped_database_denies_and_service_returns_with_it(tmp_path, echo):
    with servers.postgres() as server, Relay(server.port) as relay:
        site = Site(tmp_path, server.port)
        client = site.permitted_client(echo)
        url = site.reader_url.replace(str(server.port), str(relay.port))
        config = site.config(f'[admin]\nlisten = "{LOOPBACK}:0"', url=url)
        with site.serve("native", config) as proxy:

            def ask():
                return site.request(proxy.port, client, echo, data=b"hello")

            def wait_until_allowed():
                wait_until(lambda: ask() == ALLOWED, "service")

            wait_until_allowed()
            relay.freeze()
            assert [ask() for _ in range(2)] == [FORBIDDEN] * 2
            relay.thaw()
            wait_until_allowed()

            server.process.popen.send_signal(signal.SIGINT)
            server.process.wait()
            assert ask() == FORBIDDEN
            wait_until(lambda: http_get(proxy.admin_address, "/readyz")[0] == 503, "not ready")
            with servers.postgres() as restored:
                (tmp_path / "restored").mkdir()
                Site(tmp_path / "restored", restored.port).permit(client, echo)
                relay.target_port = restored.port
                wait_until_allowed()
            reasons = {record["deny_reason"] for record in proxy.records(event="request refused")}
            assert "database_failure" in reasons
            assert "Traceback" not in proxy.log
