"""Joining audit records into one row for each tunnel."""

from collections import OrderedDict
from collections.abc import Iterable, Iterator
from datetime import datetime, timedelta
from typing import Final

import msgspec

from tunnelplane.cli.audit_files import Record

# How long, by the records' own times, a tunnel that has lost its path is kept for a resume.
RESUME_WAIT_SECONDS: Final = 900
_RESUME_WAIT: Final = timedelta(seconds=RESUME_WAIT_SECONDS)
# No close follows a refusal by the gateway.
_GATEWAY_REFUSALS: Final = ("denied", "unavailable", "quota", "invalid")

# The gateway, the session and the caller's id for the tunnel, which all change at a resume.
_Path = tuple[str, str, str]


class Row(msgspec.Struct, gc=False):
    """One tunnel. It has no end and no duration if the files hold no close."""

    id: str
    started: datetime
    ended: datetime | None
    seconds: float | None
    caller: str
    key: str
    subject: str
    peer: str
    service: str
    instance: str
    protocol: str
    hint: str
    backend: str
    gateway: str
    backend_source: str = ""
    bytes_from_caller: int = 0
    bytes_to_caller: int = 0
    resumes: int = 0
    outcome: str = "open"
    detail: str = ""


class _Tunnel(msgspec.Struct, eq=False, gc=False):
    row: Row
    # The ids by which its resumes may name it.
    ids: tuple[str, ...]
    live_paths: int = 0
    latest_path: _Path | None = None
    refused: bool = False
    done: bool = False


def _service_of(target: str) -> str:
    return "::".join(target.split("::", 2)[:2])


class Joiner:
    """The tunnels that are open at one point of the records. It holds nothing of the others."""

    def __init__(self) -> None:
        self._by_path: dict[_Path, _Tunnel] = {}
        self._by_id: dict[str, _Tunnel] = {}
        # Since when each has had no path, the earliest first.
        self._lost: OrderedDict[_Tunnel, datetime] = OrderedDict()

    def rows(self, records: Iterable[Record]) -> Iterator[Row]:
        """In the order of their ends, and then those that have none."""
        for record in records:
            while self._lost and next(iter(self._lost.values())) < record.timestamp - _RESUME_WAIT:
                yield self._finish(next(iter(self._lost)))
            path = record.gateway_id, record.session_id, record.metadata.tunnel_id
            ended = None
            match record.operation:
                case "tunnel_opened" | "tunnel_resumed":
                    ended = self._start(record, path)
                case "tunnel_closed":
                    ended = self._close(record, path)
                case "tunnel_open_failed" | "tunnel_resume_failed":
                    ended = self._refuse(record, path)
            if ended:
                yield self._finish(ended)
        for tunnel in [*self._lost, *self._by_path.values()]:
            if not tunnel.done:
                yield self._finish(tunnel)

    def _find(self, record: Record) -> _Tunnel:
        data = record.metadata
        if tunnel := self._by_id.get(data.lifelong_id):
            return tunnel
        row = Row(
            *(data.lifelong_id, record.timestamp, None, None),
            *(data.caller, record.key, record.subject_id, data.peer),
            *(_service_of(data.to), data.to, data.protocol, data.remote_hint, data.backend),
            record.gateway_id,
        )
        tunnel = _Tunnel(row, ())
        self._add_id(tunnel, data.lifelong_id)
        return tunnel

    def _add_id(self, tunnel: _Tunnel, id: str) -> None:
        if id and self._by_id.setdefault(id, tunnel) is tunnel and id not in tunnel.ids:
            tunnel.ids += (id,)

    def _start(self, record: Record, path: _Path) -> _Tunnel | None:
        """Returns the tunnel that had this path before, if its close is missing."""
        earlier, tunnel = self._by_path.get(path), self._find(record)
        self._by_path[path] = tunnel
        self._lost.pop(tunnel, None)
        tunnel.live_paths += 1
        tunnel.latest_path = path
        row = tunnel.row
        row.resumes += record.operation == "tunnel_resumed"
        row.ended, row.outcome, row.detail = None, "open", ""
        return earlier if earlier and earlier is not tunnel and not earlier.done else None

    def _refuse(self, record: Record, path: _Path) -> _Tunnel | None:
        data, tunnel = record.metadata, self._by_path.get(path)
        close_follows = tunnel is not None and data.outcome not in _GATEWAY_REFUSALS
        if record.operation == "tunnel_resume_failed":
            if tunnel:
                tunnel.row.resumes -= 1
                return None
            if data.outcome != "resume_failed" or data.lifelong_id not in self._by_id:
                return None
            if (named := self._by_id[data.lifelong_id]).live_paths:
                _note_failed_resume(named.row, record, record.error_message)
                return None
        tunnel = tunnel or self._find(record)
        tunnel.refused = True
        row = tunnel.row
        row.outcome, row.detail = data.outcome or "refused", record.error_message
        if close_follows:
            return None
        self._by_path.pop(path, None)
        row.ended = row.ended or record.timestamp
        return tunnel

    def _close(self, record: Record, path: _Path) -> _Tunnel | None:
        data = record.metadata
        if (tunnel := self._by_path.pop(path, None)) is None:
            tunnel = self._find(record)
        else:
            tunnel.live_paths -= 1
        # A gateway may notice a lost path long after the tunnel has gone on by another.
        if tunnel.done:
            return None
        row = tunnel.row
        if data.outcome == "resume_failed" and tunnel.live_paths:
            _note_failed_resume(row, record, data.detail)
            return None
        row.started = min(row.started, data.started or row.started)
        row.backend = "(echo)" if data.echo else data.backend or row.backend
        row.backend_source = data.backend_source or row.backend_source
        sent = data.total_bytes_from_caller or data.bytes_from_caller
        received = data.total_bytes_to_caller or data.bytes_to_caller
        has_moved_on = data.path_lost and tunnel.live_paths and path != tunnel.latest_path
        if data.outcome in ("opened", "resumed") and not has_moved_on:
            row.bytes_from_caller, row.bytes_to_caller = sent, received
        else:
            row.bytes_from_caller = max(row.bytes_from_caller, sent)
            row.bytes_to_caller = max(row.bytes_to_caller, received)
        if has_moved_on:
            return None
        row.ended = record.timestamp
        if not tunnel.refused:
            row.detail = data.detail
            row.outcome = data.end or data.outcome or data.reason.lower()
            row.outcome = "path_lost" if data.path_lost else row.outcome
        if not (data.path_lost and tunnel.ids):
            return tunnel
        self._add_id(tunnel, data.resumes_as)
        if not tunnel.live_paths:
            self._lost[tunnel] = record.timestamp
        return None

    def _finish(self, tunnel: _Tunnel) -> Row:
        tunnel.done = True
        self._lost.pop(tunnel, None)
        for id in tunnel.ids:
            del self._by_id[id]
        row = tunnel.row
        if row.ended:
            row.seconds = round((row.ended - row.started).total_seconds(), 3)
        return row


def _note_failed_resume(row: Row, record: Record, detail: str) -> None:
    """Another path has not closed. Its gateway may have died, so this stands until it does."""
    row.ended, row.outcome, row.detail = record.timestamp, "resume_failed", detail
