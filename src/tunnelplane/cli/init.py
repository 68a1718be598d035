"""`tunnelplane init`: certificates, keys and configs that work together as they are written."""

import json
import os
import secrets
import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import click

from tunnelplane.cli.new_files import create_files
from tunnelplane.config.addresses import Address, parse_host
from tunnelplane.config.errors import BadValue, ConfigError
from tunnelplane.config.keys import hash_key, new_key

_PORT = 50051
_ADMIN = Address("127.0.0.1", 9090)
_LOOPBACK_HOSTS = ("localhost", "127.0.0.1", "::1")

_GATEWAY_FILE = """\
# Run with `tunnelplane gateway --config FILE`. Paths are relative to this file.
listen: {listen}
public_address: {public_address}  # where `tunnelplane invite` sends clients
tls:
  cert_file: gateway.pem
  key_file: gateway.key
  ca_file: ca.pem
admin:
  listen: {admin}  # /metrics, /healthz, /readyz and the admin API
  password_file: admin.password
audit:
  path: audit.jsonl

# Who may connect, and as whom. `tunnelplane invite` adds others, in the store.
keys:
  - name: service  # service.key
    sha256: "{service_hash}"
    identities: ["sv::*"]
    workspace: default
  - name: caller  # caller.key
    sha256: "{caller_hash}"
    identities: ["ag::default::*"]
    workspace: default

# Who may reach whom. Whatever no rule allows is denied.
acl:
  - from: "ag::default::*"
    to: "sv::*"
    # tunnel_target: ["*::tcp db-*"]  # would allow only TCP tunnels with these hints
"""

_SIDECAR_FILE = """\
# Run with `tunnelplane sidecar --config FILE`. Paths are relative to this file.
gateway:
  address: {gateway}
  api_key_path: service.key
  tls:
    ca_file: ca.pem

# Callers reach this sidecar as sv::pg, or as sv::pg::main.
service:
  implementation: pg
  specifier: main

terminator:
  enabled: true
  backends:
    - name: db-primary
      kind: tcp
      url: {backend_url}
      allow_remote_hints: [db-primary]
      # Database sessions are long and large. The defaults are 5 minutes and 100 MiB.
      idle_timeout_ms: -1
      max_bytes: -1
"""


@dataclass(frozen=True)
class Starter:
    """Where `write_starter` put things, and the address that it gave clients."""

    directory: Path
    gateway: Address
    ca: Path
    gateway_config: Path
    sidecar_config: Path
    service_key: Path
    caller_key: Path


def write_starter(
    directory: str | os.PathLike[str],
    hosts: Sequence[str] = (),
    *,
    listen: Address | None = None,
    admin: Address | None = _ADMIN,
    backend_url: str = "tcp://127.0.0.1:5432",
) -> Starter:
    """Write the files of `init`. Raises ConfigError, having written none, if one is there.

    Clients dial the first of `hosts`. The gateway stays on loopback unless a host is elsewhere.
    """
    from tunnelplane.net.x509 import new_authority  # slow to import, and --help is not

    directory = Path(directory)
    listen = listen or Address(_listen_host(hosts), _PORT)
    starter = Starter(
        directory=directory,
        gateway=Address(hosts[0] if hosts else "127.0.0.1", listen.port or _PORT),
        ca=directory / "ca.pem",
        gateway_config=directory / "gateway.yaml",
        sidecar_config=directory / "sidecar.yaml",
        service_key=directory / "service.key",
        caller_key=directory / "caller.key",
    )
    authority = new_authority()
    server = authority.issue_server(dict.fromkeys([*hosts, *_LOOPBACK_HOSTS]))
    service_key, caller_key = new_key(), new_key()
    try:
        directory.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        cause = f"cannot be made a directory ({error.strerror})"
        raise ConfigError(cause, "choose another place", file=directory) from None
    create_files(
        public={
            starter.gateway_config: _GATEWAY_FILE.format(
                listen=_quote(listen),
                public_address=_quote(starter.gateway),
                admin=_quote(admin or "off"),
                service_hash=hash_key(service_key),
                caller_hash=hash_key(caller_key),
            ),
            starter.sidecar_config: _SIDECAR_FILE.format(
                gateway=_quote(starter.gateway), backend_url=_quote(backend_url)
            ),
            starter.ca: authority.certificate_pem,
            directory / "gateway.pem": server.certificate_pem,
        },
        secret={
            directory / "ca.key": authority.key_pem,
            directory / "gateway.key": server.key_pem,
            directory / "admin.password": secrets.token_hex(16) + "\n",
            starter.service_key: service_key + "\n",
            starter.caller_key: caller_key + "\n",
        },
    )
    return starter


def _listen_host(hosts: Sequence[str]) -> str:
    if all(Address(host, _PORT).is_loopback for host in hosts):
        return hosts[0] if hosts and hosts[0] != "localhost" else "127.0.0.1"
    return "::" if ":" in hosts[0] else "0.0.0.0"


def _quote(value: object) -> str:
    return json.dumps(str(value))  # a JSON string is a YAML one


def _parse_hosts(_: click.Context, __: click.Parameter, texts: Sequence[str]) -> list[str]:
    try:
        hosts = [parse_host(text) for text in texts]
    except BadValue as error:
        raise click.BadParameter(str(error)) from None
    if {"0.0.0.0", "::"} & set(hosts):
        raise click.BadParameter(
            "0.0.0.0 and :: cannot be dialled; give the name or address by which clients reach the"
            " gateway, and it will listen on every interface"
        )
    return hosts


@click.command("init")
@click.argument("directory", metavar="DIR", type=click.Path(path_type=Path))
@click.option(
    "--host",
    "hosts",
    multiple=True,
    metavar="NAME",
    callback=_parse_hosts,
    help="A name or IP address that clients dial; may be repeated. Without one, the gateway "
    "listens on loopback only.",
)
def command(directory: Path, hosts: list[str]) -> None:
    """Write TLS files, keys and working configs into DIR."""
    starter = write_starter(directory, hosts)

    def show(*words: object) -> None:
        click.echo("  " + shlex.join(map(str, words)))

    click.echo(
        f"Wrote into {click.format_filename(directory)}:\n"
        "  gateway.yaml gateway.pem gateway.key   for the gateway\n"
        "  admin.password                         for `invite`, `key` and `status`\n"
        "  sidecar.yaml service.key ca.pem        for the machine with the database\n"
        "  caller.key ca.pem                      for callers\n"
        "  ca.key                                 signs certificates; no process needs it\n"
        "\nTo reach the PostgreSQL at 127.0.0.1:5432, run each in a terminal of its own:"
    )
    show("tunnelplane", "gateway", "--config", starter.gateway_config)
    show("tunnelplane", "sidecar", "--config", starter.sidecar_config)
    show(
        *("tunnelplane", "forward", 15432, "sv::pg", "--hint", "db-primary"),
        *("--gateway", starter.gateway, "--ca", starter.ca, "--api-key-file", starter.caller_key),
    )
    show("psql", "-h", "127.0.0.1", "-p", 15432)
    click.echo(
        "\nOther machines need no files. Give each a token from `tunnelplane invite`; its --help"
        " says how."
    )
