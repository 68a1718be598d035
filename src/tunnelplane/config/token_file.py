"""The file in which a platform keeps a client's token."""

import os
import re

from tunnelplane.config.errors import ConfigError
from tunnelplane.config.text import MAX_SECRET_BYTES, read_text
from tunnelplane.wire.logins import TOKEN_CREDENTIAL, is_token

_TOKEN_ALONE = "it must hold a signed token (a JWT) alone: three parts with dots between them"


def token_credentials(path: str | os.PathLike[str]) -> dict[str, str]:
    """What InitConnection carries. Raises ConfigError."""
    text = read_text(path, MAX_SECRET_BYTES).strip().strip("\"'")
    # A token holds no spaces, so any are from a paste that wrapped it.
    token = "".join(re.sub(r"(?i)^bearer\s", "", text).split())
    if not is_token(token):
        raise ConfigError("holds no token" if token else "is empty", _TOKEN_ALONE, file=path)
    return {TOKEN_CREDENTIAL: token}
