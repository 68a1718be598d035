"""`tunnelplane gateway`."""

import sys
from pathlib import Path

import click
from msgspec.structs import replace

from tunnelplane import logs
from tunnelplane.admin.app import open_gateway_with_admin
from tunnelplane.admin.passwords import reencrypt_secrets
from tunnelplane.admin.store import encryption, make_store
from tunnelplane.cli.options import Parsed
from tunnelplane.cli.running import Lifecycle, run
from tunnelplane.config.addresses import Address, parse_listen_address
from tunnelplane.config.errors import quoted
from tunnelplane.config.gateway import (
    GatewayConfig,
    GatewayTls,
    load_gateway_config,
    with_environment,
)
from tunnelplane.config.values import parse_bool, variable
from tunnelplane.gateway import collect_in_steps

log = logs.get_logger(__name__)

_ADDRESS = Parsed("HOST:PORT", parse_listen_address)


@click.command("gateway", context_settings={"allow_extra_args": True})
@click.option("--config", "path", type=Parsed("FILE", Path), help="The gateway's file.")
@click.option("--dev", is_flag=True, help="Loopback only, with no TLS, no keys and no ACL.")
@click.option("--listen", type=_ADDRESS, help="Where clients connect. [default: 127.0.0.1:50051]")
@click.option(
    "--admin", type=_ADDRESS, help="Metrics, probes and the admin API. [default: 127.0.0.1:9090]"
)
@click.option(
    "--reencrypt-secrets",
    "reencrypt",
    is_flag=True,
    help="Encrypt the store's secrets afresh, under $NEW_ENCRYPTION_KEY if it is set, and exit.",
)
def command(
    path: Path | None, dev: bool, listen: Address | None, admin: Address | None, reencrypt: bool
) -> None:
    """Run a gateway. SIGHUP reloads its file, and SIGTERM drains it."""
    if extra := click.get_current_context().args:
        raise click.UsageError(f"{quoted(extra[0])} is not an option: name a file with --config")
    if reencrypt:
        return _reencrypt(path)
    if path is None and not dev:
        raise click.UsageError(
            "give --config FILE (`tunnelplane init DIR` writes one), or --dev to try it on loopback"
        )

    def read_config() -> GatewayConfig:
        config = load_gateway_config(path) if path else with_environment(GatewayConfig())
        return replace(
            config,
            listen=listen or config.listen,
            admin=replace(config.admin, listen=admin or config.admin.listen),
            tls=GatewayTls(insecure=True) if dev else config.tls,
        )

    config = read_config()
    for address in (config.listen, config.admin.listen):
        if dev and address and not address.is_loopback:
            raise click.UsageError(
                f"--dev lets anyone in, so it cannot listen on {address}: use 127.0.0.1, or"
                " leave --dev out"
            )
    logs.configure(config.logging.level, config.logging.format)
    stop_exits = variable("ADMIN_STOP_SHUTDOWN", parse_bool)

    async def serve(lifecycle: Lifecycle) -> None:
        async with open_gateway_with_admin(read_config, dev=dev) as managed:
            if dev:
                log.warning("development mode: no TLS, no keys and no ACL")

            async def reload() -> None:
                await managed.reload()
                logs.configure(managed.config.logging.level, managed.config.logging.format)

            def shut_down() -> None:
                if not managed.gateway.draining:  # a second stop would cut the drain short
                    lifecycle.stop()

            lifecycle.on_drain = managed.gateway.drain
            lifecycle.on_reload = reload
            managed.shut_down = shut_down if stop_exits else None
            lifecycle.ready()
            # While a thread reads a long file, Trio waits this long after each system call.
            sys.setswitchinterval(0.0005)
            await collect_in_steps(lambda: managed.gateway.memory.used)

    run(serve)


def _reencrypt(path: Path | None) -> None:
    if path is None:
        raise click.UsageError("--reencrypt-secrets needs --config FILE, which names the store")
    config = load_gateway_config(path)
    logs.configure("warn", "console")
    store = make_store(config.store, config.tenant_id)
    new_key = encryption.key_from(encryption.NEW_KEY_VARIABLE)
    count = reencrypt_secrets(store, new_key)
    click.echo(logs.printable(f"rewrote {count} secrets in {store.name}"))
    if count and new_key:
        click.echo(f"restart every gateway with the new key as {encryption.KEY_VARIABLE}")
