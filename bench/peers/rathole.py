"""rathole, encrypted. Its callers reach its server in the clear, so it has one hop fewer."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

from bench.loads.bulk import DOWN
from bench.model import Peer, Route, Site
from testbed.certificates import make_certificate
from testbed.processes import LOOPBACK, Process, free_port, program, run
from testbed.servers import Server, scratch_directory

CONFIG = """\
[{role}]
{link_key} = "{host}:{link_port}"
transport = {{ type = "{kind}", {kind} = {{ {settings} }} }}
services.bench = {{ token = "bench", {service_key} = "{host}:{service_port}", nodelay = true }}
"""
SHAPE = "2 processes, 1 encrypted link for each connection"

Transport = tuple[str, str, str]  # Its name, the server's settings and the client's.


def tls(directory: Path) -> Transport:
    authority = make_certificate(directory, "ca")
    certificate, key = make_certificate(directory, "server", issuer=authority, names="DNS:server")
    run(
        *(program("openssl", "openssl"), "pkcs12", "-export", "-passout", "pass:bench"),
        *("-in", certificate, "-inkey", key, "-out", directory / "server.pfx"),
    )
    server = 'pkcs12 = "server.pfx", pkcs12_password = "bench"'
    return "tls", server, 'trusted_root = "ca.pem", hostname = "server"'


def noise(directory: Path) -> Transport:
    private, public = run("rathole", "--genkey").stdout.split()[2::3]
    pattern = 'pattern = "Noise_NK_25519_AESGCM_SHA256"'
    server = f'{pattern}, local_private_key = "{private}"'
    return "noise", server, f'{pattern}, remote_public_key = "{public}"'


@contextmanager
def open_route(
    transport: Callable[[Path], Transport], site: Site, backend: Server
) -> Iterator[Route]:
    with ExitStack() as cleanup:
        directory = cleanup.enter_context(scratch_directory())
        kind, server_settings, client_settings = transport(directory)
        link_port, entry_port = free_port(), free_port()

        def start(role: str, settings: str, keys: tuple[str, str], service_port: int) -> Process:
            config = directory / f"{role}.toml"
            fields = {"role": role, "kind": kind, "settings": settings, "host": LOOPBACK}
            link = {"link_key": keys[0], "link_port": link_port}
            service = {"service_key": keys[1], "service_port": service_port}
            config.write_text(CONFIG.format(**fields, **link, **service))
            process = Process("rathole", config, cwd=directory, env={"RUST_LOG": "error"})
            return cleanup.enter_context(process)

        server = start("server", server_settings, ("bind_addr", "bind_addr"), entry_port)
        server.wait_for_port(link_port)
        client = start("client", client_settings, ("remote_addr", "local_addr"), backend.port)
        server.wait_for_port(entry_port)
        yield Route(entry_port, (server, client))


PEERS = (
    Peer(
        "rathole",
        f"rathole over TLS: {SHAPE}",
        partial(open_route, tls),
        skips=DOWN,
        programs=("rathole",),
    ),
    # Its handshake is quicker than TLS's, and its cipher slower.
    Peer(
        "rathole-noise",
        f"rathole over Noise: {SHAPE}",
        partial(open_route, noise),
        loads=("requests", "connections"),
        programs=("rathole",),
    ),
)
