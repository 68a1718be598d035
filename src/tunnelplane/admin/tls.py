"""The admin address's certificate."""

import ssl

from tunnelplane.config.admin import AdminTls
from tunnelplane.config.errors import ConfigError
from tunnelplane.config.text import read_text
from tunnelplane.core.portable.tls import identity_file
from tunnelplane.core.pump import TlsSettings


def load_admin_tls(files: AdminTls) -> ssl.SSLContext | None:
    """Raises ConfigError."""
    if files.cert_file is None or files.key_file is None:
        return None
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    context.set_alpn_protocols(["http/1.1"])
    settings = TlsSettings(True, read_text(files.cert_file), read_text(files.key_file))
    try:
        with identity_file(settings) as path:
            # Without a password, OpenSSL would ask the terminal for one.
            context.load_cert_chain(path, password="")
    except ssl.SSLError:
        cause = f"is not a PEM certificate whose private key is {files.key_file}"
        remedy = "check admin.tls, and give the key without a passphrase"
        raise ConfigError(cause, remedy, file=files.cert_file) from None
    return context
