"""An OpenSSH bastion: `ssh -L` and `ssh -R` meet at one sshd."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from bench.model import Peer, Route, Site
from bench.peers.distance import port_for_caller
from testbed.processes import LOOPBACK, Process, free_port
from testbed.servers import Server, sshd

# A terminal makes both ends set TCP_NODELAY. With -N they leave Nagle on, which slows them.
OPTIONS = ("-tt", "-c", "aes128-gcm@openssh.com", "-oExitOnForwardFailure=yes")
HOLD_SESSION = "echo session-ready; exec sleep 86400"


@contextmanager
def open_route(site: Site, backend: Server) -> Iterator[Route]:
    with ExitStack() as cleanup:
        server = cleanup.enter_context(sshd())

        def start_client(flag: str, target: int, dial: int) -> tuple[Process, int]:
            port = free_port()
            forwarding = f"{LOOPBACK}:{port}:{LOOPBACK}:{target}"
            command = server.client_command(*OPTIONS, flag, forwarding, port=dial)
            client = cleanup.enter_context(Process(*command, HOLD_SESSION))
            client.wait_for_text("session-ready")
            return client, port

        service, middle = start_client("-R", backend.port, server.port)
        caller, entry = start_client("-L", middle, port_for_caller(cleanup, site, server.port))
        yield Route(entry, (caller, server.process, service))


PEERS = (
    Peer(
        "bastion",
        "OpenSSH -L and -R, aes128-gcm: 4 busy processes, 2 encrypted links",
        open_route,
        has_window=True,
    ),
)
