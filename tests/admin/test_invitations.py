"""Invitations, from the API that makes one to the join that spends it."""

import contextlib
import dataclasses
from datetime import UTC, datetime, timedelta

import pytest
import trio
from Cryptodome.Util.asn1 import DerObject, DerSequence

import tunnelplane
from testbed import servers
from testbed.admin import open_managed_plane, refusal
from tunnelplane.admin.routes import invitations as routes
from tunnelplane.client import joining
from tunnelplane.config.errors import ConfigError
from tunnelplane.config.invitation_token import parse_token
from tunnelplane.config.profiles import load_profile, profile_names
from tunnelplane.gateway.joins import Joins
from tunnelplane.gateway.logins import FREE_FAILURES
from tunnelplane.net.x509 import public_key_pin, read_authority, read_fields
from tunnelplane.wire.errors import DeniedError


async def invite(plane, name="analyst", **body):
    body = {"name": name, "gateway": str(plane.gateway.address)} | (body or {"to": ["sv::pg::*"]})
    return parse_token((await plane.post("/invitations", body))["token"])


async def audited(plane, operation):
    records = (await plane.get("/logs", event_type="auth"))["items"]
    return [record for record in records if record["operation"] == operation]


@pytest.fixture
def secrets_seen(monkeypatch):
    """Each secret that reaches a gateway."""
    seen, answer = [], Joins.answer

    async def watched(self, join, peer):
        seen.extend(filter(None, [join.secret]))
        return await answer(self, join, peer)

    monkeypatch.setattr(Joins, "answer", watched)
    return seen


async def test_an_invited_caller_gets_its_own_name_and_only_what_was_given(tmp_path, listener):
    async with open_managed_plane(tmp_path) as plane:
        await plane.expose("pg", f"db-1={listener.url}", f"root={listener.url}")
        await plane.expose("other", listener.url)
        await joining.join(await invite(plane, to=["sv::pg::*"], hints=["db-*"]), "default")
        async with tunnelplane.connect(profile="default") as client:
            assert client.identity.startswith("ag::invited::analyst::")
            await client.open_tunnel("pg", remote_hint="db-1")
            for target, hint in [("pg", "root"), ("other", "db-1")]:
                with pytest.raises(DeniedError):
                    await client.open_tunnel(target, remote_hint=hint)
        assert [record["key"] for record in await audited(plane, "joined")] == ["analyst"]


async def test_an_invited_service_can_be_nothing_else(tmp_path):
    async with open_managed_plane(tmp_path) as plane:
        await joining.join(await invite(plane, service="pg"), "default")
        async with tunnelplane.connect(profile="default", identity="sv::pg::one"):
            pass
        for identity in ("sv::other::one", None):
            with pytest.raises(DeniedError, match="may not connect as"):
                async with tunnelplane.connect(profile="default", identity=identity):
                    pass


async def test_only_the_client_whose_answer_was_lost_can_repeat_a_join(tmp_path, monkeypatch):
    def lose(name, profile):
        raise ConfigError("lost")

    async with open_managed_plane(tmp_path) as plane:
        token = await invite(plane)
        with monkeypatch.context() as patch, pytest.raises(ConfigError, match="lost"):
            patch.setattr(joining, "save_profile", lose)
            await joining.join(token, "default")
        with monkeypatch.context() as patch, pytest.raises(DeniedError, match="already been used"):
            patch.setenv("XDG_CONFIG_HOME", str(tmp_path / "another machine"))
            await joining.join(token, "default")
        assert (await joining.join(token, "default")).repeated
        async with tunnelplane.connect(profile="default"):
            pass
        assert (await audited(plane, "auth_failed"))[0]["key"] == "analyst"


@pytest.mark.parametrize("store", ["sqlite", "postgres"])
async def test_one_join_wins_when_two_gateways_race(tmp_path, store):
    async def race(plane, token):
        answer = plane.gateway.logins.joins.redeem
        try:
            await answer(token.secret, plane.gateway.id * 4, lambda answer: None)
            results.append("joined")
        except DeniedError as error:
            results.append(error.cause)

    async with contextlib.AsyncExitStack() as stack:
        location = str(tmp_path / "shared.db")
        if store == "postgres":
            port = stack.enter_context(servers.postgres()).port
            location = f"postgresql://postgres@127.0.0.1:{port}/postgres"
        planes = [
            await stack.enter_async_context(open_managed_plane(tmp_path / name, store=location))
            for name in "ab"
        ]
        token, results = await invite(planes[0]), []
        await planes[1].managed.refresh()
        async with trio.open_nursery() as nursery:
            for plane in planes:
                nursery.start_soon(race, plane, token)
        assert sorted(results) == ["joined", "the invitation has already been used"]


async def test_a_token_says_whether_it_is_expired_revoked_or_unknown(tmp_path, monkeypatch):
    async with open_managed_plane(tmp_path) as plane:
        revoked = await invite(plane, "revoked")
        await plane.delete("/invitations/revoked")
        monkeypatch.setattr(routes, "TOKEN_HOURS", 0)
        expired = await invite(plane, "expired")
        unknown = dataclasses.replace(expired, secret=b"x" * 20)
        for token, cause in [(revoked, "revoked"), (expired, "expired"), (unknown, "not known")]:
            with pytest.raises(DeniedError, match=f"the invitation .*{cause}"):
                await joining.join(token, "default")
        assert not profile_names()
        assert not (await plane.get("/invitations"))["items"]


async def test_failed_joins_are_limited_like_failed_logins(tmp_path):
    async with open_managed_plane(tmp_path) as plane:
        good = await invite(plane)
        for _ in range(FREE_FAILURES + 1):
            with pytest.raises(DeniedError):
                await joining.join(dataclasses.replace(good, secret=b"x" * 20), "default")
        assert len(await audited(plane, "auth_failed")) == FREE_FAILURES
        await joining.join(good, "default")


async def test_a_gateway_that_does_not_match_the_pin_never_sees_the_secret(tmp_path, secrets_seen):
    async with (
        open_managed_plane(tmp_path / "a") as real,
        open_managed_plane(tmp_path / "b") as other,
    ):
        token = await invite(real)
        assert token.pin == public_key_pin(read_authority(real.starter.ca))
        misled = dataclasses.replace(token, gateways=(other.gateway.address,))
        with pytest.raises(DeniedError, match="does not have the CA"):
            await joining.join(misled, "default")
        # The right CA is no proof, unless it signed the certificate.
        await other.reload(lambda file: file["tls"].update(ca_file=str(real.starter.ca)))
        with pytest.raises(DeniedError, match="not trusted"):
            await joining.join(misled, "default")
        assert not secrets_seen
        await joining.join(token, "default")
        assert secrets_seen == [token.secret]


def with_second_key(certificate, public_key):
    """It also holds `public_key`, where a reader that knows only one-byte tags finds the key."""

    def element(tag, content):
        return tag + DerObject(0, content).encode()[1:]

    body, algorithm, signature = DerSequence().decode(certificate)
    version, _, _, *fields = DerSequence().decode(body)
    rest, (oid,) = b"".join(fields), DerSequence().decode(algorithm)
    # Such a reader skips 16 bytes, and then sees three empty fields, the key, and one more field.
    hidden = bytes(2) + b"\x04\x00" * 3 + public_key + element(b"\x04", rest).removesuffix(rest)
    content = oid + element(b"\x04", hidden)
    long_tagged = b"\x3f\x10\x81" + bytes([len(content)]) + content
    body = element(b"\x30", version + b"\x02\x01\x01" + long_tagged + rest)
    return element(b"\x30", body + algorithm + signature)


async def test_a_ca_that_holds_the_pinned_key_beside_its_own_is_no_anchor(tmp_path, secrets_seen):
    async with (
        open_managed_plane(tmp_path / "a") as real,
        open_managed_plane(tmp_path / "b") as other,
    ):
        pinned = read_fields(real.gateway.ca).public_key
        other.gateway.logins.joins._ca = lambda: with_second_key(other.gateway.ca, pinned)
        misled = dataclasses.replace(await invite(real), gateways=(other.gateway.address,))
        with pytest.raises(DeniedError) as refused:
            await joining.join(misled, "default")
        assert not secrets_seen
        assert "does not have the CA" in refused.value.cause


async def test_without_a_pin_the_systems_authorities_decide(tmp_path, secrets_seen, monkeypatch):
    async with open_managed_plane(tmp_path) as plane:
        await plane.reload(lambda file: file["tls"].pop("ca_file"))
        token = await invite(plane)
        with pytest.raises(DeniedError, match="not trusted"):
            await joining.join(token, "default")
        assert not secrets_seen
        monkeypatch.setenv("SSL_CERT_FILE", str(plane.starter.ca))
        await joining.join(token, "default")
        assert not load_profile("default").ca


async def test_the_certificate_must_hold_the_name_that_is_dialled(tmp_path, secrets_seen):
    async with open_managed_plane(tmp_path, listen="127.0.0.2:0") as plane:
        with pytest.raises(DeniedError, match="mismatch"):
            await joining.join(await invite(plane), "default")
        assert not secrets_seen


async def test_a_known_or_revoked_key_is_refused_and_spends_nothing(tmp_path, monkeypatch):
    async with open_managed_plane(tmp_path) as plane:
        made = (await plane.post("/keys", {"name": "old", "identities": ["ag::x::*"]}))["key"]
        await plane.delete("/keys/old")
        token = await invite(plane)
        for key in (made, plane.starter.caller_key.read_text().strip()):
            with monkeypatch.context() as patch, pytest.raises(DeniedError, match="known here"):
                patch.setenv("XDG_CONFIG_HOME", str(tmp_path / key[-8:]))
                patch.setattr(joining, "new_key", lambda key=key: key)
                await joining.join(token, "default")
        await joining.join(token, "default")


async def test_revoking_the_key_ends_its_rules_and_frees_its_name(tmp_path):
    tomorrow = (datetime.now(UTC) + timedelta(1)).isoformat()
    async with open_managed_plane(tmp_path) as plane:
        before = await plane.get("/acl")
        token = await invite(plane, to=["sv::a::*", "sv::b::*"], expires_at=tomorrow)
        await joining.join(token, "default")
        assert (await plane.get("/acl"))["total"] == before["total"] + 2
        await plane.delete("/keys/analyst")
        assert await plane.get("/acl") == before
        await invite(plane)
        stored = (plane.starter.directory / "tunnelplane.db").read_bytes()
        for secret in (
            token.secret,
            token.secret.hex().encode(),
            load_profile("default").api_key.encode(),
        ):
            assert secret not in stored


async def test_a_name_is_one_unused_literal_segment(tmp_path):
    async with open_managed_plane(tmp_path) as plane:
        await invite(plane)
        taken, invalid = (409, "exists"), (400, "invalid")
        names = {"analyst": taken, "caller": taken} | dict.fromkeys(
            ["a*", "a::b", "[a]", ""], invalid
        )
        for name, expected in names.items():
            response = await plane.api.post("/invitations", json={"name": name, "service": "pg"})
            assert refusal(response) == expected


async def test_an_empty_list_of_hints_does_not_allow_every_hint(tmp_path):
    async with open_managed_plane(tmp_path) as plane:
        body = {"name": "analyst", "to": ["sv::pg::*"], "hints": []}
        assert refusal(await plane.api.post("/invitations", json=body)) == (400, "invalid")
        blank = await plane.api.post("/invitations", json=body | {"hints": [""]})
        assert "Expected a hint" in blank.text


async def test_inviting_warns_of_rules_and_keys_that_cover_the_invited(tmp_path):
    async with open_managed_plane(tmp_path) as plane:
        assert not (await plane.post("/invitations", {"name": "a", "to": ["sv::pg::*"]}))[
            "warnings"
        ]
        await plane.post("/acl", {"from": "ag::*", "to": "sv::billing::*"})
        await plane.post("/keys", {"name": "wide", "identities": ["ag::invited::*"]})
        rule, key = (await plane.post("/invitations", {"name": "b", "to": ["sv::pg::*"]}))[
            "warnings"
        ]
        assert "sv::billing::*" in rule
        assert "'wide'" in key
