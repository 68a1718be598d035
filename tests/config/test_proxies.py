import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from testbed.docs import example
from tunnelplane.config.addresses import Address, parse_dial_address
from tunnelplane.config.errors import BadValue, ConfigError
from tunnelplane.config.proxies import ProxyUrl, parse_proxy_url, proxy_from_environment
from tunnelplane.config.sidecar import load_sidecar_config

MANUAL = example("proxies.md", "yaml", "proxy_pool")
GATEWAY = Address("gw.example.com", 443)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("proxy:3128", ProxyUrl("http", Address("proxy", 3128))),
        (" HTTP://Proxy/ ", ProxyUrl("http", Address("proxy", 80))),
        ("socks5h://[::1]", ProxyUrl("socks5", Address("::1", 1080))),
        ("http://a%3Ab:p@ss/%25@h:1", ProxyUrl("http", Address("h", 1), "a:b", "p@ss/%")),
    ],
)
def test_urls_are_read_as_people_write_them(text, expected):
    assert parse_proxy_url(text) == expected


@pytest.mark.parametrize(
    "text",
    [
        "https://u:secret@h",
        "http://u:secret",
        "secret://h",
        "socks5://u:secreté@h",
        "secret" * 50 + "@h",
    ],
)
def test_a_bad_url_is_refused_without_being_repeated(text):
    with pytest.raises(BadValue) as raised:
        parse_proxy_url(text)
    assert "secret" not in str(raised.value)


@settings(derandomize=True, deadline=None)
@given(st.sampled_from(["", "http://", "socks5://"]), st.text("ab1:@[]%/. \r\né\udc80"))
def test_any_text_gives_a_refusal_or_a_plain_address(scheme, rest):
    try:
        address = parse_proxy_url(scheme + rest).address
    except BadValue:
        return
    assert parse_dial_address(str(address)) == address


def test_the_first_variable_that_is_set_wins(monkeypatch):
    monkeypatch.setenv("HTTP_PROXY", "unused")
    assert proxy_from_environment(GATEWAY) is None
    for port, name in enumerate(["ALL_PROXY", "all_proxy", "HTTPS_PROXY", "https_proxy"], 1):
        monkeypatch.setenv(name, f"proxy:{port}")
        assert proxy_from_environment(GATEWAY).address.port == port


@pytest.mark.parametrize(
    ("entries", "gateway", "direct"),
    [
        ("*", "gw.example.com:443", True),
        ("other, EXAMPLE.com", "gw.example.com:443", True),
        ("other .example.com", "example.com:443", True),
        ("*.example.com", "gw.example.com.:443", True),
        ("ample.com,.,", "gw.example.com:443", False),
        ("example.com:443", "gw.example.com:443", True),
        ("example.com:80", "gw.example.com:443", False),
        ("10.0.0.0/8", "10.1.2.3:443", True),
        ("2.3,10.1.2.30,fd00::/8", "10.1.2.3:443", False),
        ("[fd00::1]:443", "[fd00::1]:443", True),
        ("fd00::1", "[fd00::1]:443", True),
        ("", "127.0.0.1:443", True),
        ("", "localhost:443", True),
    ],
)
def test_no_proxy_and_loopback_exempt_a_gateway(monkeypatch, entries, gateway, direct):
    monkeypatch.setenv("HTTPS_PROXY", "proxy:3128")
    monkeypatch.setenv("NO_PROXY", entries)
    assert (proxy_from_environment(parse_dial_address(gateway)) is None) == direct


def test_a_bad_variable_is_named_unless_the_gateway_is_on_loopback(monkeypatch):
    monkeypatch.setenv("ALL_PROXY", "socks4://proxy")
    assert proxy_from_environment(Address("127.0.0.1", 1)) is None
    with pytest.raises(ConfigError, match=r"\$ALL_PROXY.*socks5://"):
        proxy_from_environment(GATEWAY)


def test_the_manuals_pool_loads(write):
    pool = load_sidecar_config(write(MANUAL)).proxy_pool
    assert [(str(each.url), each.priority, each.backends) for each in pool.proxies] == [
        ("socks5://10.0.0.7:1080", 0, ("db",)),
        ("http://10.0.0.8:3128", 1, ()),
        ("http://10.0.0.9:3128", 2, ()),
    ]
    assert pool.health_check_target is None
    assert "secret" not in repr(pool)


@pytest.mark.parametrize(
    ("change", "backend", "words"),
    [
        ({"enabled": False}, {}, "not enabled"),
        ({"proxies": []}, {}, "0 proxies"),
        ({"proxies": [{"url": "h:1"}] * 257}, {}, "257 proxies"),
        ({"require_proxy_for_acount_requests": True}, {}, "did you mean"),
        ({"proxies": [{"url": "h:1", "backend": "db"}]}, {}, "did you mean backends"),
        ({"proxies": [{"url": "h:1", "backends": "bd"}]}, {}, "no backend is named 'bd'"),
        ({}, {"kind": "udp", "url": "h:53"}, "udp:// backend 'api'"),
        ({}, {"url": "unix:///run/api"}, "unix:// backend 'api'"),
    ],
)
def test_a_pool_that_could_go_direct_by_mistake_is_refused(refusal, change, backend, words):
    file = yaml.safe_load(MANUAL)
    file["proxy_pool"] |= change
    file["terminator"]["backends"][1] |= backend
    assert words in str(refusal(load_sidecar_config, yaml.safe_dump(file)))
