"""Clients with tokens, at a gateway that has the manual's issuers."""

import contextlib
import json
import re
import time

import jwt
import pytest
import trio
import yaml

import tunnelplane
from testbed.admin import open_managed_plane
from testbed.docs import example
from testbed.issuer import Signer
from testbed.processes import LOOPBACK, PATIENCE, TUNNELPLANE, Process, run
from tunnelplane.wire.errors import DeniedError

SIGNER = Signer("RS256")
SSO = "https://sso.example.com"


def pod(namespace, account):
    return {
        "iss": "https://kubernetes.default.svc.cluster.local",
        "aud": ["tunnelplane"],
        "sub": f"system:serviceaccount:{namespace}:{account}",
        "kubernetes.io": {
            "namespace": namespace,
            "pod": {"name": "web-5d9c", "uid": "0b8a5a52-6f1d-4c0e-9d55-3c1f0d6f2a11"},
            "serviceaccount": {"name": account, "uid": "7c1e9a40-2b7f-4f5e-8a3d-91d2c4e6b7f0"},
        },
    }


def job(**changes):
    return {
        "iss": "https://token.actions.githubusercontent.com",
        "sub": "repo:acme/shop:ref:refs/heads/main",
        "repository": "acme/shop",
        "repository_id": "74",
        "repository_owner_id": "65",
        "ref": "refs/heads/main",
    } | changes


def person(**changes):
    claims = {"iss": SSO, "aud": "tunnelplane-cli", "email": "al@example.com"}
    return claims | {"groups": ["staff", "dba"]} | changes


@contextlib.asynccontextmanager
async def open_plane(directory):
    settings = yaml.safe_load(example("tokens.md", "yaml", "issuers:"))
    (keys := directory / "keys.json").write_text(json.dumps(SIGNER.key_set))
    for issuer in settings["issuers"]:  # so that no real issuer is asked
        issuer["keys_file"] = str(keys)
    async with open_managed_plane(directory, **settings) as plane:
        plane.token_file = directory / "token"
        yield plane


def connect(plane, token, **options):
    plane.token_file.write_text(token if isinstance(token, str) else SIGNER.sign(**token))
    address = str(plane.gateway.address)
    return tunnelplane.connect(address, ca=plane.starter.ca, token_file=plane.token_file, **options)


async def until(condition):
    with trio.fail_after(PATIENCE):
        while not condition():
            await trio.sleep(0.02)


@pytest.mark.parametrize(
    ("claims", "identity", "name"),
    [
        (pod("shop", "web"), "ag::k8s-shop::web::", "k8s:system:serviceaccount:shop:web"),
        (job(), "ag::ci::migrations::", "github:repo:acme/shop:ref:refs/heads/main"),
        (person(), "ag::dba::al@example.com::", "sso:al@example.com"),
    ],
    ids=["kubernetes", "github", "person"],
)
async def test_a_token_opens_a_tunnel_under_its_name(tmp_path, listener, claims, identity, name):
    async with open_plane(tmp_path) as plane:
        await plane.expose("pg", listener.url)
        async with connect(plane, claims) as client:
            await client.open_tunnel("pg")
        (record,) = plane.audit(operation="tunnel_opened")
        assert re.fullmatch(identity + "[0-9a-f]{16}", record["actor_id"])
        assert (record["key"], record["workspace"]) == (name, identity.split("::")[1])


REFUSED = [
    (job(repository_id="75"), "no rule matches"),  # the same name, in a new owner's hands
    (job(ref="refs/heads/main2"), "no rule matches"),
    (pod("default", "web"), "no rule matches"),
    (pod("db", "postgres"), "is for a service"),
    (person(groups="dba-trainees"), "no rule matches"),
    (person(groups=None), "no rule matches"),
    (person(email_verified=False), "no verified 'email'"),
    (person(email="a::b"), "makes no identity"),
    (person(email="a:"), "makes no identity"),
    (person(email="*"), "holds a wildcard"),
    (person(email="[a-z]?"), "holds a wildcard"),
    (pod("shop", ["web"]), "is not one value"),
    (person(iss=SSO + "/"), "is not known to this gateway"),
    (person(iss="\ud800"), "is not known to this gateway"),
    (pod("shop", "web") | {"iss": job()["iss"]}, "no rule matches"),  # another issuer's rule
    (person(iss=[SSO]), "is not known to this gateway"),
    (person(aud="tunnelplane"), "another audience"),
    (person(aud=None), "has no `aud`"),
    (person(exp=None), "has no `exp`"),
    (person(exp="9999999999"), "is not a time"),
    (person(exp=float("nan")), "is not a time"),
    (person(exp=1700000000), "has expired, at 2023-11-14"),
    (person(nbf=2**40), "not valid yet"),
    (person(filler="x" * 16384), "larger than 16 KiB"),
    (Signer("RS256").sign(**person()), "signature is wrong"),
    (Signer("ES256", "other").sign(**person()), "not signed by any"),
    (jwt.encode(person(exp=2**40), "s" * 32, "HS256"), "'HS256', is not allowed"),
    (jwt.encode(person(exp=2**40), None, "none"), "'none', is not allowed"),
    ("eyJhbGciOiJ.eyJ.", "malformed"),
]


async def test_each_bad_token_is_told_what_is_wrong(tmp_path, monkeypatch):
    monkeypatch.setattr("tunnelplane.gateway.logins.FAILURE_DELAY_SECONDS", 0)
    async with open_plane(tmp_path) as plane:
        for token, cause in REFUSED:
            with pytest.raises(DeniedError, match=cause):
                async with connect(plane, token):
                    pass
        assert plane.audit(operation="auth_failed")[0]["key"].startswith("github:repo:acme/")


async def test_a_token_may_claim_what_any_of_its_rules_gives_and_nothing_else(tmp_path):
    claims = person(groups=["analysts", "dba"])
    async with open_plane(tmp_path) as plane:
        async with connect(plane, claims, identity="ag::analysts::al@example.com::1"):
            pass
        for identity in ("ag::dba::bo@example.com::1", "ag::default::forward::1", "sv::pg::1"):
            with pytest.raises(DeniedError, match="may not connect as"):
                async with connect(plane, claims, identity=identity):
                    pass


async def renew(plane, session, claims):
    answers, send = [], session.send
    session.send = lambda message: (answers.append(message), send(message))
    plane.token_file.write_text(SIGNER.sign(jti="renewed", **claims))
    await until(lambda: any(each.HasField("token_renewal_answer") for each in answers))


def pass_time(monkeypatch, seconds):
    real = time.time
    monkeypatch.setattr(time, "time", lambda: real() + seconds)


@pytest.fixture
def hurried(monkeypatch):
    monkeypatch.setattr("tunnelplane.core.ended_key._LOOK_SECONDS", 0.02)
    monkeypatch.setattr("tunnelplane.core.connection._REFUSED_BACKOFF_SECONDS", (0.02, 0.02))
    monkeypatch.setattr("tunnelplane.core.token_renewal.TOKEN_CHECK_SECONDS", 0.02)
    monkeypatch.setattr("tunnelplane.gateway.tokens.sessions._LOOK_SECONDS", 0.02)
    monkeypatch.setattr("tunnelplane.gateway.tokens.sessions.RENEWAL_SECONDS", 0)


async def test_a_tunnel_lasts_as_long_as_its_holders_newest_token(
    tmp_path, listener, monkeypatch, hurried
):
    async with open_plane(tmp_path) as plane:
        await plane.expose("pg", listener.url)
        async with connect(plane, person(), resume_grace=0) as client:
            tunnel = await client.open_tunnel("pg")
            with await trio.to_thread.run_sync(listener.accept) as backend:
                (session,) = (each for each in plane.gateway.sessions if each.principal.has_token)
                await renew(plane, session, person(exp=time.time() + 2000))
                pass_time(monkeypatch, 1000)
                plane.token_file.write_text(SIGNER.sign(**person(sub="another", exp=2**40)))
                await until(lambda: plane.audit(operation="auth_failed"))
                backend.sendall(b"alive")
                assert await tunnel.receive_some() == b"alive"
                assert not session.ended
                plane.token_file.write_text("")
                pass_time(monkeypatch, 1001)
                with pytest.raises(trio.BrokenResourceError, match="the token has expired"):
                    await tunnel.receive_some()
            plane.token_file.write_text(SIGNER.sign(**person(exp=1)))
            await until(lambda: "has expired" in str(plane.audit(operation="auth_failed")))
            plane.token_file.write_text(SIGNER.sign(**person()))
            await until(lambda: len(plane.gateway.sessions) == 2)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda file: file["issuers"].pop(), "no longer listed"),
        (lambda file: file["issuers"][-1]["rules"].pop(0), "no rule matches"),
    ],
)
async def test_a_reload_ends_only_the_tokens_that_it_no_longer_allows(
    tmp_path, listener, change, cause
):
    async with open_plane(tmp_path) as plane:
        await plane.expose("pg", listener.url)
        async with connect(plane, person()) as client:
            tunnel = await client.open_tunnel("pg")
            await plane.reload(lambda file: file["issuers"].pop(0))
            assert len(plane.gateway.sessions) == 2
            await plane.reload(change)
            with pytest.raises(trio.BrokenResourceError, match=cause):
                await tunnel.receive_some()


async def test_a_tunnel_ends_when_its_tokens_key_is_withdrawn(tmp_path, listener, hurried):
    async with open_plane(tmp_path) as plane:
        await plane.expose("pg", listener.url)
        async with connect(plane, person(exp=2**40)) as client:
            tunnel = await client.open_tunnel("pg")
            (keys := tmp_path / "new.json").write_text(json.dumps(Signer().key_set))
            await plane.reload(lambda file: file["issuers"][-1].update(keys_file=str(keys)))
            with pytest.raises(trio.BrokenResourceError, match="has withdrawn the key"):
                await tunnel.receive_some()


async def test_a_renewal_must_have_the_name_that_the_audit_log_shows(tmp_path, hurried):
    async with open_plane(tmp_path) as plane:
        await plane.reload(lambda file: file["issuers"][1].update(name_claim="actor"))
        async with connect(plane, job(actor="al")):
            (session,) = plane.gateway.sessions
            await renew(plane, session, job(actor="bo"))
            await until(lambda: plane.audit(operation="auth_failed"))
            assert "is for github:bo, and the session for github:al" in str(plane.audit())


async def test_a_client_that_has_gone_keeps_no_place_in_the_queue(tmp_path, monkeypatch):
    waiting = []

    async def wait_in_queue(verifier, token, source):
        waiting.append(token)
        try:
            await trio.sleep_forever()
        finally:
            waiting.remove(token)

    async def log_in():
        async with connect(plane, person()):
            pass

    monkeypatch.setattr("tunnelplane.gateway.tokens.verifier.Verifier.verify", wait_in_queue)
    async with open_plane(tmp_path) as plane:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(log_in)
            await until(lambda: waiting)
            nursery.cancel_scope.cancel()
        await until(lambda: not waiting)


async def test_an_expiry_after_a_renewal_is_reported_once(tmp_path, monkeypatch, hurried, caplog):
    async with open_plane(tmp_path) as plane, connect(plane, person()):
        (session,) = plane.gateway.sessions
        await renew(plane, session, person())
        pass_time(monkeypatch, 1000)
        await until(lambda: plane.audit(operation="auth_failed"))
        plane.token_file.write_text(SIGNER.sign(**person()))
        await until(lambda: len(plane.gateway.sessions))
    assert caplog.text.count("access has ended") == 1


async def test_a_token_may_come_as_a_key_but_only_to_a_gateway_with_issuers(tmp_path):
    async with open_plane(tmp_path) as plane:
        options = {"ca": plane.starter.ca, "api_key": SIGNER.sign(**job())}
        async with tunnelplane.connect(str(plane.gateway.address), **options) as client:
            assert client.identity.startswith("ag::ci::migrations::")
        await plane.reload(lambda file: file.pop("issuers"))
        with pytest.raises(DeniedError, match="takes no tokens"):
            async with connect(plane, job()):
                pass


async def test_a_claim_cannot_complete_the_default_workspace(tmp_path):
    async with open_plane(tmp_path) as plane:
        rule = {"claims": {"groups": "dba"}, "identity": "ag::de{team}::x::*"}
        await plane.reload(lambda file: file["issuers"][-1].update(rules=[rule]))
        with pytest.raises(DeniedError, match="may not be in the workspace 'default'"):
            async with connect(plane, person(team="fault")):
                pass


@pytest.mark.processes
async def test_a_sidecar_and_a_command_take_token_files(tmp_path, listener):
    async with open_plane(tmp_path) as plane:
        address, ca = str(plane.gateway.address), str(plane.starter.ca)
        (tmp_path / "service").write_text(SIGNER.sign(**pod("db", "postgres")))
        plane.token_file.write_text(SIGNER.sign(**job()) + "\n")
        backend = {"name": "main", "kind": "tcp", "url": listener.url}
        settings = {
            "gateway": {"address": address, "token_path": "service", "tls": {"ca_file": ca}},
            "service": {"implementation": "pg", "specifier": "one"},
            "terminator": {"enabled": True, "backends": [backend]},
            "admin": {"listen": f"{LOOPBACK}:0"},
        }
        (file := tmp_path / "sidecar.yaml").write_text(yaml.safe_dump(settings))

        def list_services():
            with Process(TUNNELPLANE, "sidecar", "--config", file) as sidecar:
                sidecar.wait_for_log("connected")
                link = "--gateway", address, "--ca", ca, "--token-file", plane.token_file
                return run(TUNNELPLANE, "ls", "--json", *link).stdout

        assert "pg" in await trio.to_thread.run_sync(list_services)
