"""A person's tokens from `tunnelplane login`, kept beside their profile and refreshed.

They have a file of their own, so that a write of the profile cannot undo a refresh.
"""

import base64
import json
import math
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Final

import msgspec
from msgspec.structs import replace

from tunnelplane.config.errors import ConfigError
from tunnelplane.config.profiles import SignIn, profile_path, write_private
from tunnelplane.config.text import MAX_SECRET_BYTES, read_text
from tunnelplane.wire.errors import DeniedError, UnavailableError
from tunnelplane.wire.logins import TOKEN_CREDENTIAL, is_token

LOCK_SECONDS: Final = 15

_LOG_IN: Final = "run `tunnelplane login`"


class Tokens(msgspec.Struct, frozen=True, kw_only=True):
    """The file of one profile's tokens."""

    id_token: str
    refresh_token: str
    # By this machine's clock, which need not agree with the issuer's.
    refresh_at: float
    token_endpoint: str
    issuer: str
    client_id: str

    def __repr__(self) -> str:
        return "<tokens>"

    @property
    def is_due(self) -> bool:
        return bool(self.refresh_token) and time.time() >= self.refresh_at


def tokens_path(profile: str) -> Path:
    return profile_path(profile).with_suffix(".tokens")


def load_tokens(profile: str) -> Tokens:
    """Raises ConfigError."""
    path = tokens_path(profile)
    try:
        return msgspec.json.decode(read_text(path, MAX_SECRET_BYTES), type=Tokens)
    except (ConfigError, msgspec.MsgspecError) as error:
        cause = error.cause if isinstance(error, ConfigError) else "is damaged"
        raise ConfigError(
            cause, f"run `tunnelplane login --profile {profile}`", file=path
        ) from None


def save_tokens(profile: str, tokens: Tokens) -> None:
    """Call it under `locked`. Raises ConfigError."""
    write_private(tokens_path(profile), msgspec.json.encode(tokens).decode() + "\n")


def signed_in_credentials(profile: str, sign_in: SignIn) -> dict[str, str]:
    """What InitConnection carries. Raises ConfigError."""
    tokens = load_tokens(profile)
    # A process that began before another login must not show its gateway that one's tokens.
    if (tokens.issuer, tokens.client_id) != (sign_in.issuer, sign_in.client_id):
        remedy = f"start this again, or {_LOG_IN}"
        raise ConfigError("is for another issuer or client", remedy, file=tokens_path(profile))
    return {TOKEN_CREDENTIAL: tokens.id_token}


@contextmanager
def locked(profile: str) -> Iterator[None]:
    """An issuer may end a sign-in whose refresh token is used twice, so processes take turns."""
    path, deadline = profile_path(profile).with_suffix(".lock"), time.monotonic() + LOCK_SECONDS
    write_private(path, "", replace=False)
    try:
        file = open(path, "a")  # noqa: SIM115
    except OSError as error:
        cause = f"cannot be written ({error.strerror})"
        raise ConfigError(cause, "let this user write it", file=path) from None
    with file:
        while True:
            try:
                _try_lock(file.fileno())
                break
            except OSError as error:
                if time.monotonic() > deadline:
                    cause = f"cannot lock {path} ({error.strerror})"
                    raise UnavailableError(cause, "end the process that holds it") from None
                time.sleep(0.05)
        yield


def _try_lock(descriptor: int) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


def refresh(profile: str) -> None:
    """Get new tokens, if it is time. It blocks. Raises TunnelplaneError or ConfigError."""
    if not load_tokens(profile).is_due:
        return
    from tunnelplane.net.issuers import GrantRefused, ask

    with locked(profile):
        if not (old := load_tokens(profile)).is_due:
            return
        sign_in = SignIn(issuer=old.issuer, client_id=old.client_id)
        form = {"grant_type": "refresh_token", "refresh_token": old.refresh_token}
        try:
            answer = ask(old.token_endpoint, form | {"client_id": sign_in.client_id})
        except GrantRefused:
            save_tokens(profile, replace(old, refresh_token=""))
            raise
        answer["refresh_token"] = answer.get("refresh_token") or old.refresh_token
        try:
            subject = _claims_of(old.id_token).get("sub")
            new = accept_tokens(answer, sign_in, old.token_endpoint, sub=subject)
        except DeniedError:
            save_tokens(profile, replace(old, refresh_token=""))
            raise
        save_tokens(profile, new)


def accept_tokens(
    answer: dict[str, Any], sign_in: SignIn, token_endpoint: str, **expected: object
) -> Tokens:
    """The tokens in a token endpoint's answer. Raises DeniedError.

    OpenID Connect Core 3.1.3.7 lets TLS vouch for them here. The gateway checks the signature.
    """
    id_token, refresh_token = answer.get("id_token"), answer.get("refresh_token")
    if not isinstance(id_token, str) or not (claims := _claims_of(id_token)):
        raise DeniedError("the issuer sent no signed ID token", "check the client's settings there")
    audience = claims.get("aud")
    wrong = [name for name, value in expected.items() if claims.get(name) != value]
    if claims.get("iss") != sign_in.issuer:
        wrong.append("iss")
    if sign_in.client_id not in (audience if isinstance(audience, list) else [audience]):
        wrong.append("aud")
    try:
        lifetime = float(claims["exp"] - claims["iat"])
    except (KeyError, TypeError, OverflowError):
        lifetime = 0
    if not 0 < lifetime < math.inf:
        wrong.append("exp")
    if wrong:
        raise DeniedError(f"the issuer's ID token has a wrong `{wrong[0]}`", _LOG_IN)
    return Tokens(
        id_token=id_token,
        refresh_token=refresh_token if isinstance(refresh_token, str) else "",
        refresh_at=time.time() + lifetime / 2,
        token_endpoint=token_endpoint,
        issuer=sign_in.issuer,
        client_id=sign_in.client_id,
    )


def _claims_of(token: str) -> dict[str, Any]:
    """Nothing is verified."""
    if not is_token(token):
        return {}
    try:
        claims = json.loads(base64.urlsafe_b64decode(token.split(".")[1] + "=="))
    except (ValueError, RecursionError):
        return {}
    return claims if isinstance(claims, dict) else {}
