"""Trading an invitation's token for a key, and saving the profile."""

import hmac
import ssl
from contextlib import suppress
from functools import partial
from pathlib import Path

from tunnelplane.client.join_link import ask
from tunnelplane.config.addresses import Address
from tunnelplane.config.invitation_token import InvitationToken, hash_secret
from tunnelplane.config.keys import Secret, hash_key, new_key
from tunnelplane.config.profiles import (
    Profile,
    profile_directory,
    save_profile,
    write_private,
)
from tunnelplane.config.text import read_secret
from tunnelplane.net.tls import TlsFiles, ssl_context
from tunnelplane.net.x509 import public_key_pin
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.errors import DeniedError, UnavailableError

_context = partial(ssl_context, alpn="h2", python_defaults=False)


async def join(
    token: InvitationToken, name: str, cert: Path | None = None, cert_key: Path | None = None
) -> pb.JoinAnswer:
    """Make the profile `name`. Raises ConfigError or a TunnelplaneError."""
    digest = hash_secret(token.secret)
    # The key is on disk before the gateway hears of it, so that a lost answer can be asked again.
    pending = profile_directory() / f".joining-{digest[:16]}"
    write_private(pending, new_key(), replace=False)
    key = Secret(read_secret(pending, "delete it"))
    request = pb.Join(secret=token.secret, key_sha256=hash_key(key))
    for gateway in token.gateways:
        try:
            ca = await _fetch_ca(gateway, token.pin, TlsFiles(False, cert, cert_key))
            tls = TlsFiles(False, cert, cert_key, ca_text=ca).load(_context)
            answer = await ask(gateway, tls, request)
            break
        except UnavailableError:
            if gateway == token.gateways[-1]:
                raise
    profile = Profile(gateway=token.gateways, api_key=key, ca=ca, invitation=digest)
    save_profile(name, profile)
    pending.unlink(missing_ok=True)
    return answer


async def _fetch_ca(gateway: Address, pin: bytes, files: TlsFiles) -> str:
    """The one certificate that the pin names, as PEM, from a peer that is not trusted yet."""
    if not pin:
        return ""
    tls = files.load(_context)
    tls.check_hostname, tls.verify_mode = False, ssl.CERT_NONE
    ca = (await ask(gateway, tls, pb.Join())).ca
    with suppress(ValueError):
        if hmac.compare_digest(public_key_pin(ca), pin):
            return ssl.DER_cert_to_PEM_cert(ca)
    raise DeniedError(
        f"the gateway at {gateway} does not have the CA that the token names, so the token was"
        " not sent",
        "check what answers at that address, or ask for a new token if its CA has changed",
    )
