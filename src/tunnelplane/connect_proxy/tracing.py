"""Continuing a client's W3C trace, in the log and, if asked, over OTLP."""

import re
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Final

from tunnelplane.config.errors import ConfigError

_TRACEPARENT: Final = re.compile(
    r"(?!ff)[0-9a-f]{2}-(?!0{32})([0-9a-f]{32})-(?!0{16})[0-9a-f]{16}-[0-9a-f]{2}(?:-.*)?"
)
_EXPORT_SECONDS: Final = 3

Fields = dict[str, str | int]
# Given a traceparent, it times a block. The fields are read when the block ends.
Tracer = Callable[[str, Fields], AbstractContextManager[None]]


def trace_id(traceparent: str) -> str:
    """Empty unless the header is valid."""
    found = _TRACEPARENT.fullmatch(traceparent.strip())
    return found[1] if found else ""


@contextmanager
def open_tracer(endpoint: str) -> Iterator[Tracer]:
    if not endpoint:
        yield lambda traceparent, fields: nullcontext()
        return
    try:
        from opentelemetry.exporter.otlp.proto.grpc.trace_exporter import OTLPSpanExporter
        from opentelemetry.sdk.resources import Resource
        from opentelemetry.sdk.trace import TracerProvider
        from opentelemetry.sdk.trace.export import BatchSpanProcessor
        from opentelemetry.trace import SpanKind
        from opentelemetry.trace.propagation.tracecontext import TraceContextTextMapPropagator
    except ImportError:
        raise ConfigError(
            "needs OpenTelemetry",
            "run pip install 'tunnelplane[otlp]', or remove the key",
            key="observability.otlp_endpoint",
        ) from None
    provider = TracerProvider(resource=Resource.create({"service.name": "tunnelplane-connect"}))
    exporter = OTLPSpanExporter(str(endpoint), timeout=_EXPORT_SECONDS)
    provider.add_span_processor(BatchSpanProcessor(exporter))
    tracer = provider.get_tracer("tunnelplane")

    @contextmanager
    def trace(traceparent: str, fields: Fields) -> Iterator[None]:
        parent = TraceContextTextMapPropagator().extract({"traceparent": traceparent})
        span = tracer.start_span("CONNECT", parent, SpanKind.SERVER)
        fields["trace_id"] = f"{span.get_span_context().trace_id:032x}"
        try:
            yield
        finally:
            span.set_attributes(fields)
            span.end()

    try:
        yield trace
    finally:
        provider.shutdown()
