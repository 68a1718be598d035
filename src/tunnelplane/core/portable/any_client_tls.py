"""A TLS server that takes any client certificate, which the standard library cannot do."""

from contextlib import suppress

from OpenSSL import SSL, crypto

from tunnelplane.core.portable.tls import StandardContext, TlsFailure
from tunnelplane.core.pump import LinkFault
from tunnelplane.net.tls import TlsSettings, identity_file
from tunnelplane.wire.limits import KIB

_RECORD_BYTES = 16 * KIB


class AnyClientContext:
    """A server's `Context` on pyOpenSSL, which takes any client certificate."""

    def __init__(self, settings: TlsSettings) -> None:
        # It names what is wrong with a certificate or key, and never asks for a password.
        StandardContext(settings)
        context = self._context = SSL.Context(SSL.TLS_SERVER_METHOD)
        context.set_min_proto_version(SSL.TLS1_2_VERSION)
        context.set_options(SSL.OP_NO_RENEGOTIATION | SSL.OP_NO_TICKET)
        # Each link must prove its key afresh.
        context.set_session_cache_mode(SSL.SESS_CACHE_OFF)
        context.set_session_id(b"tunnelplane")
        context.set_verify(SSL.VERIFY_PEER | SSL.VERIFY_FAIL_IF_NO_PEER_CERT, lambda *_: True)
        context.set_alpn_select_callback(
            lambda _, offered: b"h2" if b"h2" in offered else SSL.NO_OVERLAPPING_PROTOCOLS
        )
        with identity_file(settings) as path:
            context.use_certificate_chain_file(path)
            context.use_privatekey_file(path)

    def start(self, server_name: str | None) -> "AnyClientTls":
        return AnyClientTls(SSL.Connection(self._context))


class AnyClientTls:
    """A `Tls` on pyOpenSSL, which reads and writes memory."""

    def __init__(self, connection: SSL.Connection) -> None:
        self.established = False
        self._connection = connection
        connection.set_accept_state()

    def decrypt(self, data: bytes | memoryview, into: bytearray) -> None:
        try:
            if data:
                self._connection.bio_write(data)
            if not self.established:
                self._connection.do_handshake()
                if self._connection.get_alpn_proto_negotiated() != b"h2":
                    raise TlsFailure(LinkFault.TLS, "the client does not offer HTTP/2 by ALPN")
                self.established = True
            while True:
                into += self._connection.recv(_RECORD_BYTES)
        except SSL.WantReadError:
            pass
        except SSL.ZeroReturnError:
            raise TlsFailure(LinkFault.CLOSED, "the peer closed the connection") from None
        except SSL.Error as error:
            raise TlsFailure(LinkFault.TLS, _reason(error)) from error

    def encrypt(self, data: bytes) -> bytes:
        try:
            if data:
                self._connection.sendall(data)
        except SSL.Error as error:
            raise TlsFailure(LinkFault.TLS, _reason(error)) from error
        pieces = []
        with suppress(SSL.WantReadError):
            while True:
                pieces.append(self._connection.bio_read(4 * _RECORD_BYTES))
        return b"".join(pieces)

    def peer_certificate(self) -> bytes | None:
        leaf = self._connection.get_peer_certificate() if self.established else None
        return crypto.dump_certificate(crypto.FILETYPE_ASN1, leaf) if leaf else None


def _reason(error: SSL.Error) -> str:
    match error.args:
        case ([(_, _, str(reason)), *_],):
            return reason
    return "TLS failed"
