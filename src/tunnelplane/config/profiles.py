"""Profiles: a gateway, its CA and a key, saved under a name in the user's config directory."""

import os
import re
import tempfile
from pathlib import Path
from typing import Annotated, Final

import msgspec

from tunnelplane.config.addresses import Address, parse_gateway_addresses
from tunnelplane.config.errors import BadValue, ConfigError, quoted
from tunnelplane.config.issuers import check_url
from tunnelplane.config.keys import Secret
from tunnelplane.config.values import NOT_EMPTY, Section, choose, integer

DEFAULT_PROFILE: Final = "default"
VERSION: Final = 1
KINDS: Final = ("tcp", "udp", "ws", "http")

_NAME: Final = re.compile(r"\w[\w.-]{0,49}")
_SUFFIX: Final = ".yaml"


def _parse_key(text: str) -> Secret:
    if not text.isprintable() or " " in text:
        raise BadValue("is not one word", "restore the profile, or join again")
    return Secret(text)


def parse_ca(text: str) -> str:
    found = re.findall(r"-----BEGIN CERTIFICATE-----([\sA-Za-z0-9+/=]+)-----END CERTIFICATE", text)
    if not found:
        raise BadValue("holds no certificate in PEM form", "restore the profile, or join again")
    # YAML may have folded the lines.
    bodies = ("\n".join(body.split()) for body in found)
    return "".join(f"-----BEGIN CERTIFICATE-----\n{b}\n-----END CERTIFICATE-----\n" for b in bodies)


class RememberedPort(Section, frozen=True, kw_only=True):
    """The local port on which `up` offers one backend."""

    service: str
    hint: str = ""
    kind: Annotated[str, lambda text: choose(text, KINDS)] = "tcp"
    port: Annotated[int, integer(1, 65535)]


class SignIn(Section, frozen=True, kw_only=True):
    """Where `login` gets the tokens that a profile uses in place of a key."""

    issuer: Annotated[str, check_url]
    client_id: str
    scope: str = ""  # beyond the usual ones
    port: Annotated[int, integer(0, 65535)] = 0  # of the redirect; 0: any


class Profile(Section, frozen=True, kw_only=True):
    """One profile's file."""

    version: Annotated[int, integer(1)] = VERSION
    gateway: Annotated[tuple[Address, ...], parse_gateway_addresses, NOT_EMPTY]
    api_key: Annotated[str, _parse_key] = ""
    sign_in: SignIn | None = None
    # PEM. Without it, the system's CAs apply.
    ca: Annotated[str, parse_ca, NOT_EMPTY] = ""
    # The hash of the invitation that was traded for the key.
    invitation: str = ""
    ports: tuple[RememberedPort, ...] = ()

    def credentials(self) -> dict[str, str]:
        return {"api_key": self.api_key} if self.api_key else {}


def check_profile_name(name: str) -> str:
    if not _NAME.fullmatch(name):
        remedy = "use up to 50 letters, digits, dots and dashes, and no path"
        raise BadValue(f"{quoted(name)} is not a profile's name", remedy)
    return name


def profile_directory() -> Path:
    base = os.environ.get("XDG_CONFIG_HOME", "")
    # The XDG specification says to ignore a relative path.
    return Path(base if os.path.isabs(base) else os.path.expanduser("~/.config"), "tunnelplane")


def profile_path(name: str) -> Path:
    return profile_directory() / (check_profile_name(name) + _SUFFIX)


def profile_names() -> list[str]:
    try:
        files = os.listdir(profile_directory())
    except OSError:
        return []
    names = (file.removesuffix(_SUFFIX) for file in files if file.endswith(_SUFFIX))
    return sorted(filter(_NAME.fullmatch, names))


def load_profile(name: str) -> Profile:
    """Raises ConfigError."""
    from tunnelplane.config.decode import decode  # YAML is slow to import
    from tunnelplane.config.document import Document

    path = profile_path(name)
    if not os.path.lexists(path):
        remedy = "make it with `tunnelplane join TOKEN`"
        if others := profile_names():
            remedy += f", or use one of: {', '.join(others)}"
        raise ConfigError(f"there is no profile {name!r}", remedy, file=path)
    document = Document(path)
    # A newer version may have keys that this one would refuse, so it is checked first.
    version = document.find("version")
    text = version.value if version and isinstance(version.value, str) else ""
    if re.fullmatch(r"[0-9]{1,9}", text) and int(text) > VERSION:
        cause = f"is {text}, and this tunnelplane reads {VERSION}"
        raise document.error(("version",), cause, "upgrade tunnelplane")
    return decode(document, Profile, strict=True)


def save_profile(name: str, profile: Profile) -> None:
    """Raises ConfigError."""
    import yaml

    data = {
        field.encode_name: _plain(value)
        for field in msgspec.structs.fields(profile)
        if (value := getattr(profile, field.name))
    }
    data.pop("ca", None)
    text = yaml.safe_dump(data, sort_keys=False, allow_unicode=True)
    if profile.ca:  # as a block, which a person can copy
        text += yaml.safe_dump({"ca": profile.ca}, default_style="|").replace('"ca"', "ca", 1)
    write_private(profile_path(name), "# This file holds a secret key.\n" + text)


def _plain(value: object) -> object:
    if isinstance(value, msgspec.Struct):
        return {key: _plain(inner) for key, inner in msgspec.structs.asdict(value).items()}
    if type(value) is tuple:
        return [_plain(item) for item in value]
    return value if isinstance(value, int) else str(value)


def write_private(path: Path, text: str, *, replace: bool = True) -> None:
    """Write a file with mode 0600, so that a reader or a crash sees all of it or none.

    Without `replace`, a file that is there stays. Raises ConfigError.
    """
    try:
        path.parent.mkdir(0o700, parents=True, exist_ok=True)
        target = path.resolve()
        descriptor, temporary = tempfile.mkstemp(dir=target.parent, prefix=".new-")
        try:
            with open(descriptor, "w", encoding="utf-8") as file:
                file.write(text)
                file.flush()
                os.fsync(descriptor)
            (os.replace if replace else os.link)(temporary, target)
        except FileExistsError:
            pass
        finally:
            Path(temporary).unlink(missing_ok=True)
    except OSError as error:
        remedy = "let this user write there, or set XDG_CONFIG_HOME"
        raise ConfigError(f"cannot be written ({error.strerror})", remedy, file=path) from None
