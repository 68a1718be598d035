"""Fetching an issuer's keys, and the bounds on what clients can make a gateway do."""

import contextlib
import json

import pytest
import trio
import trio.testing

from testbed.issuer import AUDIENCE, Signer, open_issuer
from tunnelplane.cli.init import write_starter
from tunnelplane.config.issuers import Issuer
from tunnelplane.gateway.policy import LoginRefused
from tunnelplane.gateway.tokens.issuer_keys import MAX_FETCH_SECONDS, MIN_FETCH_SECONDS
from tunnelplane.gateway.tokens.verifier import MAX_WAITING_PER_SOURCE, Verifier
from tunnelplane.net.nurseries import open_background


@pytest.fixture
def issuer():
    with open_issuer() as server:
        yield server


@pytest.fixture
def clock():
    """It runs a little, for the pause between checks. Tests make it jump."""
    return trio.testing.MockClock(rate=0.2)


@contextlib.asynccontextmanager
async def open_verifier(url, **fields):
    verifier = Verifier([Issuer(name="i", issuer=url, audience=AUDIENCE, rules=(), **fields)])
    async with open_background() as nursery:
        verifier.start(nursery)
        yield verifier


async def result(verifier, token, source="here"):
    try:
        return (await verifier.verify_login(token, source)).text("sub")
    except LoginRefused as refusal:
        return refusal.cause


@pytest.mark.parametrize("algorithm", ["RS512", "PS256", "ES256", "EdDSA"])
@pytest.mark.parametrize("key_id", ["one", None])
async def test_each_kind_of_key_is_discovered(issuer, clock, algorithm, key_id):
    issuer.signer = Signer(algorithm, key_id)
    async with open_verifier(issuer.url) as verifier:
        assert await result(verifier, issuer.signer.sign(iss=issuer.url)) == "u1"


async def test_unknown_keys_cause_fetches_at_a_limited_rate(issuer, clock):
    old, new = issuer.signer, Signer(id="two")
    async with open_verifier(issuer.url) as verifier:
        assert await result(verifier, old.sign(iss=issuer.url)) == "u1"
        issuer.signer = new
        for _ in range(5):
            assert "not signed by any" in await result(verifier, new.sign(iss=issuer.url))
        assert issuer.requests.count("/keys") == 1
        clock.jump(MIN_FETCH_SECONDS)
        assert await result(verifier, new.sign(iss=issuer.url)) == "u1"
        assert "not signed by any" in await result(verifier, old.sign(iss=issuer.url))
        assert issuer.requests.count("/keys") == 2


async def test_keys_serve_while_the_issuer_hangs_and_after_it_fails(issuer, clock):
    token = issuer.signer.sign(iss=issuer.url)
    async with open_verifier(issuer.url) as verifier:
        assert await result(verifier, token) == "u1"
        issuer.answering.clear()
        issuer.status = 503
        clock.jump(MAX_FETCH_SECONDS)
        verifier.tick()
        assert await result(verifier, token) == "u1"
        issuer.answering.set()
        assert "cannot get the keys" in await result(verifier, Signer(id="x").sign(iss=issuer.url))
        assert await result(verifier, token) == "u1"
        assert len(issuer.requests) == 3


@pytest.mark.parametrize("changes", [{"issuer": "other"}, {"jwks_uri": "keys"}, {"jwks_uri": 1}])
async def test_a_wrong_description_gives_no_keys(issuer, clock, changes):
    issuer.changes = changes
    async with open_verifier(issuer.url) as verifier:
        assert "cannot get the keys" in await result(verifier, issuer.signer.sign(iss=issuer.url))
    assert "/keys" not in issuer.requests


async def test_an_issuers_certificate_is_checked(tmp_path, clock):
    starter = write_starter(tmp_path / "plane")
    with open_issuer(*(starter.directory / name for name in ("gateway.pem", "gateway.key"))) as tls:
        token = tls.signer.sign(iss=tls.url)
        async with open_verifier(tls.url) as verifier:
            assert "cannot get the keys" in await result(verifier, token)
        async with open_verifier(tls.url, ca_file=starter.ca) as verifier:
            assert await result(verifier, token) == "u1"


async def test_a_keys_file_is_read_again(tmp_path, clock):
    file = tmp_path / "keys.json"
    async with open_verifier("cluster", keys_file=file) as verifier:
        assert "cannot get the keys" in await result(verifier, Signer().sign(iss="cluster"))
        for signer in (Signer(id="one"), Signer(id="two")):
            file.write_text(json.dumps(signer.key_set))
            clock.jump(MIN_FETCH_SECONDS)
            assert await result(verifier, signer.sign(iss="cluster")) == "u1"


async def test_an_issuer_can_withdraw_its_last_key_but_an_outage_withdraws_none(issuer, clock):
    token = issuer.signer.sign(iss=issuer.url)
    async with open_verifier(issuer.url) as verifier:
        claims = await verifier.verify_login(token, "here")

        async def fetch(status):
            issuer.status = status
            clock.jump(MIN_FETCH_SECONDS)
            await result(verifier, Signer(id="x").sign(iss=issuer.url))

        for status in (200, 503):
            await fetch(status)
            verifier.recheck(claims)
        issuer.signer.key_set = {"keys": []}
        await fetch(200)
        assert "cannot get the keys" in await result(verifier, token)
        with pytest.raises(LoginRefused, match="has withdrawn"):
            verifier.recheck(claims)


async def test_a_crowd_from_one_source_is_bounded_and_holds_up_no_other(issuer):
    token, results = issuer.signer.sign(iss=issuer.url), []

    async def log_in(token, source):
        results.append(await result(verifier, token, source))

    async with open_verifier(issuer.url) as verifier:
        assert await result(verifier, token) == "u1"
        async with trio.open_nursery() as nursery:
            for _ in range(MAX_WAITING_PER_SOURCE + 10):
                nursery.start_soon(log_in, "e30.e30.", "crowd")
            await trio.lowlevel.checkpoint()
            nursery.start_soon(log_in, token, "other")
    assert results.count("too many tokens wait to be checked") == 10
    assert results.index("u1") < 10 + 5
