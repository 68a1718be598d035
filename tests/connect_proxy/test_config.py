import pytest

from testbed.connect_site import CONFIG
from tunnelplane.config.errors import ConfigError
from tunnelplane.connect_proxy.config import load_connect_config

TEXT = CONFIG.format(url="postgres://u:hunter2@db/é", rest="", observability="")
ROUTE = '[[routes]]\ndestination = "{}"\nservice = "sv::pg"\n'
GATEWAY = '[gateway]\naddress = "gateway.test:50051"\n'


@pytest.fixture
def load(tmp_path):
    def load(text, encoding="utf-8"):
        (tmp_path / "connect.toml").write_bytes(text.encode(encoding))
        return load_connect_config(tmp_path / "connect.toml")

    return load


def test_a_short_file_gets_the_defaults_and_hides_its_password(load, tmp_path):
    config = load(TEXT)
    policy = config.policy
    assert (policy.max_connections, policy.connect_timeout_ms) == (5, 5000)
    assert (policy.pool_acquire_timeout_ms, policy.query_timeout_ms) == (1000, 500)
    assert policy.recheck_interval_ms is None
    assert config.server.tls_key_path == tmp_path / "server.key"
    assert "hunter2" not in repr(config)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n"])
def test_how_it_was_saved_makes_no_difference(load, encoding, line_end):
    assert load(TEXT.replace("\n", line_end), encoding) == load(TEXT)


def test_a_certificate_in_the_working_directory_is_found_there(load, tmp_path, monkeypatch):
    (elsewhere := tmp_path / "elsewhere").mkdir()
    (elsewhere / "server.pem").touch()
    monkeypatch.chdir(elsewhere)
    assert load(TEXT).server.tls_cert_path == elsewhere / "server.pem"


@pytest.mark.parametrize(
    ("text", "level"),
    [("INFO", "info"), ("trace", "debug"), ("warn,agent_gateway::proxy=debug,h2=off", "debug")],
)
def test_a_log_filter_gives_our_level(load, text, level):
    assert load(TEXT.replace("agent_gateway=info", text)).observability.log_level == level


def test_the_url_can_come_from_a_variable(load, monkeypatch):
    policy = load(TEXT.split("database_url")[0] + 'database_url_env = "REGISTRY_URL"').policy
    with pytest.raises(ConfigError, match=r"\$REGISTRY_URL: is not set"):
        policy.url()
    monkeypatch.setenv("REGISTRY_URL", "postgres://db")
    assert policy.url() == "postgres://db"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TEXT + "query_timeout = 5", r":14: policy.query_timeout: .*mean query_timeout_ms"),
        (TEXT + "max_connections = 0", r":14: policy.max_connections: 0 is out of range"),
        (TEXT + 'database_url_env = "A"', r":12: policy.database_url: .*exactly one"),
        (TEXT + "oops", r"not valid TOML"),
        (TEXT + "a = " + "[" * 5000, r"not valid TOML"),
        (TEXT.replace("1.3.6", "1.x.6"), r":11: policy.client_ext_oid: .*not an OID"),
        (TEXT.replace("127.0.0.1", "localhost"), r":2: server.listen_addr: needs an IP"),
        (TEXT.replace("log_level", "# "), r":6: observability.log_level: is missing"),
        (TEXT + ROUTE.format("a"), r"gateway: is missing"),
        (TEXT + GATEWAY + ROUTE.format("a") + ROUTE.format("A:443"), r":20: routes\[1\]"),
    ],
    ids=lambda value: value[-30:],
)
def test_a_bad_file_names_the_key_and_the_line(load, text, message):
    with pytest.raises(ConfigError, match=message):
        load(text)
