"""Who gets into the admin address."""

import ssl
from datetime import UTC, datetime

import httpx
import pytest
import trio

from testbed.admin import PASSWORD, bearer, ok, open_managed_plane, refusal
from testbed.certificates import make_certificate
from tunnelplane.admin.errors import ApiError
from tunnelplane.admin.ip_filter import client_address, why_blocked
from tunnelplane.admin.logins import GUESS_WINDOW_SECONDS, MAX_GUESSES, Logins
from tunnelplane.config.admin import GatewayAdmin
from tunnelplane.config.decode import decode_json_data
from tunnelplane.config.keys import hash_key

NOW = datetime(2030, 1, 1, tzinfo=UTC)


def admin(**settings):
    return decode_json_data(GatewayAdmin, settings, "admin")


def listed(pattern, **more):
    return [{"ip_pattern": pattern, **more}]


async def test_the_api_is_off_until_there_is_a_password(tmp_path):
    async with open_managed_plane(tmp_path, {"password_file": None}) as plane:
        assert refusal(await plane.api.get("/health")) == (404, "api_off")
        assert (await plane.api.get(f"{plane.root}/metrics")).status_code == 200
        await plane.reload(lambda file: file["admin"].update(password_file="admin.password"))
        assert (await plane.get("/health"))["status"] == "ok"
        assert not (plane.starter.directory / "tunnelplane.db").exists()


async def test_every_route_needs_the_password_and_no_tunnel_key_will_do(tmp_path):
    async with open_managed_plane(tmp_path) as plane:
        routes = (await plane.get("/version/routes"))["routes"]
        assert {"POST /api/proxy/stop", "GET /api/openapi.json"} < routes.keys()
        key = plane.starter.caller_key.read_text().strip()
        for route in routes:
            method, path = route.split()
            response = await plane.api.request(method, plane.root + path, headers=bearer(key))
            assert refusal(response) == (401, "unauthorized")
        del plane.api.headers["authorization"]
        assert (await plane.api.get("/health")).headers["www-authenticate"] == "Bearer"
        ok(await plane.api.get("/health", headers={"x-api-key": PASSWORD}))


async def test_a_password_may_not_be_a_key_too(tmp_path):
    async with open_managed_plane(tmp_path) as plane:
        key = {"name": "same", "identities": ["*"], "sha256": hash_key(PASSWORD)}
        assert refusal(await plane.api.post("/keys", json=key)) == (400, "invalid")
        await plane.reload(lambda file: file["admin"].update(password_file="caller.key"))
        headers = bearer(plane.starter.caller_key.read_text().strip())
        assert refusal(await plane.api.get("/health", headers=headers)) == (503, "locked")


def test_guessing_stops_one_source_for_a_while_and_a_stale_client_stops_nobody():
    logins = Logins()

    def status(password, client="192.0.2.1", now=0):
        try:
            logins.check([(b"authorization", f"bearer {password}".encode())], "né", client, now)
        except ApiError as error:
            return error.status
        return 200

    assert {status("stale") for _ in range(100)} == {401}
    assert status("né") == 200
    assert {status(guess) for guess in range(MAX_GUESSES - 1)} == {401}
    assert status("né") == 429
    assert status("né", client="192.0.2.2") == 200
    assert status("né", now=GUESS_WINDOW_SECONDS) == 200


@pytest.mark.parametrize(
    ("peer", "headers", "expected"),
    [
        ("192.0.2.1", {"x-forwarded-for": "203.0.113.9"}, "192.0.2.1"),
        ("10.0.0.1", {"x-forwarded-for": "203.0.113.9, 192.0.2.7, 10.0.0.2"}, "192.0.2.7"),
        ("10.0.0.1", {"x-forwarded-for": "junk, 192.0.2.7:5678"}, "192.0.2.7"),
        ("10.0.0.1", {"x-forwarded-for": "[2001:db8::1]:80"}, "2001:db8::1"),
        ("10.0.0.1", {"x-forwarded-for": "192.0.2.7", "x-real-ip": "192.0.2.8"}, "192.0.2.7"),
        ("::ffff:10.0.0.1", {"x-real-ip": "192.0.2.8"}, "192.0.2.8"),
        ("10.0.0.1", {"x-forwarded-for": "10.0.0.3"}, "10.0.0.3"),
        ("10.0.0.1", {"x-forwarded-for": "unknown"}, "None"),
        ("10.0.0.1", {}, "10.0.0.1"),
    ],
)
def test_the_client_is_the_rightmost_hop_that_is_not_trusted(peer, headers, expected):
    raw = [(name.encode(), value.encode()) for name, value in headers.items()]
    assert str(client_address(admin(trusted_proxies="10.0.0.0/8"), peer, raw)) == expected


@pytest.mark.parametrize(
    ("settings", "blocked"),
    [
        ({}, False),
        ({"blacklist": listed("192.0.2.0/24")}, True),
        ({"blacklist": listed("::/0")}, False),
        ({"blacklist": listed("192.0.2.1", expires_at="2029-12-31T00:00:00Z")}, False),
        ({"blacklist": listed("192.0.2.1", expires_at="2030-01-02T00:00:00Z")}, True),
        ({"blacklist": listed("0.0.0.0/0"), "whitelist": listed("192.0.2.1")}, False),
        (
            {"blacklist": listed("0.0.0.0/0"), "whitelist": listed("192.0.2.1")}
            | {"whitelist_priority": False},
            True,
        ),
        ({"whitelist_enabled": True}, True),
        (
            {"blacklist": listed("0.0.0.0/0"), "whitelist": listed("192.0.2.1")}
            | {"whitelist_priority": False, "whitelist_enabled": True},
            False,
        ),
    ],
)
def test_the_filter_weighs_its_two_lists(settings, blocked):
    section = admin(**settings)
    assert bool(why_blocked(section, client_address(section, "192.0.2.1", []), NOW)) == blocked
    assert why_blocked(section, None, NOW)


async def test_the_filter_covers_the_whole_address_and_locks_no_operator_out(tmp_path):
    proxied = {"x-forwarded-for": "192.0.2.7"}
    async with open_managed_plane(tmp_path) as plane:
        await plane.post("/security/blacklist", {"ip_pattern": "192.0.2.9/24", "reason": "a test"})
        ok(await plane.api.get("/health", headers=proxied))
        await plane.post("/security/config", {"trusted_proxies": ["127.0.0.1"]})
        for path in ("/api/health", "/metrics", "/"):
            response = await plane.api.get(plane.root + path, headers=proxied)
            assert refusal(response) == (403, "ip_blocked")
        await plane.delete("/security/blacklist?ip_pattern=192.0.2.0/24")
        ok(await plane.api.get("/health", headers=proxied))

        response = await plane.api.post("/security/config", json={"whitelist_enabled": True})
        assert refusal(response) == (409, "lockout")
        await plane.post("/security/whitelist", {"ip_pattern": "127.0.0.1"})
        await plane.post("/security/config", {"whitelist_enabled": True})
        response = await plane.api.delete("/security/whitelist?ip_pattern=127.0.0.1")
        assert refusal(response) == (409, "lockout")
        assert refusal(await plane.api.get("/health", headers=proxied)) == (403, "ip_blocked")


async def test_only_listed_origins_may_read_replies(tmp_path):
    async with open_managed_plane(tmp_path) as plane:

        async def preflight(origin):
            headers = {"origin": origin, "access-control-request-method": "POST"}
            headers["access-control-request-headers"] = "authorization"
            return (await plane.api.options("/keys", headers=headers | bearer("none"))).headers

        allowed = await preflight("http://localhost:3000")
        assert allowed["access-control-allow-origin"] == "http://localhost:3000"
        assert allowed["access-control-max-age"] == "3600"
        assert "access-control-allow-credentials" not in allowed
        assert "access-control-allow-origin" not in await preflight("https://other.test")
        response = await plane.api.get("/health", headers={"origin": "https://other.test"})
        assert "access-control-allow-origin" not in response.headers
        await plane.post("/security/config", {"cors": {"mode": "permissive"}})
        assert (await preflight("https://other.test"))["access-control-allow-origin"] == "*"


async def test_tls_serves_the_address_and_a_reload_renews_it(tmp_path):
    def issue(name):
        authority = make_certificate(tmp_path, f"{name}-ca")
        certificate, key = make_certificate(tmp_path, name, issuer=authority)
        trust = ssl.create_default_context(cafile=authority[0])
        return trust, {"cert_file": str(certificate), "key_file": str(key)}

    async def health(trust):
        async with httpx.AsyncClient(verify=trust, trust_env=False, headers=bearer()) as client:
            return ok(await client.get(f"https://{plane.managed.admin_address}/api/health"))

    (old_trust, old), (new_trust, new) = issue("old"), issue("new")
    async with open_managed_plane(tmp_path, {"tls": old}) as plane:
        with pytest.raises(httpx.TransportError):
            await plane.api.get("/health")
        mismatched = new | {"key_file": old["key_file"]}
        await plane.reload(lambda file: file["admin"].update(tls=mismatched))
        assert (await health(old_trust))["status"] == "ok"
        await plane.reload(lambda file: file["admin"].update(tls=new))
        assert (await health(new_trust))["status"] == "ok"


@pytest.mark.parametrize(
    ("body", "status", "said"),
    [
        (b"", 400, "not JSON"),
        (b"[" * 100_000, 400, "not JSON"),
        (b" " * 20_000_000, 413, "256 KiB"),
        (b"\xff\xff\xff", 400, "not JSON"),
        (b"{}", 400, "at least one of"),
        (b'{"mode": "\\ud800"}', 400, "not JSON"),
        (b'{"tpk_0123456789abcdef": 1}', 400, "unknown field `<a key>`"),
        (b'{"max_wait_seconds": 1.5}', 400, "max_wait_seconds"),
        (b'{"max_wait_seconds": 1e999}', 400, "max_wait_seconds"),
        (b'{"max_wait_seconds": 5.0}', 200, "saved"),
        ('{"mode": "Balance"}\r\n'.encode("utf-8-sig"), 200, "saved"),
        ('{"mode": "Balance"}\r\n'.encode("utf-16"), 200, "saved"),
    ],
    ids=lambda value: str(value[:24]) if isinstance(value, bytes) else None,
)
async def test_a_body_is_read_as_saved_or_refused_with_its_cause(tmp_path, body, status, said):
    async with open_managed_plane(tmp_path) as plane:
        response = await plane.api.post("/proxy/sticky", content=body)
        assert (response.status_code, said in response.text) == (status, True), response.text


async def test_a_client_that_leaves_in_mid_request_changes_nothing(tmp_path):
    head = f"POST /api/proxy/sticky HTTP/1.1\r\nHost: a\r\nX-Api-Key: {PASSWORD}\r\n"
    async with open_managed_plane(tmp_path) as plane:
        async with await trio.open_tcp_stream(*plane.managed.admin_address) as stream:
            await stream.send_all(f'{head}Content-Length: 99\r\n\r\n{{"mode":"Balance"}}'.encode())
            await stream.send_eof()
            assert not (await stream.receive_some()).startswith(b"HTTP/1.1 200")
        assert (await plane.get("/config"))["stored"] == []
