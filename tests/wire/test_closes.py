import pytest

from tunnelplane.wire import closes, errors
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.closes import Close, Reason
from tunnelplane.wire.limits import MAX_DETAIL_CHARS


@pytest.mark.parametrize(
    ("make", "error_type", "retryable"),
    [
        (closes.denied, errors.DeniedError, False),
        (closes.unavailable, errors.UnavailableError, True),
        (closes.dial_failed, errors.DialFailedError, True),
        (closes.over_quota, errors.QuotaError, True),
        (closes.reset, errors.TunnelResetError, True),
        (closes.path_lost, errors.TunnelResetError, True),
        (closes.error, errors.TunnelResetError, True),
    ],
)
def test_a_close_crosses_the_wire_and_becomes_its_error(make, error_type, retryable):
    close = make("it broke", "mend it")
    arrived = Close.from_message(close.to_message("t1"))
    assert arrived == close
    error = arrived.to_error()
    assert (type(error), error.retryable, error.remedy) == (error_type, retryable, "mend it")
    assert str(error).endswith("it broke; to fix: mend it")


@pytest.mark.parametrize(
    "detail",
    ["backend open failed: tunnel_target_scope_denied", "tunnel kind udp is not configured"],
)
def test_a_base_sidecars_refusals_are_denials(detail):
    close = Close.from_message(pb.TunnelClose(reason=Reason.ERROR, detail=detail))
    assert isinstance(close.to_error(), errors.DeniedError)


@pytest.mark.parametrize("kind", closes.CloseKind)
def test_every_kind_crosses_the_wire_with_its_bare_cause(kind):
    close = Close(kind, "it broke", "mend it")
    assert Close.from_message(close.to_message("t1")) == close


def test_an_unknown_reason_is_not_a_clean_end():
    close = Close.from_message(pb.TunnelClose(reason=99))
    assert not close.is_normal
    assert str(close.to_error()) == "ERROR"


def test_a_detail_is_bounded_both_ways():
    assert len(closes.error("x" * 9999).to_message("t").detail) == MAX_DETAIL_CHARS
    assert len(Close.from_message(pb.TunnelClose(detail="x" * 9999)).cause) == MAX_DETAIL_CHARS
