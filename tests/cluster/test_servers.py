import sys

import pytest

from tunnelplane.cluster.brokers import make_broker
from tunnelplane.cluster.registries import make_registry
from tunnelplane.cluster.servers import ServerUrl
from tunnelplane.config.errors import ConfigError


@pytest.mark.parametrize(
    ("url", "parts"),
    [
        ("amqp://mq", ("mq:1", "", "", "")),
        ("amqps://u:p%2Fw%40@MQ/%2F", ("mq:2", "u", "p/w@", "/")),
        ("amqp://:p@w@[::1]:7/prod", ("[::1]:7", "", "p@w", "prod")),
    ],
)
def test_a_url_is_taken_apart(url, parts):
    server = ServerUrl("broker", url, port=1, tls_port=2)
    assert (str(server), server.user, server.password, server.path) == parts


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        ("redis://:hunter2@host:port", "bad host or port"),
        ("redis://:hunter2@[host", "bad host or port"),
        ("redis://:hunter2@", "no host"),
        ("redis://:hunter2@a..b", "bad host or port"),
        ("redis://u:hunter/2@host", "percent-encode"),
        ("redis://u:12/hunter@host", "percent-encode"),
        ("redis://u:12#hunter@host", "percent-encode"),
        ("redis://host?password=hunter2", "option that is not known"),
        ("redis://host?cafile=ca.pem", "with TLS"),
        ("rediss://:hunter2@host?cafile=/absent.pem", "cannot be read"),
        ("rediss://:hunter2@host?keyfile=/absent.key", "cannot be read"),
        ("redis://:hunter2@host/prod", "database's number"),
    ],
)
def test_a_bad_url_is_refused_without_being_quoted(url, cause):
    with pytest.raises(ConfigError, match=cause) as refusal:
        make_registry(url, "", "a")
    assert "hunter" not in str(refusal.value)


def test_a_missing_extra_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "aiormq", None)
    monkeypatch.delitem(sys.modules, "tunnelplane.cluster.brokers.rabbitmq", raising=False)
    with pytest.raises(ConfigError, match=r"aiormq.*pip install 'tunnelplane\[cluster\]'"):
        make_broker("amqp://127.0.0.1", "a")
