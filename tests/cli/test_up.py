"""`invite`, `join`, `key`, `ls`, `up` and completion, as a person runs them."""

import json
import re
import socket

import pytest

import tunnelplane.sync
from testbed.processes import LOOPBACK, TUNNELPLANE, free_port, run, wait_until
from testbed.sockets import Backend, assert_carries
from testbed.stack import ANY_PORT, PUMP_MIXES, Stack
from tests.net.proxies.rig import PASSWORD, proxy
from tunnelplane.cli.up_ports import Ports, Remote
from tunnelplane.config.addresses import Address
from tunnelplane.config.profiles import Profile, load_profile, save_profile
from tunnelplane.wire.limits import MIB


@pytest.fixture(scope="module")
def plane(tmp_path_factory):
    """A gateway, with `pg` and `cache` behind it."""
    with Stack(tmp_path_factory.mktemp("up") / "stack", PUMP_MIXES["native"]) as stack:
        admin = {"listen": ANY_PORT, "password_file": "admin.password"}
        gateway = stack.start_gateway(admin=admin)
        stack.admin = "--config", gateway.config, "--admin", gateway.admin_address
        echo = f"{LOOPBACK}:{stack.enter_context(Backend()).port}"
        stack.expose("pg", f"db-1=postgres://{echo}", f"root=postgres://{echo}")
        stack.expose("cache", f"redis://{echo}")
        yield stack


def cli(*arguments, **options):
    return run(TUNNELPLANE, *arguments, **options)


def invite(plane, name, *rights):
    gateway = "--gateway", plane.gateway.address
    return cli("invite", name, *rights, *gateway, *plane.admin).stdout


def port_of(node, name):
    pattern = rf"^{name} +{LOOPBACK}:(\d+)"
    return int(node.wait_for(lambda: re.search(pattern, node.log, re.MULTILINE), name)[1])


def assert_echoes(port):
    with socket.create_connection((LOOPBACK, port), 30) as connection:
        connection.sendall(b"x")
        assert connection.recv(1) == b"x"


def test_a_person_joins_once_sees_what_is_theirs_and_is_revoked(plane):
    token = invite(plane, "ann", "--to", "pg", "--hint", "db-*", "--expires", "30d")
    assert re.search(r"^ann +invited +\d{4}-", cli("key", "ls", *plane.admin).stdout, re.MULTILINE)
    assert "Joined as ann" in cli("join", "-", input=token).stderr
    table = cli("ls", "--join", token).stdout
    assert table.split() == [
        "SERVICE",
        "HINT",
        "PROTOCOL",
        "HEALTH",
        "sv::pg",
        "db-1",
        "postgres",
        "healthy",
    ]
    with tunnelplane.sync.connect(profile="default") as client:
        assert [entry._asdict() for entry in client.ls()] == json.loads(cli("ls", "--json").stdout)

    kept = load_profile("default")
    second = cli("join", invite(plane, "bob", "--to", "pg"), check=False)
    assert "the token was not used" in second.stderr
    assert load_profile("default") == kept

    for name in ("ann", "bob"):
        cli("key", "revoke", name, *plane.admin)
    keys = json.loads(cli("key", "ls", "--json", *plane.admin).stdout)
    assert not {"ann", "bob"} & {key["id"] for key in keys}
    assert cli("ls", check=False).stderr.count("has been revoked") == 1


def test_a_token_in_place_of_a_name_is_refused_and_not_shown(plane):
    token = invite(plane, "stray", "--to", "pg").strip()
    link = plane.link_options(plane.caller_key)
    for words in (("up", token), ("ls", token), ("expose", "pg", token), ("forward", "0", token)):
        result = cli(*words, *link, check=False)
        assert result.returncode == 2 and "--join TOKEN" in result.stderr
        assert token[12:44] not in result.stdout + result.stderr


def test_a_join_goes_through_the_proxy_of_the_environment(plane):
    token = invite(plane, "remote", "--to", "pg")
    with proxy("http") as office:
        wrong = office.url.replace(PASSWORD, "mistaken")
        said = cli("join", token, env={"HTTPS_PROXY": wrong}, check=False).stderr
        assert "refused our login" in said and "mistaken" not in said
        assert "Joined as remote" in cli("join", token, env={"HTTPS_PROXY": office.url}).stderr
    assert office.source in str(plane.wait_for_audit("joined", "remote"))


def test_up_follows_the_catalog_on_ports_that_stay(plane, listener):
    token = invite(plane, "carl", "--to", "sv::*")
    up = plane.start("up", "--join", token, pump="native")
    ports = {name: port_of(up, name) for name in ("cache", "pg/db-1", "pg/root")}
    assert f"psql -h {LOOPBACK} -p {ports['pg/db-1']}\n" in up.log
    assert f"redis://{LOOPBACK}:{ports['cache']}\n" in up.log
    for port in ports.values():
        assert_echoes(port)

    late = plane.expose("late", listener.url)
    with listener.pair(late_port := port_of(up, "late")) as ends:
        assert_carries(*ends)
    late.stop()
    up.wait_for_text("has gone")
    wait_until(
        lambda: late_port not in {c.laddr.port for c in up.usage.net_connections()}, "its end"
    )
    assert len(up.records(event="connected")) == 1
    up.stop()

    with socket.create_server((LOOPBACK, ports["cache"])):
        up = plane.start("up", "--join", token, pump="native")
        assert port_of(up, "pg/root") == ports["pg/root"]
        assert f"cache: cannot listen on {LOOPBACK}:{ports['cache']}" in up.log
    assert port_of(up, "cache") == ports["cache"]
    up.stop()


def test_up_runs_a_command_and_gives_its_status(plane):
    port = free_port()
    script = (
        f"exec 3<>/dev/tcp/{LOOPBACK}/{port} 4<>/dev/tcp/${{TUNNELPLANE_LISTENING_CACHE/://}};"
        " echo a >&3; echo b >&4; head -1 <&3; head -1 <&4; exit 7"
    )
    link = plane.link_options(plane.caller_key)
    result = cli("up", f"{port}=pg/db-1", "0=cache", *link, "--", "bash", "-c", script, check=False)
    assert (result.returncode, result.stdout) == (7, "a\nb\n")


def test_fifty_forwards_stay_within_60_mib(plane):
    with Backend() as backend:
        specs = (f"h{number}={LOOPBACK}:{backend.port}" for number in range(50))
        many = plane.expose("many", *specs)
        up = plane.start("up", "--join", invite(plane, "dora", "--to", "many"), pump="native")
        for number in range(50):
            assert_echoes(port_of(up, f"many/h{number}"))
        assert up.peak_resident_bytes() <= 60 * MIB
        for node in (up, many):
            node.stop()


@pytest.mark.parametrize(
    ("words", "expected"),
    [("forward 0 p", ["pg"]), ("forward 0 pg --hint d", ["db-1"]), ("up 1=pg/r", ["1=pg/root"])],
)
def test_a_shell_completes_services_and_hints(plane, words, expected):
    env = {
        "_TUNNELPLANE_COMPLETE": "bash_complete",
        "COMP_WORDS": f"tunnelplane {words}",
        "COMP_CWORD": str(len(words.split())),
        "TUNNELPLANE_GATEWAY": plane.gateway.address,
        "TUNNELPLANE_CA": str(plane.ca),
        "TUNNELPLANE_API_KEY_FILE": str(plane.caller_key),
    }
    result = cli(env=env)
    assert (result.stdout.split(), result.stderr) == ([f"plain,{each}" for each in expected], "")


def test_without_a_profile_a_port_does_not_depend_on_the_others():
    alone, crowded, pg = Ports(None, ()), Ports(None, ()), Remote("sv::pg", "db-2")
    alone.assign({pg: "postgres"})
    crowded.assign({Remote("sv::pg", "db-1"): "postgres", pg: "postgres"})
    assert alone.given[pg] == crowded.given[pg]


def test_two_profiles_never_share_a_port():
    for name in ("staging", "production"):
        save_profile(name, Profile(gateway=(Address(name, 1),)))
        Ports(name, ()).assign({Remote("sv::pg"): "postgres"})
    assert load_profile("staging").ports[0].port != load_profile("production").ports[0].port
