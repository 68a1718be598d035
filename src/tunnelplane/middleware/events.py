"""The file of OCSF events. One that cannot be written never holds up a request."""

import json
from pathlib import Path
from typing import Final, NoReturn

from tunnelplane.line_file import LineFile
from tunnelplane.line_writer import LineWriter
from tunnelplane.logs import Throttle, get_logger
from tunnelplane.middleware.ocsf import Event
from tunnelplane.wire.limits import MIB

log = get_logger(__name__)

MAX_WAITING_BYTES: Final = 16 * MIB


class EventLog:
    """The queue of OCSF events, which a thread writes to their file in batches."""

    def __init__(self) -> None:
        self.dropped = 0
        self._writer = LineWriter(MAX_WAITING_BYTES, self._report_result)
        self._throttle = Throttle(interval=10)

    @property
    def path(self) -> Path | None:
        return self._writer.path

    def use(self, file: LineFile | None) -> None:
        """What the old file would not take goes to the new one."""
        self.dropped += self._writer.use(file)

    def write(self, event: Event) -> None:
        if self.path:
            line = json.dumps(event, separators=(",", ":")).encode() + b"\n"
            self.dropped += not self._writer.add(line)

    async def run(self) -> NoReturn:
        await self._writer.run()

    async def aclose(self) -> None:
        await self._writer.drain()
        self.use(None)

    def _report_result(self) -> None:
        if cause := self._writer.failure:
            remedy = "free space there, or change middleware.events_path"
            event = "middleware events cannot be written"
            self._throttle(log.error, event, path=self.path, cause=cause, remedy=remedy)
