"""The admin address's certificate."""

import ssl

from tunnelplane.config.admin import AdminTls
from tunnelplane.net.tls import TlsFiles, ssl_context


def load_admin_tls(files: AdminTls) -> ssl.SSLContext | None:
    """Raises ConfigError."""
    if files.cert_file is None or files.key_file is None:
        return None
    tls = TlsFiles(server=True, certificate=files.cert_file, key=files.key_file)
    return tls.load(lambda settings: ssl_context(settings, "http/1.1"))
