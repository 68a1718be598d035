"""The audit log. Nothing starts unless its record is in the file; other records go in batches."""

import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from pathlib import Path

import trio

from tunnelplane.config.errors import ConfigError
from tunnelplane.gateway.audit import records
from tunnelplane.gateway.audit.recent import Recent
from tunnelplane.gateway.policy.actions import Action, Kind
from tunnelplane.gateway.policy.permits import Permit
from tunnelplane.gateway.policy.principals import Principal
from tunnelplane.gateway.policy.refusals import LoginRefused, Refused
from tunnelplane.line_file import LineFile
from tunnelplane.line_writer import LineWriter, Receipt
from tunnelplane.logs import Throttle, get_logger
from tunnelplane.wire import closes
from tunnelplane.wire.limits import MIB

log = get_logger(__name__)

# What waits for a file that cannot be written: the ends of about 25,000 tunnels.
MAX_WAITING_BYTES = 16 * MIB

_STARTED: dict[Kind, str] = {
    "tunnel": "tunnel_opened",
    "request": "proxy_http_routed",
    "message": "message_routed",
}
_FAILED: dict[Kind, str] = {
    "tunnel": "tunnel_open_failed",
    "request": "proxy_http_failed",
    "message": "message_failed",
}
_REMEDY = "free some space for the gateway's audit.path, or let the gateway write to it"

# More metadata, which is fit to be shown as it is. It is made only if a record is wanted.
Additions = Callable[[], records.Fields]


class AuditLog:
    """The writer of audit records. Without a path, it writes nothing and refuses nothing."""

    def __init__(self, gateway_id: str) -> None:
        self.dropped = 0  # records that found no room to wait
        self.recent = Recent(gateway_id)
        self.keeps_recent = False
        self._gateway_id = gateway_id
        self._writer = LineWriter(MAX_WAITING_BYTES, self._report_result)
        self._was_failing = False
        self._dropped_unreported = 0
        self._throttle = Throttle(interval=10)

    @property
    def failure(self) -> str | None:
        """Why the file cannot be written, while that lasts."""
        return self._writer.failure

    @property
    def path(self) -> Path | None:
        return self._writer.path

    @property
    def _is_wanted(self) -> bool:
        return self.keeps_recent or self.path is not None

    async def use(self, path: Path | None) -> None:
        """Write to `path` from now on. Raises ConfigError, and then nothing has changed."""
        if path == self.path:
            return
        if path is None:
            await self._writer.drain()
            cause = self.failure
            if lost := self._writer.use(None) + self._dropped_unreported:
                log.error("audit records lost", records=lost, cause=cause, remedy=_REMEDY)
            self._dropped_unreported = 0
            return
        try:
            self._writer.use(await trio.to_thread.run_sync(LineFile, path))
        except OSError as error:
            remedy = "make its directory and let this user write there, or change audit.path"
            raise ConfigError(f"cannot be written ({error.strerror})", remedy, file=path) from None

    def started(
        self, permit: Permit, additions: Additions = dict, **metadata: object
    ) -> Receipt | None:
        """Record an open, a resume, a request or a message. Raises Refused if that fails.

        A receipt says that the disk is slow: start nothing until it is settled, and checked.
        """
        if not self._is_wanted:
            return None
        action = permit.action
        operation = "tunnel_resumed" if action.resumes else _STARTED[action.kind]
        now, fields = time.time(), _permit_fields(permit, metadata, additions)
        line = records.line(now, self._gateway_id, operation, None, fields)
        receipt = self._writer.write(line) if self.path else None
        if receipt:
            check_written(receipt)
        self._remember(now, fields, line)
        return receipt if receipt and not receipt.is_settled else None

    def failed(
        self,
        caller: Principal,
        action: Action,
        close: closes.Close,
        permit: Permit | None = None,
        additions: Additions = dict,
    ) -> None:
        """Record a refusal by the gateway or the terminator, or a request with no response."""
        if not self._is_wanted:
            return
        target, authority = (str(permit.target), permit.authority) if permit else ("", None)
        more: records.Fields = {"reason": close.reason_name, **additions()}
        fields = records.action_record(caller, action, target or action.target, authority, more)
        operation = "tunnel_resume_failed" if action.resumes else _FAILED[action.kind]
        self._batch(operation, close.text or close.reason_name, fields)

    def closed(
        self,
        permit: Permit,
        close: closes.Close,
        bytes_from_caller: int,
        bytes_to_caller: int,
        additions: Additions = dict,
        after_last_byte: bool = False,
        **metadata: object,
    ) -> None:
        """Record the end of a tunnel, or of a request with a chunked body."""
        if not self._is_wanted:
            return
        metadata |= {
            "reason": close.reason_name,
            "detail": close.text,
            "path_lost": close.path_lost,
            "bytes_from_caller": bytes_from_caller,
            "bytes_to_caller": bytes_to_caller,
        }
        tunnel = permit.action.kind == "tunnel"
        operation = "tunnel_closed" if tunnel else "proxy_http_stream_closed"
        error = None if close.is_normal or after_last_byte else close.text or close.reason_name
        self._batch(operation, error, _permit_fields(permit, metadata, additions))

    def logged_in(self, principal: Principal, peer: str, sdk: str) -> None:
        if self._is_wanted:
            fields: records.Fields = {
                "event_type": "auth",
                "session_id": principal.session_id,
                "workspace": principal.workspace,
                "key": principal.key_name,
                "actor_type": principal.topic.principal_type.lower(),
                "actor_id": principal.id,
                "metadata": {"peer": peer, "from": str(principal.topic), "sdk": records.shown(sdk)},
            }
            self._batch("auth_succeeded", None, fields)

    def login_refused(self, refusal: LoginRefused, peer: str) -> None:
        if self._is_wanted:
            metadata = {"peer": peer, "status": refusal.status.code.name}
            fields = {"event_type": "auth", "key": refusal.key_name, "metadata": metadata}
            self._batch("auth_failed", refusal.cause, dict(fields))

    def joined(self, key_name: str, identities: str, peer: str, *, repeated: bool) -> None:
        metadata = {"peer": peer, "identities": identities, "repeated": repeated}
        self._batch("joined", None, {"event_type": "auth", "key": key_name, "metadata": metadata})
        self._writer.flush()

    def administered(self, action: str, request_id: str, actor: object, details: object) -> None:
        """Record what an operator did. A full disk must not stand in the way of a revocation."""
        fields = {"action": action, "request_id": request_id, "actor": actor, "details": details}
        self._batch("admin_action", None, {"event_type": "admin", **fields})
        self._writer.flush()

    def _remember(self, now: float, fields: records.Fields, line: bytes) -> None:
        if self.keeps_recent:
            self.recent.add(fields["event_type"], now, line)

    def _batch(self, operation: str, error: str | None, fields: records.Fields) -> None:
        now = time.time()
        line = records.line(now, self._gateway_id, operation, error, fields)
        self._remember(now, fields, line)
        if self.path and not self._writer.add(line):
            self.dropped += 1
            self._dropped_unreported += 1

    def _report_result(self) -> None:
        was_failing, self._was_failing = self._was_failing, self.failure is not None
        if self.failure:
            event = "audit log cannot be written: refusing new tunnels and requests"
            self._throttle(log.error, event, path=self.path, cause=self.failure, remedy=_REMEDY)
            return
        if was_failing:
            log.info("audit log is written again", dropped=self._dropped_unreported)
        if dropped := self._dropped_unreported:
            self._dropped_unreported = 0
            fields: records.Fields = {"event_type": "audit", "metadata": {"records": dropped}}
            self._batch("audit_records_dropped", "the audit log could not be written", fields)


def check_written(receipt: Receipt) -> None:
    """Raises Refused if the record could not be written."""
    if receipt.failure:
        cause = f"the gateway cannot write its audit log ({receipt.failure})"
        raise Refused(closes.unavailable(cause, _REMEDY))


async def wait_written(receipt: Receipt | None) -> None:
    """Raises Refused."""
    if receipt and not receipt.is_settled:
        settled = trio.Event()
        receipt.on_settled = settled.set
        await settled.wait()
        check_written(receipt)


def _permit_fields(
    permit: Permit, metadata: records.Fields, additions: Additions
) -> records.Fields:
    more = {k: records.shown(v) if isinstance(v, str) else v for k, v in metadata.items()}
    more |= additions()
    target = str(permit.target)
    return records.action_record(permit.caller, permit.action, target, permit.authority, more)


@asynccontextmanager
async def open_audit_log(path: Path | None, gateway_id: str) -> AsyncIterator[AuditLog]:
    """Raises ConfigError. What still waits is written on the way out, after a cancellation too."""
    audit = AuditLog(gateway_id)
    await audit.use(path)
    try:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(audit._writer.run)
            yield audit
            nursery.cancel_scope.cancel()
    finally:
        await audit.use(None)
