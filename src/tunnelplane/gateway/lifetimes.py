"""What stays the same for a tunnel through all its resumes, on any gateway.

No gateway keeps it. The first open's stamp holds a ticket, which is the time and a random number.
The terminator makes that part of the resume token, so a caller can neither drop nor change it.
"""

import hashlib
import random
import re
import time
from typing import Final

import msgspec

from tunnelplane.wire import tunnelplane_pb2 as pb

_MAX_ADDRESS_CHARS: Final = 80
_MAX_TOKEN_CHARS: Final = 256
_TICKET: Final = re.compile(r"[0-9a-f]+\.(([0-9a-f]{11})-[0-9a-f]{16})")


class Lifetime(msgspec.Struct):
    """A tunnel's lifelong id and start, and what it had carried before its present path."""

    id: str
    started_unix: float
    ticket: str = ""
    earlier_from_caller: int = 0
    earlier_to_caller: int = 0
    # The terminator's own address towards the backend.
    backend_source: str = ""
    # The terminator's token, if it has left the ticket out.
    plain_token: str = ""

    def note_accept(self, accept: pb.TunnelAccept) -> None:
        self.backend_source = accept.backend_source[:_MAX_ADDRESS_CHARS]
        if accept.HasField("position"):
            self.earlier_from_caller = accept.position.delivered
            # A caller could understate what it has, but not what it has acked.
            self.earlier_to_caller = max(self.earlier_to_caller, accept.acked)
        elif not (token := accept.session_token).endswith(self.ticket):
            self.plain_token = token[:_MAX_TOKEN_CHARS]


def lifetime_of(key_name: str, head: pb.TunnelOpen | pb.ProxyHttpRequest) -> Lifetime:
    now = time.time()
    if not (isinstance(head, pb.TunnelOpen) and head.HasField("resume")):
        # It must be unique, but need not be secret.
        ticket = f"{int(now * 1000):011x}-{random.getrandbits(64):016x}"
        return Lifetime(lifelong_id(key_name, ticket), now, ticket)
    token, received = head.session_token[:_MAX_TOKEN_CHARS], head.resume.position.delivered
    if found := _TICKET.fullmatch(token):
        started = min(int(found[2], 16) / 1000, now)
        return Lifetime(lifelong_id(key_name, found[1]), started, found[1], 0, received)
    return Lifetime(lifelong_id(key_name, token), now, earlier_to_caller=received)


def lifelong_id(key_name: str, ticket: str) -> str:
    """The key's name is part of it, so no other key can come by the same id."""
    text = f"{len(key_name)} {key_name} {ticket}"
    return hashlib.blake2s(text.encode(), digest_size=16).hexdigest()
