"""Events in the Open Cybersecurity Schema Framework. No I/O."""

import socket
import time
import uuid
from collections.abc import Sequence
from typing import Final

from tunnelplane.middleware.api import Exchange, Severity
from tunnelplane.middleware.redaction import redact_path
from tunnelplane.middleware.stages import Stage
from tunnelplane.version import VERSION

Event = dict[str, object]

_METADATA: Final = {
    "version": "1.7.0",
    "product": {"name": "tunnelplane", "vendor_name": "tunnelplane", "version": VERSION},
    "profiles": ["security_control", "host"],
}
_SEVERITY_IDS: Final = {"informational": 1, "low": 2, "medium": 3, "high": 4}
_METHODS: Final = ("CONNECT", "DELETE", "GET", "HEAD", "OPTIONS", "POST", "PUT", "TRACE", "PATCH")
_OTHER: Final = 99


def _event(class_uid: int, activity_id: int, severity: str, message: str) -> Event:
    return {
        "class_uid": class_uid,
        "category_uid": class_uid // 1000,
        "activity_id": activity_id,
        "type_uid": class_uid * 100 + activity_id,
        "time": time.time_ns() // 1_000_000,
        "severity_id": _SEVERITY_IDS[severity],
        "severity": severity.title(),
        "message": message,
        "metadata": _METADATA,
    }


def _stage(stage: Stage) -> Event:
    return {"entry": stage.name, "implementation": stage.entry.middleware}


def http_activity(
    stage: Stage, exchange: Exchange, decision: str, transformed: bool, failed: bool
) -> Event:
    method, denied = exchange.method, decision == "deny"
    activity = _METHODS.index(method) + 1 if method in _METHODS else _OTHER
    severity = "medium" if denied or failed else "informational"
    place = {"hostname": exchange.host, "port": exchange.port}
    # The query is left out, since keys are often in it.
    url = place | {"scheme": exchange.scheme, "path": redact_path(exchange.path)}
    # The schema allows no other values there.
    known_method = {} if activity == _OTHER else {"http_method": method}
    outcome = {"decision": decision, "transformed": transformed, "failed": failed}
    return _event(4002, activity, severity, f"middleware {stage.name}: {decision}") | {
        "action_id": 2 if denied else 1,
        "status_id": 2 if failed else 1,
        "actor": {"user": {"name": exchange.caller}},
        "dst_endpoint": place,
        "activity_name": method if activity == _OTHER else method.title(),
        "http_request": {"uid": exchange.id, "url": url} | known_method,
        "unmapped": _stage(stage) | outcome | {"slot": stage.slot},
    }


def finding(
    kind: str, severity: Severity, stage: Stage, caller: str, host: str, **more: object
) -> Event:
    return _event(2004, 1, severity, kind) | {
        "finding_info": {"uid": str(uuid.uuid4()), "title": kind, "types": [kind]},
        "actor": {"user": {"name": caller}},
        "unmapped": _stage(stage) | {"host": host} | more,
    }


def registry_change(change: str, stages: Sequence[Stage]) -> Event:
    return _event(5019, 1, "informational", f"middleware {change}") | {
        "device": {"type_id": 0, "hostname": socket.gethostname()},
        "unmapped": {"change": change, "entries": [_stage(stage) for stage in stages]},
    }
