"""A CONNECT proxy's files and database, with rows that the openssl program signs."""

import itertools
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import NamedTuple

import psycopg

from testbed.certificates import make_certificate
from testbed.processes import LOOPBACK, TUNNELPLANE, program, run
from testbed.stack import ANY_PORT, Node

OID = "1.3.6.1.4.1.57264.1.1"
DAY = timedelta(days=1)
NOW = datetime.now(UTC)
CONFIG = f"""\
[server]
listen_addr = "{ANY_PORT}"
tls_cert_path = "server.pem"
tls_key_path = "server.key"

[observability]
log_level = "agent_gateway=info"
{{observability}}

[policy]
client_ext_oid = "{OID}"
database_url = "{{url}}"
{{rest}}
"""

_numbers = itertools.count()


def openssl(*arguments, **options):
    return run(program("openssl", "openssl"), *arguments, text=False, **options).stdout


def public_key(key):
    return openssl("pkey", "-in", key, "-pubout", "-outform", "DER")


class Client(NamedTuple):
    identity: str
    certificate: Path
    key: Path


class Site:
    """A migrated database on the PostgreSQL at `port`, and a role that can only read it."""

    def __init__(self, directory, port):
        self.directory = directory
        authority = make_certificate(directory, "ca")
        make_certificate(directory, "server", issuer=authority)
        self.ca = authority[0]
        self.admin_url = f"postgres://postgres@{LOOPBACK}:{port}/postgres"
        self.reader_url = f"postgres://reader@{LOOPBACK}:{port}/postgres"
        self.admin_config = self.config(url=self.admin_url)
        self.tool("migrate")
        self.sql("CREATE ROLE reader LOGIN")
        self.sql("GRANT SELECT ON ALL TABLES IN SCHEMA public TO reader")

    def sql(self, query, *values):
        with psycopg.connect(self.admin_url, autocommit=True) as connection:
            connection.execute(query, values or None)

    def config(self, rest="query_timeout_ms = 10000", *, url=None, observability=""):
        path = self.directory / f"connect-{next(_numbers)}.toml"
        path.write_text(
            CONFIG.format(url=url or self.reader_url, rest=rest, observability=observability)
        )
        return path

    def tool(self, *arguments, **options):
        return run(TUNNELPLANE, "connect", *arguments, "--config", self.admin_config, **options)

    def serve(self, pump, config=None, **options):
        return Node("connect", "serve", "--config", config or self.config(), pump=pump, **options)

    def forward(self, pump, port, client):
        return Node(
            *("connect", "forward", ANY_PORT, "--proxy", f"{LOOPBACK}:{port}", "--ca", self.ca),
            *("--cert", client.certificate, "--cert-key", client.key),
            pump=pump,
        )

    def new_key(self):
        path = self.directory / f"{next(_numbers)}.key"
        openssl("ecparam", "-name", "prime256v1", "-genkey", "-noout", "-out", path)
        return path

    def new_client(self, identity=None, extension="ASN1:UTF8String:{}"):
        identity, key = identity or f"agent-{next(_numbers)}", self.new_key()
        certificate = key.with_suffix(".pem")
        added = ("-addext", f"{OID}={extension.format(identity)}") if extension else ()
        openssl("req", "-x509", "-key", key, "-subj", "/CN=client", "-out", certificate, *added)
        return Client(identity, certificate, key)

    def permit(self, client, destination, window=(NOW - DAY, NOW + DAY)):
        """Add a signer, a delegation and a permission, which all bear the name that it returns."""
        name, key = f"row-{next(_numbers)}", self.new_key()
        subject_key = public_key(client.key)
        times = [time.strftime("%Y-%m-%dT%H:%M:%S.%fZ") for time in window]
        message = (
            f"agent-gateway-permission-v1\npermission_id={name}\nsigning_key_id={name}\n"
            f"subject_identity={client.identity}\nsubject_public_key_spki_der={subject_key.hex()}\n"
            f"destination={destination}\nnot_before={times[0]}\nnot_after={times[1]}\n"
        )
        signature = openssl("dgst", "-sha256", "-sign", key, input=message.encode())
        wide = (NOW - 9 * DAY, NOW + 9 * DAY)
        self.sql(
            "INSERT INTO principal_signing_keys VALUES (%s, 'ecdsa_p256_sha256', %s, %s, %s)",
            *(name, public_key(key), *wide),
        )
        self.delegate(name, destination, wide)
        self.sql(
            "INSERT INTO permission_registry VALUES (%s, %s, %s, %s, %s, %s, %s, %s)",
            *(name, name, client.identity, subject_key, destination, signature, *window),
        )
        return name

    def delegate(self, signer, destination, window=(NOW - 9 * DAY, NOW + 9 * DAY)):
        self.sql(
            "INSERT INTO principal_key_permissions VALUES (DEFAULT, %s, %s, %s, %s)",
            *(signer, destination, *window),
        )

    def permitted_client(self, destination):
        client = self.new_client()
        self.permit(client, destination)
        return client

    def request(self, port, client, *arguments, command=None, data=b"", **options):
        """The status, or the client's error, and the body. Node's http2 unless told otherwise."""
        command = command or (
            program("node", "nodejs"),
            Path(__file__).with_name("connect_client.js"),
        )
        files = (self.ca, *(client[1:] if client else ("", "")))
        done = run(
            *command, port, *files, *arguments, input=data, text=False, check=False, **options
        )
        return done.stderr.decode().strip(), done.stdout


def tunnel_through(connection, destination):
    """Send CONNECT to a local HTTP/1.1 proxy, and return the status."""
    connection.sendall(f"CONNECT {destination} HTTP/1.1\r\nHost: {destination}\r\n\r\n".encode())
    head = b""
    while not head.endswith(b"\r\n\r\n"):
        if not (byte := connection.recv(1)):
            raise EOFError(f"the proxy closed after {head}")
        head += byte
    return int(head.split()[1])
