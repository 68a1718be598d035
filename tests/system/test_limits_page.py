"""The manual's table of limits says what the code does."""

import pkgutil
import re
from pathlib import Path

import pytest

PAGE = Path(__file__).parents[2] / "docs" / "limits.md"
UNITS = {"KiB": 2**10, "MiB": 2**20, "min": 60}

# The start of a row's name, and the constants whose values it must give.
ROWS = {
    "gRPC message": "wire.limits: MAX_MESSAGE_BYTES MAX_FIRST_MESSAGE_BYTES",
    "Header block": "wire.limits: MAX_HEADER_BLOCK_BYTES",
    "Huffman": "wire.header_blocks: MAX_HUFFMAN_BYTES MAX_BLOCK_FIELDS",
    "TLS records": "core.floods: EMPTY_RECORD_BURST EMPTY_RECORDS_PER_SECOND",
    "Streams at once": "wire.limits: MAX_STREAMS_PER_LINK",
    "New streams": "core.floods: NEW_STREAM_BURST NEW_STREAMS_PER_SECOND LATE_STREAMS",
    "PING": "core.floods: OVERHEAD_FRAME_BURST OVERHEAD_FRAMES_PER_SECOND OVERHEAD_FRAMES_PER_DATA",
    "Unread by the peer": "wire.limits: MAX_CONTROL_QUEUE_BYTES",
    "Silence, seen by a client": "core.connection_settings: DEFAULT_KEEPALIVE_SECONDS",
    "Links without a session": "gateway.links: MAX_ANONYMOUS_LINKS",
    "Links that wait": "gateway.links: QUEUE_SECONDS",
    "Wait for a service": "gateway.session_table: RETURN_SECONDS",
    "The same on one": "backends.tunnel_table: KEPT_SECONDS ROOM_WAIT_SECONDS",
    "Frames of Aether": "gateway.translation.frame_order: MAX_EARLY_BYTES MISSING_FRAME_SECONDS",
    "Ids whose data": "core.strays: MAX_STRAYS STRAY_SECONDS",
    "Time to send": "gateway.links: LOGIN_SECONDS",
    "Streams without": "gateway.logins: MAX_SILENT_STREAMS",
    "Sent before": "wire.limits: MAX_FIRST_MESSAGE_BYTES",
    "All streams of a link": "core.floods: MAX_ANONYMOUS_BYTES",
    "Failed logins": "gateway.logins: FREE_FAILURES FAILURE_WINDOW_SECONDS",
    "Tries with a revoked": "core.ended_key: RETRY_SECONDS",
    "An invitation's token": "admin.invitations: TOKEN_HOURS KEPT_DAYS",
    "Invitations that wait": "admin.invitations: MAX_WAITING",
    "Patterns in an invitation": "admin.routes.invitations: MAX_PATTERNS",
    "A join's dial": "client.join_link: DIAL_SECONDS ANSWER_SECONDS",
    "Revoked keys known": "config.access: MAX_REVOKED_KEYS",
    "Forwards from the catalog": "cli.up: MAX_FORWARDS POLL_SECONDS",
    "Ports that a profile": "cli.up_ports: MAX_REMEMBERED",
    "Segment": "wire.limits: MAX_SEGMENT_BYTES MAX_ID_BYTES MAX_STICKY_KEY_BYTES",
    "Hint": "wire.limits: MAX_HINT_BYTES",
    "Any message of": "wire.message_limits: MAX_FIELDS MAX_HEAD_BYTES MAX_TEXT_BYTES",
    "A head with its": "gateway.translation.requests: MAX_BASE_MESSAGE_BYTES",
    "A whole open": "gateway.admission: MAX_OPEN_BYTES",
    "Opens and requests": "gateway.opener: MAX_DECIDING",
    "Wait for a session": "core.connection: SESSION_WAIT_SECONDS",
    "Silence of a host": "backends.hosts.dial: STAGGER_SECONDS SILENT_SECONDS",
    "Hosts of a backend": "config.tcp_url: MAX_HOSTS",
    "Wait between redials": "backends.hosts.monitor: FIRST_REDIAL_SECONDS MAX_REDIAL_SECONDS",
    "Checks of a host": "backends.hosts.checks: MAX_ANSWER_BYTES",
    "Answer to an open": "forwards.tunnels: OPEN_SECONDS",
    "Data frame": "wire.limits: MAX_FRAME_BYTES",
    "Window": "wire.limits: INITIAL_WINDOW MAX_WINDOW",
    "Queued from a sender": "wire.limits: MAX_QUEUED_BYTES",
    "Memory of each caller": "wire.limits: CALLER_MEMORY_BYTES",
    "Memory of all clients": "config.gateway: DEFAULT_MEMORY_BYTES",
    "Fixed cost": "gateway.memory: SESSION_BYTES TUNNEL_BYTES",
    "Held by a caller's streams": "gateway.memory: STREAM_ALLOWANCE_BYTES",
    "A half-received message, after": "gateway.memory: MESSAGE_SECONDS",
    "Kept for resumes": "wire.limits: MAX_QUEUED_BYTES ACK_THRESHOLD",
    "A caller's turn": "wire.limits: SEND_TURN_SECONDS SMALLEST_TURN_BYTES TURN_BYTES",
    "Waiting out": "core.context: DEFAULT_RESUME_GRACE_SECONDS",
    "Budgets kept": "core.budget: MAX_IDLE_BUDGETS IDLE_BUDGET_SECONDS",
    "Finished tunnels": "backends.finished_tunnels: MAX_LOST_FINISHED",
    "A reader who leaves": "core.tunnel: MAX_DRAIN_STALL_SECONDS",
    "One catalog": "wire.catalog: MAX_CATALOG_BYTES MAX_CATALOG_BACKENDS MAX_CATALOG_HINTS",
    "New catalogs": "gateway.catalogs: CATALOG_BURST CATALOGS_PER_SECOND",
    "Matching one hint": "gateway.balancing.instances: MAX_MATCHING_STEPS",
    "Questions about": "gateway.catalogs: QUESTION_BURST QUESTIONS_PER_SECOND",
    "A list of": "gateway.listing: MAX_LISTED_SERVICES MAX_LISTING_BYTES MAX_LISTING_STEPS",
    "Backends in the": "gateway.metrics: MAX_BACKEND_LABELS",
    "Backends of one": "gateway.balancing.guards: MAX_COOLDOWNS",
    "Instances tried": "wire.limits: MAX_INSTANCES_TRIED",
    "A silent backend, while": "gateway.slow_opens: FIRST_DIAL_SECONDS SECOND_DIAL_SECONDS",
    "Early datagrams": "forwards.udp: MAX_EARLY_DATAGRAMS",
    "Error replies": "forwards.tcp: MAX_ERROR_REPLIES",
    "Sticky bindings": "cluster.bindings: MAX_BINDINGS_PER_KEY",
    "The same, with those": "backends.tunnel_table: MIN_CLOSING",
    "Datagram": "wire.limits: MAX_DATAGRAM_BYTES",
    "Sources of one listener": "forwards.udp: MAX_SOURCES",
    "Waiting while": "forwards.udp: MAX_WAITING_BYTES",
    "Message ": "wire.websocket: MAX_WEBSOCKET_MESSAGE_BYTES",
    "Path and query": "wire.http.paths: MAX_TARGET_BYTES",
    "Headers": "wire.http.headers: MAX_HEADER_FIELDS MAX_HEADER_BYTES",
    "Requests in flight": "backends.http.terminator: MAX_REQUESTS",
    "Proxies in a pool": "config.proxies: MAX_PROXIES",
    "A proxy's answer": "net.proxies.dial: MAX_REPLY_BYTES",
    "One proxy's share": "net.proxies.pool: ATTEMPT_SECONDS",
    "Probes": "net.proxies.pool: PROBE_SECONDS MAX_PROBES_AT_ONCE MIN_PROBE_INTERVAL_SECONDS",
    "Entries;": "config.middleware: MAX_ENTRIES MAX_PATTERNS",
    "Threads of one plugin": "middleware.threads: MAX_THREADS",
    "Memory for all captures": "middleware.capacity: BUDGET_BYTES",
    "Whole-body evaluations": "middleware.capacity: MAX_RUNNING MAX_WAITING",
    "Changes to headers": "middleware.mutations: MAX_OPERATIONS MAX_OPERATION_BYTES",
    "Metadata:": "middleware.metadata: MAX_VALUE_BYTES MAX_STAGE_BYTES MAX_REQUEST_BYTES",
    "Ended requests": "middleware.chain_run: MAX_OBSERVING",
    "Payload": "gateway.messages: MAX_PAYLOAD_BYTES",
    "Tunnels and requests of one sandbox": "sidecar.relay.sandbox: MAX_EXCHANGES",
    "TLS handshake;": "connect_proxy.clients: HANDSHAKE_SECONDS",
    "Client connections": "connect_proxy.clients: MAX_CONNECTIONS",
    "Wait for clients to close": "connect_proxy.clients: LINGER_SECONDS",
    "Those that have had no": "connect_proxy.clients: MAX_UNPROVEN_CONNECTIONS UNPROVEN_SECONDS",
    "Unread bytes of a stream": "core.floods: RAW_INITIAL_WINDOW PIPE_WINDOW",
    "An identity;": "connect_proxy.subjects: MAX_IDENTITY_BYTES",
    "A response read whole": "backends.http.relay: MAX_GATHERED_BYTES",
    "Rows in a page": "gateway.views: MAX_PAGE",
    "Waiting for one gateway": "cluster.brokers.broker: MAX_QUEUE_BYTES",
    "Records that wait": "gateway.audit.log: MAX_WAITING_BYTES",
    "Connections to the admin": "admin.listener: MAX_CONNECTIONS",
    "An admin request": "admin.listener: REQUEST_SECONDS",
    "A body for the admin": "admin.inputs: MAX_BODY_BYTES",
    "Different wrong admin": "admin.logins: MAX_GUESSES GUESS_WINDOW_SECONDS",
    "The store's answer": "admin.managed_gateway: STORE_SECONDS",
    "Recent audit records": "gateway.audit.recent: MAX_RECENT_RECORDS",
    "Config or PEM file": "config.document: MAX_VALUES MAX_DEPTH",
}


@pytest.mark.parametrize("name", ROWS)
def test_a_row_gives_the_values_in_the_code(name):
    cells = rf"^\|[^|]*\| {re.escape(name)}[^|]*\|([^|]*)\|[^|]*\|$"
    (limit,) = re.findall(cells, PAGE.read_text(encoding="utf-8"), re.MULTILINE)
    numbers = re.findall(r"(\d[\d,]*(?:\.\d+)?) ?(\w*)", limit)
    stated = {float(number.replace(",", "")) * UNITS.get(unit, 1) for number, unit in numbers}
    module, _, constants = ROWS[name].partition(":")
    assert {
        pkgutil.resolve_name(f"tunnelplane.{module}:{each}") for each in constants.split()
    } <= stated
