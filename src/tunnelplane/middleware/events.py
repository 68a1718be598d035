"""The file of OCSF events. One that cannot be written never holds up a request."""

import json
from pathlib import Path
from typing import Final, NoReturn

import trio

from tunnelplane.line_file import LineFile
from tunnelplane.logs import Throttle, get_logger
from tunnelplane.middleware.ocsf import Event
from tunnelplane.wire.limits import MIB

log = get_logger(__name__)

MAX_WAITING_BYTES: Final = 16 * MIB
BATCH_SECONDS: Final = 0.05


class EventLog:
    """The queue of OCSF events, which one task writes to their file in batches."""

    def __init__(self) -> None:
        self.file: LineFile | None = None
        self.dropped = 0
        self._waiting = bytearray()
        self._wake = trio.Event()
        self._throttle = Throttle(interval=10)

    @property
    def path(self) -> Path | None:
        return self.file.path if self.file else None

    def use(self, file: LineFile | None) -> None:
        """What the old file would not take goes to the new one."""
        if self.file:
            self._flush(self.file)
            self.file.close()
        self.file = file

    def write(self, event: Event) -> None:
        if len(self._waiting) >= MAX_WAITING_BYTES:
            self.dropped += 1
        elif self.file:
            self._waiting += json.dumps(event, separators=(",", ":")).encode() + b"\n"
            self._wake.set()

    async def run(self) -> NoReturn:
        while True:
            await self._wake.wait()
            await trio.sleep(BATCH_SECONDS)
            self._wake = trio.Event()
            if self.file:
                self._flush(self.file)

    def _flush(self, file: LineFile) -> None:
        try:
            file.append(self._waiting)
        except OSError as error:
            self._throttle(
                log.error,
                "middleware events cannot be written",
                path=file.path,
                cause=error.strerror,
                remedy="free space there, or change middleware.events_path",
            )
            self._wake.set()
