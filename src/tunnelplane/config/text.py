"""Text files, read the same however an editor or a shell saved them."""

import codecs
import os
import stat
from functools import lru_cache

from tunnelplane.config.errors import ConfigError

# Room for 20,000 keys with a rule each, or for any bundle of CA certificates.
MAX_TEXT_BYTES = 8 * 1024 * 1024
# Room for a signed token, in UTF-16.
MAX_SECRET_BYTES = 64 * 1024

# The UTF-32 marks come first because one of them starts with a UTF-16 mark.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
_KEY_ALONE = "it must hold the key alone, as `tunnelplane key new --out FILE` writes it"
_REMEDIES: dict[type[OSError], str] = {
    FileNotFoundError: "check the path",
    IsADirectoryError: "name a file, not a directory",
    PermissionError: "let this user read it",
}


def read_text(
    path: str | os.PathLike[str], limit: int = MAX_TEXT_BYTES, errors: str = "strict"
) -> str:
    """The file's text, with no byte-order mark, `\\n` line ends and no spaces before them."""
    if "-----BEGIN" in os.fspath(path):  # It may be a private key, so it is not shown.
        raise ConfigError("a PEM file's content is given in place of its name", "give its path")
    try:
        status = os.stat(path)
        if stat.S_ISFIFO(status.st_mode):
            data = _read_pipe(os.fspath(path), status.st_ino, limit)
        else:
            data = _read(path, limit)
    except OSError as error:
        remedy = _REMEDIES.get(type(error), "check the path")
        raise ConfigError(f"cannot be read ({error.strerror})", remedy, file=path) from None
    if len(data) > limit:
        cause = f"is larger than the limit of {limit // 1024:,} KiB"
        raise ConfigError(cause, "check that it is the right file", file=path)
    encoding = _encoding(data)
    try:
        text = data.decode(encoding, errors)
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding).count("\n") + 1
        cause = f"is not valid {encoding.upper()} text"
        raise ConfigError(cause, "save it as UTF-8", file=path, line=line) from None
    lines = text.replace("\r\n", "\n").replace("\r", "\n").split("\n")
    # Files that were joined, as certificate chains are, have a mark in the middle.
    return "\n".join(line.lstrip("\ufeff").rstrip() for line in lines)


def _read(path: str | os.PathLike[str], limit: int) -> bytes:
    with open(path, "rb") as file:
        return file.read(limit + 1)


@lru_cache(maxsize=64)
def _read_pipe(path: str, inode: int, limit: int) -> bytes:
    """A pipe, such as a shell's `<(...)`, gives its content once, and we read at each reconnect."""
    return _read(path, limit)


def read_secret(path: str | os.PathLike[str], remedy: str = _KEY_ALONE) -> str:
    """The one line of a key or token file, without the spaces around it."""
    secret = read_text(path, MAX_SECRET_BYTES).strip()
    if not secret:
        raise ConfigError("is empty", remedy, file=path)
    if "\n" in secret:
        raise ConfigError("has more than one line", remedy, file=path)
    if not secret.isprintable():
        raise ConfigError("has invisible characters", remedy, file=path)
    return secret


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # With no mark, UTF-16 shows in the zero half of every ASCII character.
    even, odd = data[0::2].count(0), data[1::2].count(0)
    if max(even, odd) > len(data) // 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"
