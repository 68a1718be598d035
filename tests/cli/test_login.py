"""`tunnelplane login`, in Chromium, against npm's oidc-provider."""

import contextlib
import json
import re
import shutil
import socket
import stat
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from urllib.parse import parse_qsl, urlsplit

import httpx
import pytest
import trio
import yaml

import tunnelplane
from testbed.docs import example
from testbed.in_process import open_plane
from testbed.issuer import Signer
from testbed.processes import (
    LOOPBACK,
    PATIENCE,
    PROXY_VARIABLES,
    TUNNELPLANE,
    Process,
    free_port,
    program,
    run,
    wait_until,
)
from tests.admin.browser import open_tab
from tunnelplane.config.addresses import Address
from tunnelplane.config.profiles import Profile, SignIn, profile_path, save_profile, write_private
from tunnelplane.core.sign_in import accept_tokens, load_tokens, refresh, tokens_path
from tunnelplane.wire.errors import DeniedError

HERE = Path(__file__).parent
BUILD_SECONDS = 300
CLIENT = "tunnelplane-cli"

pytestmark = [pytest.mark.processes, pytest.mark.timeout(BUILD_SECONDS + 120)]


@pytest.fixture(scope="module")
def provider():
    build = HERE.parents[1] / "build" / "oidc_provider"
    shutil.copytree(HERE / "oidc_provider", build, dirs_exist_ok=True)
    options = ["--prefer-offline", "--ignore-scripts", "--no-audit", "--no-fund"]
    run(
        program("npm", "npm"), "ci", *options, cwd=build, timeout=BUILD_SECONDS, env=PROXY_VARIABLES
    )
    port = free_port()
    with Process(program("node", "nodejs"), build / "provider.js", port, 600) as process:
        process.wait_for_text("listening")
        process.url = f"http://{LOOPBACK}:{port}"
        yield process


@pytest.fixture(scope="module")
def tab(tmp_path_factory):
    with open_tab(tmp_path_factory.mktemp("chromium")) as tab:
        yield tab


@contextlib.contextmanager
def start_login(*options, env=None):
    with Process(TUNNELPLANE, "login", *options, env=env) as login:
        login.url = login.wait_for(lambda: re.search(r"http://\S+(?=\n)", login.log), "a URL")[0]
        yield login


def first_options(provider, gateway=None):
    gateway = gateway or f"{LOOPBACK}:{free_port()}"
    return "--gateway", gateway, "--issuer", provider.url, "--client-id", CLIENT


def open_page(tab, url):
    tab.call("Network.clearBrowserCookies")
    tab.call("Page.navigate", url=url)
    tab.wait_for("button", "Sign-in")


def press(tab, selector, next_text):
    """No script is run while the page changes, since it would lose its context."""
    tab.call("Page.enable")
    tab.events.clear()
    tab.evaluate(f"setTimeout(() => document.querySelector({selector!r}).click())")
    wait_until(lambda: tab.call("Page.enable") or tab.seen("Page.loadEventFired"), "the next page")
    tab.wait_for("body", next_text)


def log_in(tab, directory, person, *options):
    """The command's exit status and output. Its browser is a script that passes on the address."""
    (browser := directory / "browser").write_text('#!/bin/sh\necho "opened $1" >&2\n')
    browser.chmod(0o700)
    with start_login(*options, env={"BROWSER": str(browser)}) as login:
        login.wait_for_text(f"opened {login.url}")
        open_page(tab, login.url)
        tab.evaluate(f"document.querySelector('[name=login]').value = {person!r}")
        tab.evaluate("document.querySelector('[name=password]').value = 'any'")
        press(tab, "button", "Continue")
        press(tab, "button", "You can close this page")
        return login.popen.wait(PATIENCE), login.log


def make_due():
    tokens = json.loads(tokens_path("default").read_text())
    write_private(tokens_path("default"), json.dumps(tokens | {"refresh_at": 0}))


async def test_a_person_signs_in_stays_signed_in_and_is_named_in_the_audit_log(
    tmp_path, provider, tab, listener
):
    settings = yaml.safe_load(example("tokens.md", "yaml", "issuers:"))
    settings["issuers"] = [settings["issuers"][-1] | {"issuer": provider.url}]
    in_thread = trio.to_thread.run_sync
    async with open_plane(tmp_path, "native", **settings) as plane:
        await plane.expose("pg", listener.url)
        options = *first_options(provider, plane.gateway.address), "--ca", plane.starter.ca
        status, said = await in_thread(log_in, tab, tmp_path, "bob", *options, "--scope", "groups")
        assert (status, "no rule matches the token of sso:bob@example.com" in said) == (1, True)
        status, said = await in_thread(log_in, tab, tmp_path, "alice")
        assert (status, "knows you as ag::dba::alice@example.com::" in said) == (0, True)
        first = load_tokens("default")
        assert first.id_token not in said and first.refresh_token not in said
        assert stat.S_IMODE(tokens_path("default").stat().st_mode) == 0o600

        # The provider ends a sign-in whose refresh token is used twice.
        def refresh_at_once():
            with ThreadPoolExecutor() as threads:
                list(threads.map(refresh, ["default"] * 4))

        make_due()
        await in_thread(refresh_at_once)
        assert provider.log.count("granted refresh_token") == 1
        make_due()
        assert "pg" in (await in_thread(run, TUNNELPLANE, "ls")).stdout
        assert provider.log.count("granted refresh_token") == 2

        async with tunnelplane.connect(profile="default", resume_grace=0) as client:
            tunnel = await client.open_tunnel("pg")
            (session,) = (each for each in plane.gateway.sessions if each.principal.has_token)
            answers, send, old = [], session.send, load_tokens("default").id_token
            session.send = lambda message: (answers.append(message), send(message))
            with trio.fail_after(PATIENCE):
                while not any(each.HasField("token_renewal_answer") for each in answers):
                    # Within one second, the provider would sign the same token again.
                    tokens = load_tokens("default")
                    if tokens.id_token == old and not tokens.is_due:
                        make_due()
                    await trio.sleep(0.2)
            assert not any(each.token_renewal_answer.refusal for each in answers)
            with await in_thread(listener.accept) as backend:
                backend.sendall(b"alive")
                assert await tunnel.receive_some() == b"alive"
        (record,) = plane.audit(operation="tunnel_opened")
        assert record["key"] == "sso:alice@example.com"
        assert record["actor_id"].startswith("ag::dba::alice@example.com::")

    form = {"token": load_tokens("default").refresh_token, "client_id": CLIENT}
    httpx.post(f"{provider.url}/token/revocation", data=form, trust_env=False).raise_for_status()
    make_due()
    with pytest.raises(DeniedError, match=r"invalid_grant.*run `tunnelplane login`"):
        refresh("default")
    assert not load_tokens("default").is_due


def test_only_the_issuers_answer_ends_the_wait_and_a_refusal_saves_nothing(provider, tab):
    with start_login(*first_options(provider), "--no-browser") as login:
        redirect = dict(parse_qsl(urlsplit(login.url).query))["redirect_uri"]
        with socket.create_connection((LOOPBACK, urlsplit(redirect).port)):  # It stays idle.
            stray = httpx.get(redirect, params={"code": "c", "state": "é"}, trust_env=False)
            assert stray.status_code == 400
            open_page(tab, login.url)
            press(tab, "a[href$=abort]", "You can close this page")
            assert login.popen.wait(PATIENCE) == 1
        assert "the issuer refused: 'access_denied'" in login.log
    assert not profile_path("default").exists()


def test_an_answer_from_another_issuer_is_refused(provider):
    with start_login(*first_options(provider), "--no-browser") as login:
        asked = dict(parse_qsl(urlsplit(login.url).query))
        answer = {"code": "c", "state": asked["state"], "iss": "other"}
        httpx.get(asked["redirect_uri"], params=answer, trust_env=False)
        assert login.popen.wait(PATIENCE) == 1
        assert "the answer is not from" in login.log


def test_a_login_that_cannot_work_opens_no_browser(provider):
    def failure(*options):
        result = run(TUNNELPLANE, "login", "--no-browser", *options, check=False)
        assert result.returncode and "Sign in at" not in result.stderr
        return result.stderr

    assert "needs --gateway, --issuer and --client-id" in failure()
    assert "calls itself" in failure(*first_options(provider), "--issuer", provider.url + "/")
    assert "cannot listen" in failure(
        *first_options(provider), "--port", urlsplit(provider.url).port
    )
    save_profile("default", Profile(gateway=(Address(LOOPBACK, free_port()),), api_key="k"))
    assert "holds a key" in failure(*first_options(provider))


@pytest.mark.parametrize("claim", ["iss", "aud", "nonce", "exp"])
def test_an_id_token_for_another_sign_in_is_refused(claim):
    claims = {"iss": "i", "aud": "c", "nonce": "n", "iat": 1} | {claim: "other"}
    answer = {"id_token": Signer().sign(**claims)}
    with pytest.raises(DeniedError, match=f"wrong `{claim}`"):
        accept_tokens(answer, SignIn(issuer="i", client_id="c"), "", nonce="n")
