"""The gateway's TLS files."""

from typing import NamedTuple

from tunnelplane.config.gateway import GatewayTls
from tunnelplane.core.pump import Pump, TlsContext
from tunnelplane.net.tls import TlsFiles, TlsSettings
from tunnelplane.net.x509 import expiry_of


class Certificate(NamedTuple):
    """The gateway's loaded certificate, and when it expires."""

    context: TlsContext
    # Unix time.
    expires_at: int | None


def load_tls(pump: Pump, files: GatewayTls) -> Certificate | None:
    """None if there are no files, which a gateway's file allows only with `insecure`."""
    if files.cert_file is None or files.key_file is None:
        return None

    def make(settings: TlsSettings) -> Certificate:
        return Certificate(pump.tls_context(settings), expiry_of(settings.certificate or ""))

    return TlsFiles(True, files.cert_file, files.key_file, files.client_ca_file).load(make)
