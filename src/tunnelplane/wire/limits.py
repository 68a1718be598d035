"""The protocol's constants and limits. The native pump repeats the ones that it needs."""

from typing import Final

KIB: Final = 1024
MIB: Final = 1024 * KIB

RPC_PATH: Final = "/aether.v1.AetherGateway/Connect"
EXTENSION_URI: Final = "urn:tunnelplane:v1"

MAX_FRAME_BYTES: Final = 256 * KIB
# Fixed by the base protocol. It fills a link of 80 Mbit/s with a 100 ms round trip.
INITIAL_WINDOW: Final = MIB
# Fills 1.3 Gbit/s at 100 ms.
MAX_WINDOW: Final = 16 * MIB
# Credit returns in steps of this size, so that small exchanges need no acks.
ACK_THRESHOLD: Final = 256 * KIB
# What is left unacked is acked this much later, so that an idle sender keeps nothing for a resume.
ACK_DELAY_SECONDS: Final = 0.5
# Senders without the extension may overrun their credit (one starts with 16 full frames).
MAX_QUEUED_BYTES: Final = MAX_WINDOW + 16 * MAX_FRAME_BYTES
CALLER_MEMORY_BYTES: Final = 256 * MIB

# What one caller sends before the next has its turn: what the link carries in this time.
SEND_TURN_SECONDS: Final = 0.025
SMALLEST_TURN_BYTES: Final = 2 * KIB
TURN_BYTES: Final = 128 * KIB

# Room for an inline request body of 8 MiB and its head.
MAX_MESSAGE_BYTES: Final = 8 * MIB + 256 * KIB
# A stream's first message comes from a peer who has not yet shown a key.
MAX_FIRST_MESSAGE_BYTES: Final = 64 * KIB
MAX_HEADER_BLOCK_BYTES: Final = 64 * KIB
MAX_STREAMS_PER_LINK: Final = 100
# Control messages that wait for a peer who does not read.
MAX_CONTROL_QUEUE_BYTES: Final = 32 * MIB

MAX_ID_BYTES: Final = 128
MAX_SEGMENT_BYTES: Final = 128
MAX_HINT_BYTES: Final = 512
MAX_STICKY_KEY_BYTES: Final = 128
# For one tunnel or request.
MAX_INSTANCES_TRIED: Final = 3
MAX_DETAIL_CHARS: Final = 1024
MAX_DATAGRAM_BYTES: Final = 65_507
