"""Keys, and the identities that they may claim."""

import re
import secrets
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

from tunnelplane.config.access import MAX_REVOKED_KEYS, Key
from tunnelplane.config.keys import hash_key
from tunnelplane.gateway.policy.expiry import has_expired, shown_time
from tunnelplane.gateway.policy.patterns import TopicPattern
from tunnelplane.gateway.policy.refusals import LoginRefused
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.grpc import Code
from tunnelplane.wire.logins import KEY_EXPIRED, KEY_REVOKED, is_token
from tunnelplane.wire.topics import Topic, TopicError, make_topic, topic_from_init

DEFAULT_WORKSPACE = "default"

# Where Aether's clients put a credential. Each is looked up as a key.
_CREDENTIAL_NAMES = ("api_key", "x-api-key", "token", "bearer_token", "authorization")
_ONE_AGENT = re.compile(r"ag::([^*?[\\:]+)::([^*?[\\:]+)::\*")
_ASK_AGAIN = "ask the gateway's operator for a new key or invitation"


@dataclass(frozen=True, slots=True)
class Principal:
    """Who a session is. Under `--dev` it has no key, and both key fields are empty."""

    topic: Topic
    session_id: str
    workspace: str  # the topic's, else the key's, else "default": whose quota it uses
    key_name: str = ""
    key_hash: str = ""
    assigned: bool = False  # the gateway chose the name, or its last part
    has_token: bool = False  # the key fields then stand for the token's holder

    @property
    def id(self) -> str:
        """A user is known by their id in every window, and all others by their topic."""
        return self.topic.segments[0] if self.topic.prefix == "us" else str(self.topic)

    def is_named_by(self, reference: pb.PrincipalRef) -> bool:
        same_type = reference.principal_type.lower() in ("", self.topic.principal_type.lower())
        return same_type and reference.principal_id in (self.id, str(self.topic))


class RevokedKeys:
    """The names that keys had before they were revoked, by their hashes. The oldest give way."""

    def __init__(self) -> None:
        self._names: dict[str, str] = {}

    def add(self, names: Mapping[str, str]) -> None:
        self._names |= names
        for key_hash in list(self._names)[:-MAX_REVOKED_KEYS]:
            del self._names[key_hash]

    def name_of(self, key_hash: str) -> str:
        return self._names.get(key_hash, "")


class Keyring:
    """The API keys of one config, by their hashes."""

    def __init__(self, keys: Iterable[Key], now: float, revoked: RevokedKeys) -> None:
        self._now = now
        self._revoked = revoked
        self._keys = {key.sha256: (key, tuple(map(TopicPattern, key.identities))) for key in keys}

    def token_of(self, init: pb.InitConnection) -> str:
        """The credential, if it is an issuer's token and not a key that looks like one."""
        if not is_token(credential := _credential(init.credentials)):
            return ""
        key_hash = hash_key(credential)
        return "" if key_hash in self._keys or self._revoked.name_of(key_hash) else credential

    def authenticate(self, init: pb.InitConnection, session_id: str) -> Principal:
        key_hash = hash_key(_credential(init.credentials))
        # How long the look-up takes can give away only part of a hash, which opens nothing.
        key, _ = self._find(key_hash)
        principal = identify(init, session_id, key)
        self.check(principal)
        return principal

    def check(self, principal: Principal) -> None:
        key, identities = self._find(principal.key_hash, principal.key_name)
        topic = str(principal.topic)
        if any(pattern.matches(topic) for pattern in identities):
            return
        if principal.assigned and principal.topic.prefix == "ag":
            topic = f"{topic.rpartition('::')[0]}::*"
        remedy = f"claim an identity that the key lists, or add {topic} to its `identities`"
        cause = f"the key {key.name!r} may not connect as {topic}"
        raise LoginRefused(Code.PERMISSION_DENIED, cause, remedy, key.name)

    def updated(self, principal: Principal) -> Principal:
        """With the workspace that its key gives it now."""
        if principal.topic.workspace or principal.key_hash not in self._keys:
            return principal
        workspace = self._keys[principal.key_hash][0].workspace or DEFAULT_WORKSPACE
        if workspace == principal.workspace:
            return principal
        return replace(principal, workspace=workspace)

    def _find(self, key_hash: str, known_as: str = "") -> tuple[Key, tuple[TopicPattern, ...]]:
        if key_hash not in self._keys:
            if name := known_as or self._revoked.name_of(key_hash):
                raise LoginRefused(Code.UNAUTHENTICATED, KEY_REVOKED, _ASK_AGAIN, name)
            remedy = "use a key whose sha256 is under `keys` in the gateway's file"
            cause = "the API key is not known to this gateway"
            raise LoginRefused(Code.UNAUTHENTICATED, cause, remedy)
        key, identities = self._keys[key_hash]
        if has_expired(key, self._now):
            cause = f"{KEY_EXPIRED}, at {shown_time(key.expires_at)}"
            raise LoginRefused(Code.UNAUTHENTICATED, cause, _ASK_AGAIN, key.name)
        return key, identities


def identify(init: pb.InitConnection, session_id: str, key: Key | None = None) -> Principal:
    """The identity that `init` claims, or a new one if it claims none. Nothing is checked."""
    name, key_hash, workspace = (key.name, key.sha256, key.workspace) if key else ("", "", "")
    workspace = workspace or DEFAULT_WORKSPACE
    random = secrets.token_hex(8)
    try:
        topic = topic_from_init(init, random) or _assigned(key, workspace, random)
    except TopicError as error:
        cause = f"the identity is not valid: {error}"
        raise LoginRefused(Code.INVALID_ARGUMENT, cause, "choose another name", name) from None
    assigned = topic.segments[-1] == random
    return Principal(topic, session_id, topic.workspace or workspace, name, key_hash, assigned)


def _assigned(key: Key | None, workspace: str, random: str) -> Topic:
    """The usual name, unless the key may not claim it but is for one agent's instances."""
    usual, patterns = make_topic("ag", workspace, "forward", random), key.identities if key else ()
    agent = next(filter(None, map(_ONE_AGENT.fullmatch, patterns)), None)
    if agent is None or any(TopicPattern(pattern).matches(str(usual)) for pattern in patterns):
        return usual
    return make_topic("ag", agent[1], agent[2], random)


def _credential(credentials: Mapping[str, str]) -> str:
    for name in _CREDENTIAL_NAMES:
        if value := credentials.get(name, "").strip():
            scheme, _, token = value.partition(" ")
            return token.strip() if scheme.lower() == "bearer" and token else value
    remedy = "give one with --api-key-file, or with gateway.api_key_path in a sidecar's file"
    raise LoginRefused(Code.UNAUTHENTICATED, "no API key was sent", remedy)
