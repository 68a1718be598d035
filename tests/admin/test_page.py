"""The status page in Chromium, on a gateway that carries real tunnels."""

import re
import signal
from contextlib import ExitStack

import pytest

import tunnelplane
from testbed.processes import LOOPBACK, free_port, wait_until
from testbed.raw import RawLink, tls_context
from testbed.sockets import Backend
from testbed.stack import PUMP_MIXES, Stack
from tests.admin.browser import open_tab, refresh, sign_in

PASSWORD = "pässword of the 🐙 operator"
ENVIRONMENT = {"TUNNELPLANE_ADMIN_PASSWORD": PASSWORD}
ANY_HINT = {"allow_remote_hints": ["*"]}
TUNNELS = "section:has(#tunnels)"
MARKUP = "<img src=x onerror=document.title='owned'>"

pytestmark = pytest.mark.timeout(180)


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    with Stack(tmp_path_factory.mktemp("page") / "stack", PUMP_MIXES["native"]) as stack:
        admin = {"listen": f"{LOOPBACK}:{free_port()}"}
        stack.start_restartable_gateway(env=ENVIRONMENT, admin=admin)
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
        backend = ["sv::pg", "any", "tcp", "healthy", "1", "1", "0", "100%"]
        assert tab.texts("#backends td")[:8] == backend
        tab.wait_for("#sessions tr", rf"{client.identity}.*{LOOPBACK}:\d+.*\d ms")
    refresh(tab)
    tab.wait_for("#tunnels td", "No tunnel is open")


def test_what_callers_choose_stays_text(tab, client):
    with pytest.raises(tunnelplane.DeniedError):
        client.open_tunnel("ag::other::<b&amp;::1")
    with client.open_tunnel("pg", remote_hint=f"{MARKUP}\u202e"):
        refresh(tab)
        tab.wait_for("#tunnels td", re.escape(MARKUP + "\\u{202e}"))
    _, _, caller, target, cause, remedy = tab.texts("#denials td")[:6]
    assert (caller, target) == (client.identity, "ag::other::<b&amp;::1")
    assert "no ACL rule" in cause
    assert "add a rule" in remedy
    assert tab.evaluate("document.querySelectorAll('td *').length") == 0
    assert tab.evaluate("document.title") == "tunnelplane status"


def test_each_kind_of_refusal_counts_and_repeats_share_a_row(tab, stack, client):
    dead = f"{LOOPBACK}:{free_port()}"
    stack.expose("cache", f"main=tcp://{dead}")
    before = int(tab.texts("#count-refused")[0])
    for hint in ["main"] + ["wrong"] * 52:
        with pytest.raises(tunnelplane.TunnelplaneError):
            client.open_tunnel("cache", remote_hint=hint)
    refresh(tab)
    tab.wait_for("#count-refused", f"^{before + 53}$")
    tab.wait_for("#denials tr", "ago52.*hint 'wrong'")
    tab.wait_for("#denials tr", "ago1.*backend main")
    tab.wait_for("#backends tr:first-child td.bad", "^down$")


def test_each_of_many_services_has_its_own_figures(tab, stack, client):
    context, names = tls_context(stack.ca), [f"many-{number:03}" for number in range(205)]
    with ExitStack() as links:
        for name in names:
            link = links.enter_context(RawLink(stack.gateway.port, context))
            link.log_in(stack.service_key, service={"implementation": name, "specifier": "1"})
            links.enter_context(client.open_tunnel(name))
        refresh(tab)
        tab.wait_for("#services td", names[-1])
        cells = tab.texts("#services tbody td:nth-child(-n+3)")
        rows = {name: rest for name, *rest in zip(*[iter(cells)] * 3, strict=True)}
        assert [rows[f"sv::{name}"] for name in names] == [["1", "1"]] * len(names)
        assert not [name for name in rows if "other" in name]


def test_pages_keep_a_true_range_the_focus_and_their_top(tab, client):
    tab.resize(1280, 500)
    with ExitStack() as tunnels:
        streams = [tunnels.enter_context(client.open_tunnel("pg")) for _ in range(120)]
        refresh(tab)
        tab.wait_for(".shown", "^1.50 of 120")
        tab.focus(f"{TUNNELS} .next")
        scroll = f"document.querySelector('{TUNNELS} .scroll')"
        tab.evaluate(f"{scroll}.scrollTop = 9999")
        tab.press_enter()
        tab.press_enter()
        tab.wait_for(".shown", "^101.120 of 120")
        assert tab.evaluate(f"[{scroll}.scrollTop, document.activeElement.className]") == [
            0,
            "next",
        ]

        for stream in streams[:51]:
            stream.close()
        refresh(tab)
        tab.wait_for(".shown", "^50.69 of 69")
        for stream in streams[100:]:
            stream.close()
        refresh(tab)
        tab.wait_for(".shown", "^1.49 of 49")


def test_the_filter_searches_all_tunnels_and_not_only_the_page(tab, client):
    with ExitStack() as tunnels:
        for hint in ["other"] * 50 + ["Reports"]:
            tunnels.enter_context(client.open_tunnel("pg", remote_hint=hint))
        tab.focus(f"{TUNNELS} input")
        tab.call("Input.insertText", text="sv::pg reports")
        tab.wait_for(f"{TUNNELS} .shown", "^1.1 of 1$")
        assert tab.texts("#tunnels td")[3] == "Reports"
        tab.call("Input.insertText", text="!")
        tab.wait_for("#tunnels td", "No tunnel matches")


@pytest.mark.parametrize("width", [360, 1100])
def test_a_cause_and_the_end_of_a_long_name_are_on_the_screen(tab, client, width):
    with pytest.raises(tunnelplane.DeniedError):
        client.open_tunnel(f"ag::other::{'long' * 25}::end")
    tab.resize(width, 700)
    with client.open_tunnel("pg", remote_hint="hint" * 40):
        refresh(tab)
        tab.wait_for("#tunnels td", "hinthint")
        cut = """[...document.querySelectorAll("td")].filter(cell =>
            cell.scrollWidth > cell.clientWidth ||
            cell.getBoundingClientRect().right > innerWidth)"""
        assert tab.evaluate(f"{cut}.map(cell => cell.textContent)") == []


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


def test_it_says_how_old_its_data_is_while_the_gateway_hangs(tab, stack):
    stack.gateway.popen.send_signal(signal.SIGSTOP)
    try:
        tab.wait_for("#age", r"Data is \d+ s old")
        assert tab.texts("#state.bad") and tab.texts("#now-up") != ["0 B/s"]
    finally:
        stack.gateway.popen.send_signal(signal.SIGCONT)
    tab.wait_for("#state", "Running")
    assert tab.evaluate("document.getElementById('age').textContent") == ""


def test_it_says_when_the_gateway_is_gone_and_tunnels_go_on_when_it_is_back(tab, stack, client):
    with client.open_tunnel("pg") as stream:
        stream.send_all(bytes(512))
        stream.receive_some()
        stack.gateway.kill()
        refresh(tab)
        tab.wait_for("#state", "Unreachable")
        tab.wait_for("#age", "Data is [2-9] s old")
        stack.start_gateway_again(env=ENVIRONMENT)
        tab.wait_for("#state", "Running")
        assert tab.texts("#problem") == []
        tab.wait_for("#count-resumed", "^1$")
        assert tab.texts("#count-refused") == ["0"]
        age, *sizes = tab.texts("#tunnels td")[5:8]
        assert int(age.split()[0]) >= 2 and sizes == ["512 B", "512 B"]
