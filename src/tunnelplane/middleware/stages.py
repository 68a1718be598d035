"""An entry with its implementation, and the stages that cover one host."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import Final

from tunnelplane.config.middleware import DEFAULT_TIMEOUT_SECONDS, MAX_TIMEOUT_SECONDS, Entry
from tunnelplane.middleware.api import BodyMode, Exchange, Slot
from tunnelplane.middleware.effects import Effect
from tunnelplane.wire.http.messages import RequestHead

# For all the stages of a slot together, with the wait for a turn and for the body.
CHAIN_SECONDS: Final = MAX_TIMEOUT_SECONDS
# The modes that read a response of any length.
FOLLOWING: Final = ("tail", "stream")


class Stage(ABC):
    """An entry of the file, with the code that carries it out."""

    slot: Slot = "on_request"
    body: BodyMode = "none"
    max_body_bytes = 0
    content_types: Sequence[str] = ("*/*",)
    timeout = DEFAULT_TIMEOUT_SECONDS
    # It never waits, and so needs no deadline.
    inline = False
    external = False

    def __init__(self, entry: Entry) -> None:
        self.entry = entry
        self.name = entry.name

    @abstractmethod
    async def evaluate(self, exchange: Exchange) -> Effect:
        """Raises StageError."""

    @abstractmethod
    async def aclose(self) -> None: ...


class Chain:
    """The stages of each slot, in the order in which they run."""

    def __init__(self, stages: Iterable[Stage]) -> None:
        self.stages = ordered = sorted(stages, key=lambda stage: stage.entry.order)
        self.on_request = [stage for stage in ordered if stage.slot == "on_request"]
        self.on_response = [stage for stage in reversed(ordered) if stage.slot == "on_response"]
        self.terminal = [stage for stage in ordered if stage.slot == "terminal"]
        self.request_readers = [stage for stage in self.on_request if stage.body != "none"]
        self.is_selective = any(
            s.entry.endpoints.paths or s.entry.endpoints.methods for s in ordered
        )
        self.response_readers = [stage for stage in self.on_response if stage.body != "none"]
        self.followers = [stage for stage in self.on_response if stage.body in FOLLOWING]
        self.response_copiers = [s for s in self.response_readers if s.body not in FOLLOWING]

    def for_request(self, head: RequestHead) -> "Chain":
        """Without the stages whose paths or methods leave the request out."""
        if not self.is_selective:
            return self
        return Chain(
            stage
            for stage in self.stages
            if stage.entry.endpoints.cover_method(head.method)
            and stage.entry.endpoints.cover_path(head.target)
        )
