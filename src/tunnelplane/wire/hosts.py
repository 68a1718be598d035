"""Patterns for host names. `*` stays inside a label, and `**` is one or more labels."""

import re
from typing import Final

from tunnelplane.wire.globs import matches

MAX_HOST_CHARACTERS: Final = 253

_LABEL: Final = re.compile(r"[a-z0-9_*-]+")
_IPV6: Final = re.compile(r"[0-9a-f.*]*(?::[0-9a-f.*]*){2,}")


def check_host_pattern(text: str) -> str:
    """The pattern as `host_matches` takes it. Raises ValueError."""
    pattern = text.lower()
    if len(pattern) > MAX_HOST_CHARACTERS:
        raise ValueError(f"is longer than {MAX_HOST_CHARACTERS} characters; use wildcards")
    if _IPV6.fullmatch(address := pattern.removeprefix("[").removesuffix("]")):
        return address
    for label in pattern.split("."):
        if not label:
            raise ValueError("has an empty label; for every subdomain write **.example.com")
        if not _LABEL.fullmatch(label):
            raise ValueError(
                "is not a host pattern; write one host in ASCII, such as *.example.com,"
                " with no scheme, port, path, braces or spaces"
            )
        if "**" in label and label != "**":
            raise ValueError("has ** inside a label; write * there, or ** between dots")
    return pattern


def host_matches(pattern: str, host: str) -> bool:
    labels = host.lower().removesuffix(".").split(".")
    # How many of the labels the pattern so far can have taken.
    taken = {0}
    for part in pattern.split("."):
        if part == "**":
            taken = set(range(min(taken) + 1, len(labels) + 1))
        else:
            taken = {at + 1 for at in taken if at < len(labels) and matches(part, labels[at])}
        if not taken:
            return False
    return len(labels) in taken
