"""The gateway's TLS files."""

import base64
import calendar
import re
import time
from typing import NamedTuple

from tunnelplane.config.errors import ConfigError
from tunnelplane.config.gateway import GatewayTls
from tunnelplane.config.text import read_text
from tunnelplane.core.pump import Pump, TlsContext, TlsError, TlsSettings

_FIRST_CERTIFICATE = re.compile(r"-BEGIN CERTIFICATE-+(.*?)-+END", re.DOTALL)
_UTC_TIME = 0x17


class Tls(NamedTuple):
    context: TlsContext
    # Unix time.
    expires_at: int | None


def load_tls(pump: Pump, files: GatewayTls) -> Tls | None:
    """None if there are no files, which a gateway's file allows only with `insecure`."""
    if files.cert_file is None or files.key_file is None:
        return None
    certificate = read_text(files.cert_file)
    ca = read_text(files.client_ca_file) if files.client_ca_file else None
    if ca is not None and not ca.strip():
        raise ConfigError("is empty", "put the clients' CA in it", file=files.client_ca_file)
    try:
        context = pump.tls_context(TlsSettings(True, certificate, read_text(files.key_file), ca))
    except TlsError as error:
        remedy = "`tunnelplane check` on the gateway's file says which TLS file is at fault"
        raise ConfigError(str(error), remedy, file=files.cert_file) from None
    return Tls(context, expiry_of(certificate))


def expiry_of(pem: str) -> int | None:
    """The first certificate's notAfter (RFC 5280, section 4.1)."""
    from Cryptodome.Util.asn1 import DerObject, DerSequence

    def items(encoded: object) -> list[object]:
        sequence = DerSequence().decode(encoded if isinstance(encoded, bytes) else b"")
        return [sequence[index] for index in range(len(sequence))]

    found = _FIRST_CERTIFICATE.search(pem)
    try:
        fields = items(items(base64.b64decode(found[1] if found else ""))[0])
        # The version is optional, and the serial number behind it is the only integer.
        not_after = items(fields[3 if isinstance(fields[0], int) else 4])[1]
        assert isinstance(not_after, bytes)
        text = DerObject().decode(not_after).payload.decode()
        if not_after[0] == _UTC_TIME:
            text = ("20" if text < "50" else "19") + text
        return calendar.timegm(time.strptime(text, "%Y%m%d%H%M%SZ"))
    except (ValueError, IndexError):
        return None
