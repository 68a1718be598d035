"""Why a stage failed, and why an entry cannot be used."""

import traceback
from typing import Final, Literal, get_args

from tunnelplane.config.errors import ConfigError
from tunnelplane.wire.limits import KIB

MAX_STACK_BYTES: Final = 4 * KIB

ErrorKind = Literal["panic", "timeout", "invoke_error", "resolve_error", "chain_close_timeout"]
ERROR_KINDS: Final = get_args(ErrorKind)


class StageError(Exception):
    """`cause` goes to the log and to the caller, so it holds our own words alone."""

    def __init__(self, cause: str, kind: ErrorKind = "invoke_error") -> None:
        super().__init__(cause)
        self.cause, self.kind = cause, kind


class BodyUnavailable(StageError):
    """The stage could not be shown the body."""


class BodyOverflow(BodyUnavailable):
    """A body of unknown length outgrew the buffer, which denies it whatever `on_error` says."""


class BudgetSpent(BodyUnavailable):
    """The memory for bodies ran out, which is no fault of the request's."""

    def __init__(self) -> None:
        super().__init__("the memory for bodies is in use; try again")


class Panic(StageError):
    """A plugin raised. The exception's text may quote the request, and so may a line of source."""

    def __init__(self, error: BaseException) -> None:
        super().__init__("it raised an exception", "panic")
        self.type = type(error).__qualname__
        frames = [
            f"{frame.f_code.co_filename}:{line} in {frame.f_code.co_name}"
            for frame, line in traceback.walk_tb(error.__traceback__)
        ]
        self.stack = cut("\n".join(reversed(frames)), MAX_STACK_BYTES)


class SettingError(ConfigError):
    """A fault in the file that shows only once a plugin or a service has been asked."""

    def __init__(self, path: tuple[str | int, ...], cause: str, remedy: str) -> None:
        steps = (f"[{step}]" if isinstance(step, int) else f".{step}" for step in path)
        super().__init__(cause, remedy, key="".join(steps).removeprefix("."))
        self.path = path


def cut(text: str, size: int) -> str:
    """At most `size` bytes of UTF-8, in whole characters."""
    return text[:size].encode(errors="replace")[:size].decode(errors="ignore")
