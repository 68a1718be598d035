"""A stand-in for an issuer of tokens, which serves its keys on loopback."""

import contextlib
import json
import ssl
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import jwt
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa

from testbed.processes import LOOPBACK

AUDIENCE = "tunnelplane"
_KEY_MAKERS = {
    "RS": lambda: rsa.generate_private_key(65537, 2048),
    "PS": lambda: rsa.generate_private_key(65537, 2048),
    "ES": lambda: ec.generate_private_key(ec.SECP256R1()),
    "Ed": ed25519.Ed25519PrivateKey.generate,
}


class Signer:
    def __init__(self, algorithm="ES256", id="one"):
        self.algorithm, self.id = algorithm, id
        self.key = _KEY_MAKERS[algorithm[:2]]()
        public = jwt.get_algorithm_by_name(algorithm).to_jwk(self.key.public_key(), as_dict=True)
        self.key_set = {"keys": [public | ({"kid": id} if id else {})]}

    def sign(self, **claims):
        """A claim that is given as None is left out."""
        claims = {"aud": AUDIENCE, "sub": "u1", "exp": int(time.time()) + 600} | claims
        payload = json.dumps({name: value for name, value in claims.items() if value is not None})
        headers = {"kid": self.id} if self.id else None
        return jwt.PyJWS().encode(payload.encode(), self.key, self.algorithm, headers)


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        server = self.server
        server.requests.append(self.path)
        server.answering.wait()
        description = {"issuer": server.url, "jwks_uri": f"{server.url}/keys"} | server.changes
        body = json.dumps(server.signer.key_set if self.path == "/keys" else description)
        with contextlib.suppress(OSError):
            self.send_response(server.status)
            self.end_headers()
            self.wfile.write(body.encode())

    def log_message(self, *_):
        pass


@contextlib.contextmanager
def open_issuer(certificate=None, key=None):
    """A test may change its `signer`, its `status`, its description, or clear `answering`."""
    with ThreadingHTTPServer((LOOPBACK, 0), _Handler) as server:
        if certificate:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(certificate, key)
            server.socket = context.wrap_socket(server.socket, server_side=True)
        server.url = f"{'https' if certificate else 'http'}://{LOOPBACK}:{server.server_port}"
        server.signer, server.status, server.changes, server.requests = Signer(), 200, {}, []
        server.answering = threading.Event()
        server.answering.set()
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        try:
            yield server
        finally:
            server.answering.set()
            server.shutdown()
