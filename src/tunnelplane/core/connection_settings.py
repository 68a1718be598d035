"""How an end reaches its gateway, and who it is there."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Final

from tunnelplane.config.addresses import Address, UnixAddress
from tunnelplane.config.errors import ConfigError
from tunnelplane.config.profiles import load_profile, profile_path
from tunnelplane.core.context import DEFAULT_RESUME_GRACE_SECONDS
from tunnelplane.net.tls import TlsFiles
from tunnelplane.wire.topics import Topic

if TYPE_CHECKING:
    from tunnelplane.config.sidecar import GatewayLink

# A ping after this much silence, and as long again for its answer: a frozen link shows in 14 s.
DEFAULT_KEEPALIVE_SECONDS: Final = 7.0


@dataclass(frozen=True, slots=True, kw_only=True)
class Settings:
    """How an end reaches its gateways.

    Files are read afresh for each connection, so that new keys and certificates apply.
    """

    gateways: tuple[Address, ...]
    # Keep a session with each of them, and not with one. It needs an identity.
    every_gateway: bool = False
    # What InitConnection carries. It may raise ConfigError.
    credentials: Callable[[], dict[str, str]] = field(default=dict, repr=False)
    # Gets a new token for `credentials`, if it is time. It blocks, and may raise what that may, or
    # a TunnelplaneError.
    refresh: Callable[[], None] | None = None
    # The key may change without a reload.
    key_is_in_file: bool = False
    # None: the gateway assigns one.
    identity: Topic | None = None
    # Gives another identity to try when ours is taken. Without it, we wait for ours.
    next_identity: Callable[[], Topic] | None = None
    insecure: bool = False
    ca: Path | None = None
    # The CA as PEM, where `ca` names a profile.
    ca_text: str = field(default="", repr=False)
    cert: Path | None = None
    key: Path | None = None
    resume_grace: float = DEFAULT_RESUME_GRACE_SECONDS
    keepalive: float = DEFAULT_KEEPALIVE_SECONDS
    # Opens and requests for this session go on to clients without the extension.
    relays_inbound: bool = False

    def tls(self) -> TlsFiles | None:
        """Raises ConfigError."""
        if any(isinstance(gateway, UnixAddress) for gateway in self.gateways):
            if self.ca or self.cert:
                raise ConfigError("a relay's socket has no TLS", "leave out the CA and certificate")
            return None
        if self.insecure:
            return None
        if bool(self.cert) != bool(self.key):
            raise ConfigError("a client certificate needs its key", "give both, or neither")
        return TlsFiles(False, self.cert, self.key, self.ca, ca_text=self.ca_text)


def with_profile(settings: Settings, name: str) -> Settings:
    """The settings, with a profile's gateways, CA and key. Raises ConfigError."""
    profile = load_profile(name)
    settings = replace(
        settings,
        gateways=profile.gateway,
        credentials=lambda: load_profile(name).credentials(),
        ca=profile_path(name) if profile.ca else None,
        ca_text=profile.ca,
    )
    if profile.sign_in is None:
        return settings
    from tunnelplane.core.sign_in import refresh, signed_in_credentials

    return replace(
        settings,
        credentials=partial(signed_in_credentials, name, profile.sign_in),
        refresh=partial(refresh, name),
    )


def settings_from_file(link: "GatewayLink") -> Settings:
    return Settings(
        gateways=link.addresses,
        every_gateway=link.every,
        credentials=link.credentials,
        key_is_in_file=bool(link.api_key_path or link.task_token_path),
        insecure=link.insecure,
        ca=link.tls.ca_file,
        cert=link.tls.cert_file,
        key=link.tls.key_file,
        resume_grace=link.resume_grace_ms / 1000,
        keepalive=link.keepalive_ms / 1000,
    )
