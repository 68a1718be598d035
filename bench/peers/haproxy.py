"""Three HAProxy hops. Each connection has TLS connections of its own, so nothing is multiplexed."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from bench.loads.bulk import DOWN
from bench.model import Peer, Route, Site
from testbed.certificates import make_certificate
from testbed.processes import LOOPBACK, Process, free_port, program
from testbed.servers import Server, scratch_directory

CONFIG = """\
global
    nbthread 1
    maxconn 256
    tune.bufsize 65536
    tune.sched.low-latency on
    ssl-default-bind-curves X25519
    ssl-default-bind-ciphersuites TLS_AES_128_GCM_SHA256
    ssl-default-server-ciphersuites TLS_AES_128_GCM_SHA256
defaults
    mode tcp
    timeout connect 10s
    timeout client 10m
    timeout server 10m
listen hop
    bind {host}:{port} {bind_options}
    server next {host}:{next_port} {server_options}
"""


@contextmanager
def open_route(site: Site, backend: Server) -> Iterator[Route]:
    with ExitStack() as cleanup:
        directory = cleanup.enter_context(scratch_directory())
        authority = make_certificate(directory, "ca")
        bundle = directory / "bundle.pem"
        parts = make_certificate(directory, "hop", issuer=authority, names="DNS:hop")
        bundle.write_text("".join(part.read_text() for part in parts))
        accept = f"ssl crt {bundle}"
        dial = f"ssl verify required verifyhost hop ca-file {authority[0]}"

        hops, next_port = [], backend.port
        for bind_options, server_options in ((accept, ""), (accept, dial), ("", dial)):
            port = free_port()
            config = directory / f"{port}.cfg"
            config.write_text(
                CONFIG.format(
                    host=LOOPBACK,
                    port=port,
                    bind_options=bind_options,
                    next_port=next_port,
                    server_options=server_options,
                )
            )
            hop = cleanup.enter_context(Process(program("haproxy", "haproxy"), "-db", "-f", config))
            hop.wait_for_port(port)
            hops.append(hop)
            next_port = port
        yield Route(next_port, tuple(hops))


PEERS = (
    Peer(
        "haproxy",
        "HAProxy, TLS 1.3, AES-128-GCM: 3 processes, 2 encrypted links for each connection",
        open_route,
        skips=DOWN,
    ),
)
