"""The status page in Chromium, on a gateway that carries real tunnels."""

import re
from contextlib import ExitStack

import pytest

import tunnelplane
from testbed.processes import LOOPBACK, free_port, wait_until
from testbed.sockets import Backend
from testbed.stack import PUMP_MIXES, Stack
from tests.admin.browser import open_tab

PASSWORD = "pässword of the 🐙 operator"
ENVIRONMENT = {"TUNNELPLANE_ADMIN_PASSWORD": PASSWORD}
ANY_HINT = {"allow_remote_hints": ["*"]}
MARKUP = "<img src=x onerror=document.title='owned'>"

pytestmark = pytest.mark.timeout(180)


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    with Stack(tmp_path_factory.mktemp("page") / "stack", PUMP_MIXES["native"]) as stack:
        stack.start_gateway(env=ENVIRONMENT, admin={"listen": f"{LOOPBACK}:{free_port()}"})
        echo = stack.enter_context(Backend())
        stack.sidecar("pg", [{"name": "any", "kind": "tcp", "url": echo.url, **ANY_HINT}])
        yield stack


@pytest.fixture
def client(stack):
    files = {"ca": stack.ca, "api_key_file": stack.caller_key}
    with tunnelplane.sync.connect(stack.gateway.address, **files) as client:
        yield client


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    with open_tab(tmp_path_factory.mktemp("profile")) as tab:
        yield tab


def sign_in(tab, password):
    tab.wait_for("#sign-in")
    tab.call("Input.insertText", text=password)
    tab.click("#sign-in button")


def refresh(tab):
    """Poll now, as on coming back to the tab."""
    tab.evaluate("document.dispatchEvent(new Event('visibilitychange'))")


@pytest.fixture
def tab(browser, stack):
    browser.call("Page.navigate", url=f"http://{stack.gateway.admin_address}/")
    sign_in(browser, PASSWORD)
    browser.wait_for("#state", "Running")
    yield browser
    browser.click("#sign-out")
    browser.call("Page.navigate", url="about:blank")
    assert browser.seen("Runtime.exceptionThrown") == []
    logged = [each["entry"] for each in browser.seen("Log.entryAdded")]
    assert [entry for entry in logged if entry["source"] == "security"] == []


def test_only_the_password_shows_anything_and_a_reload_keeps_it(tab):
    tab.click("#sign-out")
    assert "sv::pg" not in tab.evaluate("document.body.textContent")
    sign_in(tab, "wrong")
    tab.wait_for("#problem", "not the admin password")
    assert tab.texts("main") == []
    sign_in(tab, PASSWORD)
    tab.wait_for("#services td", "sv::pg")
    tab.evaluate("document.body.replaceChildren(); location.reload()")
    tab.wait_for("#services td", "sv::pg")
    assert tab.texts("#problem") == []


def test_traffic_shows_in_the_graphs_and_tables(tab, client):
    def drawn():
        stream.send_all(bytes(1024))
        stream.receive_some()
        return tab.texts("#now-hit") == ["100%"]

    with client.open_tunnel("pg", remote_hint="db-primary") as stream:
        wait_until(drawn, "a hit rate")
        assert re.fullmatch(r"[1-9][\d.]* (Ki|Mi)?B/s", tab.texts("#now-up")[0])
        assert len(tab.texts(".curve.up, .curve.down, .curve.hit")) == 3
        tab.wait_for("#tunnels td", "db-primary")
        caller, instance, protocol, *_ = tab.texts("#tunnels td")
        assert (caller, instance[:8], protocol) == (client.identity, "sv::pg::", "tcp")
        assert tab.texts("#services td")[:3] == ["sv::pg", "1", "1"]
    refresh(tab)
    tab.wait_for("#tunnels td", "No tunnel is open")


def test_what_callers_choose_stays_text(tab, client):
    with pytest.raises(tunnelplane.DeniedError):
        client.open_tunnel("ag::other::<b&amp;::1")
    with client.open_tunnel("pg", remote_hint=f"{MARKUP}\u202e"):
        refresh(tab)
        tab.wait_for("#tunnels td", re.escape(MARKUP + "\\u{202e}"))
    _, caller, target, cause, remedy = tab.texts("#denials td")[:5]
    assert (caller, target) == (client.identity, "ag::other::<b&amp;::1")
    assert "no ACL rule" in cause
    assert "add a rule" in remedy
    assert tab.evaluate("document.querySelectorAll('td *').length") == 0
    assert tab.evaluate("document.title") == "tunnelplane status"


def test_tunnels_are_paged_and_an_emptied_page_is_left(tab, client):
    with ExitStack() as tunnels:
        streams = [tunnels.enter_context(client.open_tunnel("pg")) for _ in range(52)]
        refresh(tab)
        tab.wait_for("#shown", "^1.50 of 52")
        tab.click("#next")
        tab.wait_for("#shown", "^51.52 of 52")
        assert len(tab.texts("#tunnels tbody tr")) == 2
        for stream in streams[-2:]:
            stream.close()
        refresh(tab)
        wait_until(lambda: len(tab.texts("#tunnels tbody tr")) == 50, "the first page")


def test_it_is_light_or_dark_fits_a_phone_and_loads_nothing_from_elsewhere(tab, stack):
    def brightness(scheme):
        tab.prefer(scheme)
        colour = tab.evaluate("getComputedStyle(document.body).backgroundColor")
        return sum(map(int, re.findall(r"\d+", colour))) / 3

    assert brightness("dark") < 50 < 200 < brightness("light")
    tab.resize(360, 700)
    assert tab.evaluate("document.documentElement.scrollWidth") <= 360
    urls = [each["request"]["url"] for each in tab.seen("Network.requestWillBeSent")]
    assert {url.split("/")[2] for url in urls} == {stack.gateway.admin_address}


def test_sums_that_jump_with_the_gateways_make_no_rate(tab):
    script = """import("./page/rates.js").then(({ ratesBetween }) => {
        const status = (time, bytes, hit, ...ids) => ({
            timestamp_unix: time, bytes_from_caller: bytes, bytes_to_caller: 0, services: [],
            bypass: { hit, rmq_fallback: hit / 3 }, gateways: ids.map(gateway => ({ gateway })),
        });
        return [status(2, 300, 6, "b", "a"), status(2, 100, 3, "a", "b"), status(2, 900, 9, "a")]
            .map(after => ratesBetween(status(0, 100, 3, "a", "b"), after))
            .map(({ up, hit }) => [up ?? null, hit ?? null]);
    })"""
    assert tab.evaluate(script) == [[100, 0.75], [0, None], [None, None]]


def test_it_says_when_the_gateway_is_gone_and_carries_on_when_it_is_back(tab, stack):
    admin = {"listen": stack.gateway.admin_address}
    stack.gateway.kill()
    refresh(tab)
    tab.wait_for("#state", "Unreachable")
    stack.start_gateway(env=ENVIRONMENT, admin=admin)
    tab.wait_for("#state", "Running")
    assert tab.texts("#problem") == []
