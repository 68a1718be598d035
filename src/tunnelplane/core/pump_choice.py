"""Choosing and starting a pump."""

import os
import sys
from contextlib import AbstractAsyncContextManager
from typing import Final

from tunnelplane.config.errors import ConfigError
from tunnelplane.core.pump import Pump
from tunnelplane.logs import get_logger

log = get_logger(__name__)

PUMP_VARIABLE: Final = "TUNNELPLANE_PUMP"
HOW_TO_GET_NATIVE: Final = (
    "install a C compiler and the Python and OpenSSL headers (Debian: apt install gcc python3-dev"
    " libssl-dev), then install tunnelplane again with pip's --force-reinstall --no-cache-dir"
    if sys.platform == "linux"
    else "run on Linux"
)


def why_not_native() -> str | None:
    try:
        from tunnelplane.core.native import _pump  # noqa: F401
    except ImportError:
        return "the native pump is not built, or cannot be loaded"
    return None


def forced_pump() -> str:
    name = os.environ.get(PUMP_VARIABLE, "").strip().lower()
    if name not in ("", "native", "portable"):
        raise ConfigError(
            f"{PUMP_VARIABLE} is {name!r}", "set it to native or portable, or unset it"
        )
    if name == "native" and (cause := why_not_native()):
        raise ConfigError(f"{PUMP_VARIABLE} is native, but {cause}", HOW_TO_GET_NATIVE)
    return name


def describe_pump() -> str:
    if forced_pump() == "portable":
        return "portable pump"
    if cause := why_not_native():
        return f"portable pump ({cause}; for the faster one, {HOW_TO_GET_NATIVE})"
    from tunnelplane.core.native import _pump

    origin = "bundled" if _pump.OPENSSL_IS_BUNDLED else "the system's"
    return f"native pump (OpenSSL {_pump.OPENSSL_VERSION}, {origin})"


def open_pump(name: str = "") -> AbstractAsyncContextManager[Pump]:
    """Start the named pump, else the one that the environment forces, else the fastest."""
    name = name or forced_pump()
    if not name and (cause := why_not_native()):
        log.warning("using the slower portable pump", cause=cause, remedy=HOW_TO_GET_NATIVE)
        name = "portable"
    if name == "portable":
        from tunnelplane.core.portable.pump import open_portable_pump

        return open_portable_pump()
    from tunnelplane.core.native.pump import open_native_pump

    return open_native_pump()
