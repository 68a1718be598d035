"""The gateway's TLS files."""

from typing import NamedTuple

from tunnelplane.config.gateway import GatewayTls
from tunnelplane.core.pump import Pump, TlsContext
from tunnelplane.net.tls import TlsFiles, TlsSettings
from tunnelplane.net.x509 import expiry_of, read_authority


class Certificate(NamedTuple):
    """The gateway's loaded certificate, and when it expires."""

    context: TlsContext
    # Unix time.
    expires_at: int | None
    # The DER of `tls.ca_file`, or nothing.
    ca: bytes


def load_tls(pump: Pump, files: GatewayTls) -> Certificate | None:
    """None if there are no files, which a gateway's file allows only with `insecure`."""
    if files.cert_file is None or files.key_file is None:
        return None

    ca = read_authority(files.ca_file) if files.ca_file else b""

    def make(settings: TlsSettings) -> Certificate:
        return Certificate(pump.tls_context(settings), expiry_of(settings.certificate or ""), ca)

    return TlsFiles(True, files.cert_file, files.key_file, files.client_ca_file).load(make)
