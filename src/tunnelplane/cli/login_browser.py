"""OpenID Connect's authorization code flow, with PKCE, in the person's own browser."""

import base64
import hashlib
import secrets
import threading
import webbrowser
from typing import Any
from urllib.parse import quote, urlencode

import click

from tunnelplane.cli.login_redirect import open_redirect
from tunnelplane.config.profiles import SignIn
from tunnelplane.core.sign_in import Tokens, accept_tokens
from tunnelplane.net.issuers import ask, describe_error, discover, endpoint
from tunnelplane.wire.errors import DeniedError


def sign_in_by_browser(sign_in: SignIn, *, opens_browser: bool) -> Tokens:
    """Raises TunnelplaneError."""
    issuer = discover(sign_in.issuer)
    page, token_endpoint = (endpoint(issuer, f"{n}_endpoint") for n in ("authorization", "token"))
    verifier, nonce = secrets.token_urlsafe(32), secrets.token_urlsafe(32)
    challenge = base64.urlsafe_b64encode(hashlib.sha256(verifier.encode()).digest())
    scopes = _scopes(sign_in, issuer)
    with open_redirect(sign_in.port) as redirect:
        client = {"client_id": sign_in.client_id, "redirect_uri": redirect.uri}
        query = client | {
            "response_type": "code",
            "scope": " ".join(scopes),
            "state": redirect.state,
            "nonce": nonce,
            "code_challenge": challenge.decode().rstrip("="),
            "code_challenge_method": "S256",
        }
        if "offline_access" in scopes:  # OpenID Connect Core 11: it is ignored without consent.
            query["prompt"] = "consent"
        url = page + ("&" if "?" in page else "?") + urlencode(query, quote_via=quote)
        click.echo(f"Sign in at this address, in a browser on this machine:\n{url}", err=True)
        if opens_browser:  # Some browsers' commands return only when they are closed.
            threading.Thread(target=webbrowser.open, args=(url,), daemon=True).start()
        answer = redirect.wait()
    form = {"grant_type": "authorization_code", "code": _code(answer, issuer)}
    tokens = ask(token_endpoint, client | form | {"code_verifier": verifier})
    return accept_tokens(tokens, sign_in, token_endpoint, nonce=nonce)


def _scopes(sign_in: SignIn, issuer: dict[str, Any]) -> list[str]:
    """Some issuers refuse a scope that they do not know."""
    usual, known = ["email", "profile", "offline_access"], issuer.get("scopes_supported")
    if isinstance(known, list):
        usual = [scope for scope in usual if scope in known]
    return list(dict.fromkeys(["openid", *usual, *sign_in.scope.split()]))


def _code(answer: dict[str, str], issuer: dict[str, Any]) -> str:
    # RFC 9207: an answer may say who sent it, and must if its issuer promises so.
    promised = issuer.get("authorization_response_iss_parameter_supported") is True
    if (promised or "iss" in answer) and answer.get("iss") != issuer["issuer"]:
        raise DeniedError(f"the answer is not from {issuer['issuer']}", "check --issuer")
    if "error" in answer or "code" not in answer:
        cause = f"the issuer refused: {describe_error(answer) or 'it sent no code'}"
        raise DeniedError(cause, "try again, or ask whoever runs it")
    return answer["code"]
