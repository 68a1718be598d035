import logging
import shutil
from datetime import timedelta

import pytest
from click.testing import CliRunner

from testbed.processes import TUNNELPLANE, program, run
from tunnelplane.cli.check import command
from tunnelplane.cli.init import write_starter
from tunnelplane.config.errors import ConfigError
from tunnelplane.net import x509


@pytest.fixture(scope="module")
def pristine(tmp_path_factory):
    return write_starter(tmp_path_factory.mktemp("check")).directory


@pytest.fixture
def directory(pristine, tmp_path, monkeypatch):
    for setting in ("handlers", "propagate", "level"):  # the command configures logging
        logger = logging.getLogger("tunnelplane")
        monkeypatch.setattr(logger, setting, getattr(logger, setting))
    return shutil.copytree(pristine, tmp_path / "files")


def check(path):
    return CliRunner().invoke(command, [str(path)], catch_exceptions=False).stdout


def refusal(path):
    with pytest.raises(ConfigError) as caught:
        check(path)
    assert caught.value.remedy
    return caught.value


def replace(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def test_what_init_writes_is_valid_and_the_check_writes_nothing(directory):
    before = set(directory.iterdir())
    assert "valid gateway file (listens on 127.0.0.1:50051, TLS; keys: 2" in check(
        directory / "gateway.yaml"
    )
    assert (
        "valid sidecar file (sv::pg::main dials 127.0.0.1:50051, TLS; terminator for db-"
        in check(directory / "sidecar.yaml")
    )
    assert set(directory.iterdir()) == before


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("name", ["gateway.yaml", "sidecar.yaml"])
def test_files_saved_on_windows_give_the_same_result(directory, name, encoding):
    expected = check(directory / name)
    for path in directory.iterdir():
        path.write_text(path.read_text(), encoding=encoding, newline="\r\n")
    assert check(directory / name) == expected


@pytest.mark.parametrize(
    ("name", "old", "new", "key", "cause"),
    [
        ("gateway.yaml", "gateway.pem", "gone.pem", "tls.cert_file", "cannot be read"),
        ("gateway.yaml", "gateway.pem", "gateway.key", "tls.cert_file", "holds no certificate"),
        ("gateway.yaml", "gateway.key", "caller.key", "tls.key_file", "holds no private key"),
        ("gateway.yaml", "gateway.key", "ca.key", "tls.key_file", "key"),
        ("gateway.yaml", "audit.jsonl", "gone/audit.jsonl", "audit.path", "does not exist"),
        ("gateway.yaml", "audit.jsonl", "/", "audit.path", "is a directory"),
        ("gateway.yaml", "keys:", "broker: amqp://h:x/\nkeys:", "broker", "URL"),
        ("gateway.yaml", "keys:", "registry: redis://h:x/\nkeys:", "registry", "URL"),
        ("gateway.yaml", "keys:", "store: postgres://a:b@c@d\nkeys:", "store", "URL"),
        ("gateway.yaml", "audit:", "  password_file: gone\naudit:", "admin.password_file", "read"),
        ("sidecar.yaml", "ca.pem", "ca.key", "gateway.tls.ca_file", "holds no certificate"),
        ("sidecar.yaml", "service.key", "ca.key", "gateway.api_key_path", "more than one line"),
    ],
)
def test_a_wrong_file_is_reported_at_the_line_that_names_it(directory, name, old, new, key, cause):
    path = directory / name
    replace(path, old, new)
    error = refusal(path)
    assert (error.file, error.key) == (str(path), key)
    assert new.splitlines()[0] in path.read_text().splitlines()[error.line - 1]
    assert cause in error.cause


def test_a_damaged_certificate_is_not_blamed_on_its_key(directory):
    lines = (directory / "gateway.pem").read_text().splitlines()
    (directory / "gateway.pem").write_text("\n".join([*lines[:3], *lines[5:]]))
    assert refusal(directory / "gateway.yaml").key == "tls.cert_file"


def test_an_expired_certificate_is_refused(directory, monkeypatch):
    monkeypatch.setattr(x509, "LEAF_LIFETIME", timedelta(minutes=-1))
    error = refusal(write_starter(directory / "old").gateway_config)
    assert (error.key, error.cause[:26]) == ("tls.cert_file", "the certificate expired on")


def test_a_key_with_a_passphrase_is_refused_without_a_prompt(directory):
    encrypt = ["pkey", "-in", "gateway.key", "-aes128", "-passout", "pass:word", "-out", "locked"]
    run(program("openssl", "openssl"), *encrypt, cwd=directory)
    (directory / "locked").replace(directory / "gateway.key")
    assert "passphrase" in refusal(directory / "gateway.yaml").remedy


def test_one_stray_key_does_not_change_the_kind_of_file(directory):
    replace(directory / "gateway.yaml", "audit:", "service: pg\naudit:")
    error = refusal(directory / "gateway.yaml")
    assert (error.key, error.cause) == ("service", "unknown key")


def test_an_unclosed_bracket_is_named(tmp_path):
    (tmp_path / "gateway.yaml").write_text("keys: [1\n")
    assert "expected ',' or ']'" in refusal(tmp_path / "gateway.yaml").cause


def test_another_programs_file_exits_2(tmp_path):
    (tmp_path / "compose.yaml").write_text("services: {}\n")
    result = run(TUNNELPLANE, "check", tmp_path / "compose.yaml", check=False)
    assert result.returncode == 2
    assert "compose.yaml:1: is neither a gateway file nor a sidecar file" in result.stderr
