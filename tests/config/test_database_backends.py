"""URLs with several hosts and a role, and a backend's `check`."""

import sys

import pytest
from psycopg.conninfo import conninfo_to_dict

from tunnelplane.backends.choice import choose_backend
from tunnelplane.config.backend import parse_backend_spec
from tunnelplane.config.sidecar import load_sidecar_config
from tunnelplane.config.tcp_url import parse_tcp_url
from tunnelplane.wire.closes import Close

FILE = """gateway: {address: "gw:1"}
service: {implementation: pg, specifier: a}
terminator:
  enabled: true
  backends:
    - kind: tcp
"""
PRIMARY = "postgres://a,b?target_session_attrs=primary"


def file(url, *lines):
    return FILE + "".join(f"      {line}\n" for line in (f"url: {url}", *lines))


@pytest.mark.parametrize(
    ("spec", "protocol", "hosts", "wanted"),
    [
        ("A:1, [::1]:2", "", "a:1 [::1]:2", ""),
        ("db=mysql://root@a,b:3307/shop", "mysql", "a:3306 b:3307", ""),
        ("postgresql://u:p=w@a/", "postgres", "a:5432", ""),
        ("postgres://a?target_session_attrs=any&sslmode=require", "postgres", "a:5432", ""),
        ("db=" + PRIMARY, "postgres", "a:5432 b:5432", "primary"),
        ("postgres://[::1]?target_session_attrs=read-only", "postgres", "[::1]:5432", "replica"),
        ("redis://a,b/0?role=replica", "redis", "a:6379 b:6379", "replica"),
        ("tcp+unix:///run/a,b.sock", "", "", ""),
    ],
)
def test_a_url_gives_its_protocol_hosts_and_role(spec, protocol, hosts, wanted):
    backend = parse_backend_spec(spec)
    assert (backend.kind, backend.protocol, backend.wanted) == ("tcp", protocol, wanted)
    assert " ".join(map(str, backend.hosts)) == hosts


@pytest.mark.parametrize(
    "url",
    [
        "postgres://u%40x:p%2F+:w@a:1,[::1]:2/my%20db?target_session_attrs=standby",
        "postgresql://u@a:1?user=v@w&dbname=d&options=-c%20x%3Dy&sslmode=verify-full",
    ],
)
def test_a_url_means_what_it_means_to_libpq(url):
    ours = parse_tcp_url(url)
    hosts, ports = (",".join(map(str, column)) for column in zip(*ours.hosts, strict=True))
    assert {**ours.options, "host": hosts, "port": ports} == conninfo_to_dict(url)


@pytest.mark.parametrize(
    ("url", "named"),
    [
        ("postgres://a?target_session_attr=primary", "did you mean target_session_attrs"),
        ("postgres://a?target_session_attrs=master", "'master' is not known"),
        ("postgres://a?target_session_attrs", "has no value"),
        ("postgres://a?host=b", "'host' is not known"),
        ("postgres://a?sslmode=on", "sslmode: 'on'"),
        ("redis://a?role=master&role=replica", "given twice"),
        ("mysql://a?role=primary", "no option 'role'"),
        ("tcp://a:1?role=master", "takes no options"),
        ("tcp://a:1,b", "'b' has no port"),
        ("tcp://a:1,2", "'2' has no host"),
        ("tcp://a:1,,b:2", "lacks a host"),
        ("redis://a,a:6379", "listed twice"),
        ("redis://" + ",".join(f"h{n}" for n in range(17)), "at most 16"),
        ("postgres://%2Frun%2Fpostgresql/db", "tcp+unix"),
        ("postgres://u:hunter2%@a", "malformed %"),
        ("postgres://u:hunter2/x@a", "%2F"),
        ("postgres://u:hunter2?x@a", "%3F"),
        ("db=postgres://u:hunter2?x=y@a", "%3F"),
        ("tcp+unix://run/a.sock", "tcp+unix:///path"),
        ("*:5432=" + PRIMARY, "is an address"),
    ],
)
def test_a_bad_url_is_named_without_its_password(url, named):
    with pytest.raises(ValueError) as caught:
        parse_backend_spec(url)
    assert named in str(caught.value)
    assert "hunter2" not in str(caught.value)


def test_only_a_login_needs_psycopg(monkeypatch, write):
    monkeypatch.setitem(sys.modules, "psycopg", None)
    with pytest.raises(ValueError, match=r"pip install 'tunnelplane\[postgres\]'"):
        parse_backend_spec(PRIMARY)
    assert parse_backend_spec("postgres://a,b").protocol == "postgres"
    assert load_sidecar_config(write(file(PRIMARY, 'check: {http: "http://{host}/"}')))


@pytest.mark.parametrize("hint", ["prod-a:22,prod-b:5432", "prod-a,other:5432"])
def test_a_hint_cannot_add_a_host(hint):
    backend = parse_backend_spec("prod-*:5432=postgres://prod-a")
    assert isinstance(choose_backend([backend], "tcp", hint, ""), Close)


@pytest.mark.parametrize(
    ("check", "wanted"),
    [
        ('{http: "http://{host}:8008/primary"}', "primary"),
        ('{http: "https://{host}/replica/?lag=1MB"}', "replica"),
        ('{http: "http://{host}/health"}', "any"),
        ('{http: "http://{host}/primary", role: any}', "any"),
        ('{command: [sh, "{host}"], role: primary}', "primary"),
    ],
)
def test_a_check_has_a_role(write, check, wanted):
    config = load_sidecar_config(write(file("a:1,b:1", f"check: {check}")))
    assert config.terminator.backends[0].wanted == wanted


def test_a_checks_program_is_found_beside_the_file(write, tmp_path):
    (tmp_path / "ask").touch(0o755)
    config = load_sidecar_config(write(file("a:1", "check: {command: [./ask, -q]}")))
    assert config.terminator.backends[0].check.command == (str(tmp_path / "ask"), "-q")


@pytest.mark.parametrize(
    ("url", "check", "named"),
    [
        ("a:1", "{fall: 3}", "has nothing to ask"),
        ("a:1", '{htpp: "http://a/"}', "did you mean http"),
        ("a:1", '{http: "a:8008/primary"}', "is not an http://"),
        ("a:1", '{http: "http://{hots}/"}', "'{hots}' is not known"),
        ("a:1", '{http: "http://a/", command: [sh]}', "keep one"),
        ("a:1", '{http: "http://a/", interval_ms: 5}', "100 or more"),
        ("a:1", "{command: sh -c true}", "give each word apart"),
        ("a:1,a:2", '{http: "http://{host}/"}', "the same for two hosts"),
        ("unix:///s", '{http: "http://a/"}', "only a tcp backend with hosts"),
        (PRIMARY, '{http: "http://{host}/replica"}', "make the two agree"),
    ],
)
def test_a_bad_check_is_named_with_its_line(refusal, url, check, named):
    error = refusal(load_sidecar_config, file(url, f"check: {check}"))
    assert named in str(error)
    assert error.line == 8


def test_a_login_never_goes_round_a_proxy(refusal):
    pool = 'proxy_pool: {enabled: true, proxies: [{url: "http://proxy:3128"}]}'
    assert "cannot carry the login" in refusal(load_sidecar_config, file(PRIMARY) + pool).cause
