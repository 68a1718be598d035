import os
import shlex
import ssl
import stat

import pytest

from testbed.docs import example
from testbed.processes import TUNNELPLANE, run
from tunnelplane.cli.init import write_starter
from tunnelplane.config.addresses import Address
from tunnelplane.config.errors import ConfigError
from tunnelplane.config.gateway import load_gateway_config
from tunnelplane.config.keys import hash_key
from tunnelplane.config.sidecar import load_sidecar_config

SECRETS = {"admin.password", "ca.key", "gateway.key", "service.key", "caller.key"}
HOSTS = ["gw.example.com", "192.0.2.7", "2001:db8::7"]


@pytest.fixture(scope="module")
def starter(tmp_path_factory):
    return write_starter(tmp_path_factory.mktemp("init"), HOSTS)


def shake_hands(directory, host):
    """In memory, with the strict checks that newer Pythons make by default."""
    serving = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    serving.load_cert_chain(directory / "gateway.pem", directory / "gateway.key")
    dialling = ssl.create_default_context(cafile=directory / "ca.pem")
    dialling.verify_flags |= ssl.VERIFY_X509_STRICT
    up, down = ssl.MemoryBIO(), ssl.MemoryBIO()
    client = dialling.wrap_bio(down, up, server_hostname=host)
    for side in (client, serving.wrap_bio(up, down, server_side=True)):
        with pytest.raises(ssl.SSLWantReadError):
            side.do_handshake()
    client.do_handshake()
    return client.getpeercert()


def test_secrets_are_private_whatever_the_umask(tmp_path):
    before = os.umask(0)
    try:
        write_starter(tmp_path)
    finally:
        os.umask(before)
    modes = {path.name: stat.S_IMODE(path.stat().st_mode) for path in tmp_path.iterdir()}
    assert {name for name, mode in modes.items() if mode == 0o600} == SECRETS
    assert set(modes.values()) == {0o600, 0o644}


def test_the_gateway_knows_the_keys_by_their_hashes_alone(starter):
    keys = [path.read_text().strip() for path in (starter.service_key, starter.caller_key)]
    known = load_gateway_config(starter.gateway_config).keys
    assert [key.sha256 for key in known] == [hash_key(key) for key in keys]
    assert keys[0] != keys[1]
    configs = starter.gateway_config.read_text() + starter.sidecar_config.read_text()
    assert not any(key in configs for key in keys)


@pytest.mark.parametrize("host", [*HOSTS, "localhost", "127.0.0.1", "::1"])
def test_the_certificate_is_good_for_each_host(starter, host):
    assert shake_hands(starter.directory, host)["version"] == 3


def test_the_certificate_is_good_for_no_other_host(starter):
    with pytest.raises(ssl.SSLCertVerificationError, match="mismatch"):
        shake_hands(starter.directory, "other.example.com")


def test_the_documented_renewal_keeps_the_hosts(tmp_path):
    write_starter(tmp_path, HOSTS)
    old = (tmp_path / "gateway.pem").read_text()
    run("sh", "-ec", example("commands.md", "sh", "-x509toreq"), cwd=tmp_path)
    assert (tmp_path / "gateway.pem").read_text() != old
    assert ("DNS", HOSTS[0]) in shake_hands(tmp_path, HOSTS[0])["subjectAltName"]


@pytest.mark.parametrize(
    ("hosts", "listen", "dial"),
    [
        ([], "127.0.0.1", "127.0.0.1"),
        (["localhost"], "127.0.0.1", "localhost"),
        (["::1"], "::1", "::1"),
        (["gw.example.com", "localhost"], "0.0.0.0", "gw.example.com"),
        (["2001:db8::7"], "::", "2001:db8::7"),
    ],
)
def test_the_gateway_leaves_loopback_only_for_a_host_elsewhere(tmp_path, hosts, listen, dial):
    starter = write_starter(tmp_path, hosts)
    assert load_gateway_config(starter.gateway_config).listen == Address(listen, 50051)
    assert load_sidecar_config(starter.sidecar_config).gateway.addresses == ((dial, 50051),)


@pytest.mark.parametrize("name", ["gateway.yaml", "caller.key"])
def test_a_file_that_is_there_is_kept_and_nothing_is_written(tmp_path, name):
    (tmp_path / name).write_text("mine")
    with pytest.raises(ConfigError, match=f"{name}: already exists"):
        write_starter(tmp_path)
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {name: "mine"}


def test_a_secret_is_never_written_through_a_link(tmp_path):
    (tmp_path / "ca.key").symlink_to(tmp_path / "elsewhere")
    with pytest.raises(ConfigError, match="already exists"):
        write_starter(tmp_path)
    assert not (tmp_path / "elsewhere").exists()


def test_the_printed_commands_name_files_that_exist(tmp_path):
    directory = tmp_path / "a new" / "it's here"
    lines = run(TUNNELPLANE, "init", directory).stdout.splitlines()
    words = [
        word for line in lines if line.startswith("  tunnelplane ") for word in shlex.split(line)
    ]
    named = [word for word in words if word.startswith(str(tmp_path))]
    assert len(named) == 4
    assert all(map(os.path.isfile, named))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["new", "--host", "gw:50051"], "is not a host name or an IP address; write one such as"),
        (["new", "--host", "0.0.0.0"], "cannot be dialled"),
        (["file"], "cannot be made a directory"),
    ],
)
def test_bad_arguments_exit_2_and_write_nothing(tmp_path, arguments, message):
    (tmp_path / "file").touch()
    result = run(TUNNELPLANE, "init", *arguments, cwd=tmp_path, check=False)
    assert result.returncode == 2
    assert message in result.stderr
    assert os.listdir(tmp_path) == ["file"]
