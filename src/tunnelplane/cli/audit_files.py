"""Reading audit files, plain or gzipped, as one stream of records in the order of their times."""

import codecs
import gzip
import heapq
import io
import os
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from datetime import datetime
from operator import attrgetter
from pathlib import Path
from typing import Annotated, Final

import msgspec

from tunnelplane.config.errors import ConfigError
from tunnelplane.wire.limits import MIB

MAX_LINE_BYTES: Final = MIB
_GZIP_MAGIC: Final = b"\x1f\x8b"
_LINES_PER_REPORT: Final = 20_000

Time = Annotated[datetime, msgspec.Meta(tz=True)]


class Metadata(msgspec.Struct, gc=False):
    """What a tunnel's records say. The first release wrote nothing from `lifelong_id` on."""

    caller: str = msgspec.field(name="from", default="")
    to: str = ""
    tunnel_id: str = ""
    protocol: str = ""
    remote_hint: str = ""
    backend: str = ""
    reason: str = ""
    detail: str = ""
    path_lost: bool = False
    bytes_from_caller: int = 0
    bytes_to_caller: int = 0
    records: int = 0
    echo: bool = False
    lifelong_id: str = ""
    resumes_as: str = ""
    peer: str = ""
    backend_source: str = ""
    outcome: str = ""
    end: str = ""
    started: Time | None = None
    total_bytes_from_caller: int = 0
    total_bytes_to_caller: int = 0


class Record(msgspec.Struct, gc=False):
    timestamp: Time
    operation: str
    gateway_id: str = ""
    session_id: str = ""
    key: str = ""
    subject_id: str = ""
    error_message: str = ""
    metadata: Metadata = msgspec.field(default_factory=Metadata)


class AuditFiles(ExitStack):
    """Some open audit files. What cannot be read of them is left out, and noted in `faults`."""

    def __init__(self, paths: Sequence[Path]) -> None:
        super().__init__()
        self.size = 0
        # The first fault of each file, and how many there were in all.
        self.faults: dict[Path, str] = {}
        self.fault_count = 0
        self._files: dict[Path, io.BufferedReader] = {}
        seen = set()
        for path in paths:
            try:
                file = self.enter_context(path.open("rb"))
            except OSError as error:
                self.close()
                remedy = "name the gateway's audit.path, as a user who may read it"
                raise ConfigError(f"cannot be read ({error.strerror})", remedy, file=path) from None
            status = os.fstat(file.fileno())
            if (status.st_dev, status.st_ino) not in seen:
                seen.add((status.st_dev, status.st_ino))
                self._files[path] = file
                self.size += status.st_size

    def records(self, on_progress: Callable[[int], None]) -> Iterator[Record]:
        """`on_progress` is told each time how many more bytes have been read."""
        streams = [self._read(path, file, on_progress) for path, file in self._files.items()]
        return heapq.merge(*streams, key=attrgetter("timestamp"))

    def _read(
        self, path: Path, file: io.BufferedReader, on_progress: Callable[[int], None]
    ) -> Iterator[Record]:
        decode, number, position = msgspec.json.Decoder(Record).decode, 0, 0
        try:
            for number, line in enumerate(_lines(file), 1):
                try:
                    record = decode(line)
                except (ValueError, RecursionError, msgspec.DecodeError) as error:
                    if line.strip():
                        self._note(path, f"line {number} is no audit record ({error})")
                    continue
                if record.operation == "audit_records_dropped":
                    lost = record.metadata.records
                    self._note(path, f"line {number} says that the gateway lost {lost} records")
                yield record
                if not number % _LINES_PER_REPORT and file.seekable():
                    on_progress(file.tell() - position)
                    position = file.tell()
            if file.seekable():
                on_progress(file.tell() - position)
        except (OSError, EOFError, zlib.error) as error:
            self._note(path, f"it cannot be read past line {number} ({error})")

    def _note(self, path: Path, fault: str) -> None:
        self.faults.setdefault(path, fault)
        self.fault_count += 1


def _lines(file: io.BufferedReader) -> Iterator[bytes]:
    """Of a line past the limit, only the start is given."""
    if file.peek(2).startswith(_GZIP_MAGIC):
        file = io.BufferedReader(gzip.GzipFile(fileobj=file))
    if file.peek(2).startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        raise OSError("it is UTF-16: save it as UTF-8")
    while line := file.readline(MAX_LINE_BYTES):
        yield line.removeprefix(codecs.BOM_UTF8)
        while len(line) == MAX_LINE_BYTES and not line.endswith(b"\n"):
            line = file.readline(MAX_LINE_BYTES)
