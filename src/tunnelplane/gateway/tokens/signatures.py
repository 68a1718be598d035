"""Checking a token's signature, issuer and audience. No I/O. This needs the extra `oidc`."""

import math
from collections.abc import Mapping
from typing import Any, Final

import jwt

from tunnelplane.config.key_sets import ALGORITHMS
from tunnelplane.gateway.policy.claims import Claims
from tunnelplane.gateway.policy.refusals import LoginRefused, shown
from tunnelplane.gateway.tokens.issuer_keys import IssuerKeys
from tunnelplane.wire.grpc import Code

# How far an issuer's clock may be ahead of ours. An expiry gets no such allowance.
CLOCK_SKEW_SECONDS: Final = 60
# How many keys are tried for one token.
MAX_TRIED_KEYS: Final = 4

_NEW_TOKEN: Final = "get a new token from the issuer"


def verify(token: str, issuers: Mapping[str, IssuerKeys]) -> Claims | IssuerKeys:
    """The claims or, if the token names a key that we lack, whose. Raises LoginRefused.

    The expiry is left to the policy, which applies it for as long as the session lasts.
    """
    try:
        unchecked = jwt.decode_complete(token, options={"verify_signature": False})
    except (jwt.PyJWTError, RecursionError):
        raise _refused("the token is malformed, or cut short", _NEW_TOKEN) from None
    name, header = unchecked["payload"].get("iss"), unchecked["header"]
    if not isinstance(name, str) or name not in issuers:
        cause = f"the token's issuer, {shown(str(name))}, is not known to this gateway"
        raise _refused(cause, "list it under `issuers`, exactly as it is written there")
    if (algorithm := header.get("alg")) not in ALGORITHMS:
        cause = f"the token's algorithm, {shown(str(algorithm))}, is not allowed"
        raise _refused(cause, f"have it signed with one of {', '.join(ALGORITHMS)}")
    issuer, key_id = issuers[name], header.get("kid")
    fitting = [key for key in issuer.keys if key.algorithm_name == algorithm]
    named = [key for key in fitting if key.key_id == key_id]
    unnamed = [key for key in fitting if key_id is None or key.key_id is None]
    for key in (named or unnamed)[:MAX_TRIED_KEYS]:
        if (payload := _decode(token, key, name, issuer.config.audience)) is not None:
            return Claims(issuer.config.audience, payload, key.key)
    if named and key_id is not None:
        raise _refused("the token's signature is wrong", _NEW_TOKEN)
    return issuer


def _decode(token: str, key: jwt.PyJWK, issuer: str, audience: str) -> dict[str, Any] | None:
    """None if another key signed it."""
    try:
        payload = jwt.decode(
            token,
            key,
            algorithms=[key.algorithm_name],
            issuer=issuer,
            audience=audience,
            leeway=CLOCK_SKEW_SECONDS,
            options={"require": ["exp", "iss", "aud"], "verify_exp": False},
        )
    except jwt.InvalidSignatureError:
        return None
    except jwt.InvalidAudienceError:
        remedy = f"ask the issuer for one with the audience {audience!r}"
        raise _refused("the token is for another audience", remedy) from None
    except jwt.ImmatureSignatureError:
        remedy = "set the clocks of the gateway and the issuer"
        raise _refused("the token is not valid yet", remedy) from None
    except jwt.MissingRequiredClaimError as error:
        raise _refused(f"the token has no `{error.claim}`", "have the issuer add it") from None
    except jwt.PyJWTError as error:
        raise _refused(f"the token is not valid: {shown(str(error))}", _NEW_TOKEN) from None
    if type(expiry := payload["exp"]) not in (int, float) or not -math.inf < expiry < 2**53:
        raise _refused("the token's `exp` is not a time", _NEW_TOKEN)
    return payload


def _refused(cause: str, remedy: str) -> LoginRefused:
    return LoginRefused(Code.UNAUTHENTICATED, cause, remedy)
