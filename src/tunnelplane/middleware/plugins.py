"""Finding a plugin's class, and calling it where it cannot stall anything else."""

import copy
import difflib
import inspect
import pkgutil
from collections.abc import Collection
from functools import partial
from importlib.metadata import entry_points
from typing import Final, get_args

import trio

from tunnelplane.config.middleware import MAX_PAYLOAD_BYTES, MIN_TIMEOUT_SECONDS, Entry
from tunnelplane.logs import Unclipped, get_logger
from tunnelplane.middleware.api import BodyMode, Exchange, Middleware, Slot
from tunnelplane.middleware.bodies import MAX_PREFIX_BYTES
from tunnelplane.middleware.builtins import BUILT_IN, INLINE, MAX_REDACTED_BYTES, RegexRedactor
from tunnelplane.middleware.effects import Effect, Rights, check_result
from tunnelplane.middleware.errors import Panic, SettingError, StageError
from tunnelplane.middleware.metadata import key_fault
from tunnelplane.middleware.stages import FOLLOWING, Stage
from tunnelplane.middleware.threads import Threads

log = get_logger(__name__)

ENTRY_POINT_GROUP: Final = "tunnelplane.middleware"
MAX_PLUGIN_SECONDS: Final = 5.0
LOAD_SECONDS: Final = 30.0


class PluginStage(Stage):
    """A stage that calls a plugin in this process."""

    def __init__(self, entry: Entry, plugin: Middleware, token: trio.lowlevel.TrioToken) -> None:
        """Raises ValueError if the plugin declares nonsense."""
        super().__init__(entry)
        _check_declaration(plugin)
        self.slot, self.body, self.max_body_bytes = plugin.slot, plugin.body, plugin.max_body_bytes
        self.content_types = [name.lower() for name in plugin.content_types]
        if entry.timeout is not None:
            self.timeout = min(max(entry.timeout, MIN_TIMEOUT_SECONDS), MAX_PLUGIN_SECONDS)
        elif isinstance(plugin, RegexRedactor):
            # Or a raised limit would only turn one refusal into another.
            scale = max(self.max_body_bytes / MAX_REDACTED_BYTES, 1)
            self.timeout = min(self.timeout * scale, MAX_PLUGIN_SECONDS)
        self.inline = type(plugin) in INLINE
        may_mutate = entry.can_mutate and self.slot == "on_request"
        self._rights = Rights(entry.name, set(plugin.metadata_keys), plugin.mutates, may_mutate)
        self._plugin = plugin
        self._threads = Threads(self._call, token)
        self._closed = False

    async def evaluate(self, exchange: Exchange) -> Effect:
        answer = self._call(exchange) if self.inline else await self._threads.call(exchange)
        if isinstance(answer, StageError):
            try:
                raise answer
            finally:
                del answer  # Or a cycle through this frame would keep the body.
        return answer

    def _call(self, exchange: Exchange) -> Effect | StageError:
        """The result is checked here too, since that runs the plugin's own objects."""
        try:
            return check_result(self._plugin.handle(exchange), self._rights)
        except StageError as error:
            return StageError(error.cause, error.kind)
        except BaseException as error:
            return Panic(error)

    async def aclose(self) -> None:
        if type(self._plugin).close is not Middleware.close and not self._closed:
            self._closed = True
            with trio.move_on_after(MAX_PLUGIN_SECONDS, shield=True):
                await trio.to_thread.run_sync(self._close, abandon_on_cancel=True)

    def _close(self) -> None:
        try:
            self._plugin.close()
        except BaseException as error:
            panic = Panic(error)
            fields = {"exception": panic.type, "stack": Unclipped(panic.stack)}
            log.warning("middleware failed to close", middleware=self.name, **fields)


async def load_plugin(entry: Entry, index: int, services: Collection[str]) -> PluginStage:
    """Raises SettingError. `services` are the other names that the entry may have meant."""
    load = partial(_load, entry, index, services, trio.lowlevel.current_trio_token())
    with trio.move_on_after(LOAD_SECONDS):
        return await trio.to_thread.run_sync(load, abandon_on_cancel=True)
    cause = f"did not load within {LOAD_SECONDS:g} s"
    raise SettingError(("network_middlewares", index), cause, "make the plugin start sooner")


def _load(
    entry: Entry, index: int, services: Collection[str], token: trio.lowlevel.TrioToken
) -> PluginStage:
    def fault(key: str, cause: str, remedy: str) -> SettingError:
        return SettingError(("network_middlewares", index, key), cause, remedy)

    try:
        found = _find(entry.middleware)
    except (ImportError, AttributeError, SyntaxError) as error:
        remedy = "install it beside tunnelplane, or put its directory in PYTHONPATH"
        raise fault("middleware", f"cannot be imported ({error})", remedy) from None
    except BaseException as error:
        raise fault("middleware", _raised(error), "write MODULE:CLASS, or mend it") from None
    if found is None:
        known = [*BUILT_IN, *entry_points(group=ENTRY_POINT_GROUP).names, *services]
        remedy = f"write MODULE:CLASS, or one of: {', '.join(known)}"
        if nearest := difflib.get_close_matches(entry.middleware[:128], known, n=1):
            remedy = f"did you mean {nearest[0]}? Or {remedy}"
        raise fault("middleware", "names no built-in middleware, plugin or service", remedy)
    if not (isinstance(found, type) and issubclass(found, Middleware)) or inspect.isabstract(found):
        remedy = "name a subclass of tunnelplane.middleware.Middleware that defines `handle`"
        raise fault("middleware", "is not a plugin", remedy)
    try:
        plugin = found(copy.deepcopy(entry.config))
    except ValueError as error:
        raise fault("config", str(error) or "the plugin refuses it", "") from None
    except KeyError as error:
        raise fault("config", f"the plugin looked for {error}", "add that key") from None
    except BaseException as error:
        raise fault("config", _raised(error), "correct the config, or the plugin") from None
    try:
        return PluginStage(entry, plugin, token)
    except ValueError as error:
        raise fault("middleware", str(error), "correct the plugin") from None


def _find(name: str) -> object:
    if ":" in name:
        return pkgutil.resolve_name(name)
    if built_in := BUILT_IN.get(name.lower()):
        return built_in
    return next((each.load() for each in entry_points(group=ENTRY_POINT_GROUP, name=name)), None)


def _raised(error: BaseException) -> str:
    panic = Panic(error)
    return f"the plugin raised {panic.type} at {panic.stack.splitlines()[0]}"


def _check_declaration(plugin: Middleware) -> None:
    if inspect.iscoroutinefunction(plugin.handle):
        raise ValueError("its `handle` is async, but must be a plain method: it runs in a thread")
    for name, choices in (("slot", get_args(Slot)), ("body", get_args(BodyMode))):
        if getattr(plugin, name) not in choices:
            raise ValueError(f"its `{name}` is not one of {', '.join(choices)}")
    if plugin.slot == "terminal" and plugin.body != "none":
        raise ValueError("a terminal stage is shown no body, so its `body` must be none")
    if plugin.body in FOLLOWING and plugin.slot != "on_response":
        raise ValueError(f"only an on_response stage can have `body` {plugin.body}")
    least, most = (1, MAX_PAYLOAD_BYTES) if plugin.body == "whole" else (0, MAX_PREFIX_BYTES)
    if type(plugin.max_body_bytes) is not int or not least <= plugin.max_body_bytes <= most:
        raise ValueError(f"its `max_body_bytes` is not from {least} to {most}")
    for name in ("content_types", "metadata_keys"):
        texts = getattr(plugin, name)
        if not isinstance(texts, list | tuple) or not all(isinstance(t, str) for t in texts):
            raise ValueError(f"its `{name}` is not a list or a tuple of strings")
    if any(map(key_fault, plugin.metadata_keys)):
        raise ValueError("its `metadata_keys` must be dotted and in lower case, like llm.model")
