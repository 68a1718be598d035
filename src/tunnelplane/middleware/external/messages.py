"""What is sent to a service, and what is kept of its answers. No free text is. No I/O."""

import re
from contextlib import suppress
from typing import Final, NamedTuple

from google.protobuf.struct_pb2 import Struct

from tunnelplane.config.errors import BadValue
from tunnelplane.config.middleware import (
    MAX_PAYLOAD_BYTES,
    MAX_TIMEOUT_SECONDS,
    MIN_TIMEOUT_SECONDS,
    Entry,
    Service,
    parse_duration,
)
from tunnelplane.middleware import denials, metadata, mutations
from tunnelplane.middleware.api import Exchange, Finding, Severity
from tunnelplane.middleware.effects import MAX_FINDINGS, Effect
from tunnelplane.middleware.errors import StageError
from tunnelplane.middleware.external import renamed_pb2 as pb
from tunnelplane.middleware.mutations import HeaderMutation
from tunnelplane.middleware.redaction import redact_path
from tunnelplane.version import VERSION
from tunnelplane.wire.http.headers import in_order
from tunnelplane.wire.limits import KIB
from tunnelplane.wire.topics import parse_topic

MAX_CONFIG_BYTES: Final = 64 * KIB
MAX_CONTEXT_BYTES: Final = 4 * KIB
MAX_TARGET_BYTES: Final = 32 * KIB
MAX_HEADERS: Final = 128
MAX_HEADER_BYTES: Final = 64 * KIB
MAX_REASON_BYTES: Final = 4 * KIB
MAX_FINDING_BYTES: Final = 4 * KIB
MAX_METADATA_PAIRS: Final = 64
MAX_METADATA_BYTES: Final = 32 * KIB
MAX_MESSAGE_BYTES: Final = MAX_PAYLOAD_BYTES + 293 * KIB

DESCRIBE: Final = pb.DescribeRequest(
    peer=pb.DescribeRequest.Peer(
        protocol_version=pb.DescribeRequest.Version(major=1, minor=0),
        implementation_name="tunnelplane",
        implementation_version=VERSION,
        supported_capabilities=["openshell.supervisor-middleware.contract"],
    )
)

# A value that is a label or a number, and so no sentence, address or quotation of the request.
_LABEL: Final = re.compile(r"[A-Za-z0-9_.,:/+-]{0,64}")
_SEVERITIES: Final[dict[str, Severity]] = {"low": "low", "high": "high"}
_BODY_TAG: Final = bytes([pb.HttpRequestEvaluation.BODY_FIELD_NUMBER << 3 | 2])


class ServiceDescription(NamedTuple):
    """What a service has said of itself, once that has been checked."""

    max_body_bytes: int
    timeout: float
    # Whether it also offers operations that we never call.
    offers_more: bool


def read_manifest(manifest: pb.MiddlewareManifest, service: Service) -> ServiceDescription:
    """Raises BadValue, with the key of the service that it concerns."""
    if manifest.expected_audience not in ("", service.audience):
        raise BadValue("is not what the service expects", "copy it from there", key="audience")
    ignored = (pb.WEBSOCKET_MESSAGE, pb.HTTP_RESPONSE)
    bindings = [binding for binding in manifest.bindings if binding.operation not in ignored]
    if [(b.operation, b.phase) for b in bindings] != [(pb.HTTP_REQUEST, pb.PRE_CREDENTIALS)]:
        raise _unusable("exactly one binding for HTTP_REQUEST at PRE_CREDENTIALS")
    (binding,) = bindings
    if not binding.max_payload_bytes:
        raise _unusable("a max_payload_bytes")
    size = service.max_payload_bytes or min(binding.max_payload_bytes, MAX_PAYLOAD_BYTES)
    if size > binding.max_payload_bytes:
        remedy = f"use at most {binding.max_payload_bytes}"
        raise BadValue("is more than the service takes", remedy, key="max_payload_bytes")
    timeout = MAX_TIMEOUT_SECONDS
    if binding.HasField("request_timeout"):
        timeout = binding.request_timeout.seconds + binding.request_timeout.nanos / 1e9
    elif binding.timeout:
        timeout = 0
        with suppress(BadValue):
            timeout = parse_duration(binding.timeout)
    if not MIN_TIMEOUT_SECONDS <= timeout <= MAX_TIMEOUT_SECONDS:
        raise _unusable("a timeout from 10ms to 30s")
    return ServiceDescription(size, timeout, len(manifest.bindings) > 1)


def _unusable(lack: str) -> BadValue:
    cause = f"the service's manifest does not have {lack}"
    return BadValue(cause, "correct its answer to Describe", key="grpc_endpoint")


def evaluation(entry: Entry, config: Struct, exchange: Exchange) -> list[bytes]:
    """The encoded message in parts, one of which is the body, uncopied. Raises StageError."""
    context = pb.RequestContext(
        request_id=exchange.id, sandbox_id=exchange.caller, sandbox_name=exchange.caller
    )
    with suppress(ValueError):
        context.workspace = parse_topic(exchange.caller).workspace
    target = pb.HttpRequestTarget(
        scheme=exchange.scheme,
        host=exchange.host,
        port=exchange.port,
        method=exchange.method,
        path=exchange.path,
        query=exchange.query,
    )
    body = exchange.body or b""
    headers = [
        pb.HttpHeader(name=name, value=value)
        for name, value in in_order(exchange.headers)
        # The body that it gets has been decoded.
        if name != "content-encoding" and not mutations.is_protected(name.encode())
    ]
    if len(headers) > MAX_HEADERS or sum(h.ByteSize() for h in headers) > MAX_HEADER_BYTES:
        raise StageError(f"the request has over {MAX_HEADERS} headers or {MAX_HEADER_BYTES} bytes")
    if context.ByteSize() > MAX_CONTEXT_BYTES or target.ByteSize() > MAX_TARGET_BYTES:
        raise StageError("the request's caller or target is too long for a service")
    message = pb.HttpRequestEvaluation(
        phase=pb.PRE_CREDENTIALS,
        context=context,
        config=config,
        target=target,
        headers=headers,
        middleware_name=entry.middleware,
    )
    head = message.SerializeToString()
    return [head + _BODY_TAG + _varint(len(body)), body] if body else [head]


def _varint(number: int) -> bytes:
    return bytes([number & 127 | 128]) + _varint(number >> 7) if number > 127 else bytes([number])


def read_result(result: pb.HttpRequestResult, entry: Entry) -> Effect:
    """Raises StageError."""
    if result.decision not in (pb.ALLOW, pb.DENY):
        raise StageError("its result has no decision")
    _check_sizes(result)
    findings = [
        Finding(
            f"{entry.middleware}.{found.type if _is_code(found.type) else 'finding'}",
            found.count,
            _SEVERITIES.get(found.severity.lower(), "medium"),
        )
        for found in result.findings
    ]
    pairs, rejected = _screen_metadata(result)
    effect = Effect(metadata=pairs, rejected=rejected, findings=findings)
    if result.decision == pb.DENY:
        code = result.reason_code or "middleware.denied"
        return effect._replace(denial=denials.denied(entry.name, code))
    if not entry.can_mutate:
        return effect
    # One past the limit is enough to be refused.
    changes = result.header_mutations[: mutations.MAX_OPERATIONS + 1]
    operations, blocked = mutations.screen([_operation(change) for change in changes])
    body = result.body if result.has_body else None
    return effect._replace(operations=operations, blocked=blocked, body=body)


def _is_code(text: str) -> bool:
    return bool(denials.CODE.fullmatch(text)) and redact_path(text) == text


def _screen_metadata(result: pb.HttpRequestResult) -> tuple[list[metadata.Pair], list[str]]:
    """As `metadata.screen`. A service declares no keys, and may write any but our own."""
    given = sorted(result.metadata.items())
    labels = [(key, redact_path(value)) for key, value in given if _LABEL.fullmatch(value)]
    pairs, rejected = metadata.screen(labels, [key for key, _ in labels if key[:3] != "mw."])
    return pairs, rejected + ["free_text"] * (len(given) - len(labels))


def _check_sizes(result: pb.HttpRequestResult) -> None:
    if result.reason_code and not denials.CODE.fullmatch(result.reason_code):
        raise StageError("its reason_code is malformed")
    if len(result.reason.encode()) > MAX_REASON_BYTES:
        raise StageError(f"its reason exceeds {MAX_REASON_BYTES} bytes")
    if len(result.findings) > MAX_FINDINGS or any(
        finding.ByteSize() > MAX_FINDING_BYTES for finding in result.findings
    ):
        raise StageError(f"its findings exceed {MAX_FINDINGS} of {MAX_FINDING_BYTES} bytes")
    sizes = (len((key + value).encode()) for key, value in result.metadata.items())
    if len(result.metadata) > MAX_METADATA_PAIRS or sum(sizes) > MAX_METADATA_BYTES:
        limits = f"{MAX_METADATA_PAIRS} pairs or {MAX_METADATA_BYTES} bytes"
        raise StageError(f"its metadata exceeds {limits}")


def _operation(change: pb.HeaderMutation) -> HeaderMutation:
    if change.HasField("remove"):
        return HeaderMutation("remove", change.remove.name.encode())
    name, value = change.write.name.encode(), change.write.value.encode()
    match change.write.on_existing:
        case pb.APPEND:
            return HeaderMutation("add", name, value)
        case pb.OVERWRITE:
            return HeaderMutation("set", name, value)
        case pb.SKIP:
            return HeaderMutation("default", name, value)
    raise StageError("one of its header mutations has no action")
