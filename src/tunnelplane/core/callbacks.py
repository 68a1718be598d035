"""How both pumps call handlers and callbacks."""

from collections.abc import Callable

from tunnelplane.logs import get_logger

log = get_logger(__name__)


def call_logged(callback: Callable[..., object], *arguments: object) -> bool:
    """Call code that is not the pump's, and say whether it returned."""
    try:
        callback(*arguments)
    except Exception:
        log.exception("a handler failed")
        return False
    return True
