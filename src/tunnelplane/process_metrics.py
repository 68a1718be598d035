"""The metrics that every command has: its loop's lag, and the log lines that it has lost."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Final, NoReturn

import trio

from tunnelplane import logs
from tunnelplane.histogram import Histogram

if TYPE_CHECKING:
    from prometheus_client import Metric

SAMPLE_SECONDS: Final = 0.25

_lag: Final = Histogram((0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1, 2.5, 10))


async def sample_loop_lag() -> NoReturn:
    while True:
        due = trio.current_time() + SAMPLE_SECONDS
        await trio.sleep_until(due)
        _lag.observe(trio.current_time() - due)


def collect_process_metrics() -> Iterator["Metric"]:
    # A process that serves no metrics is spared this import.
    from prometheus_client.core import CounterMetricFamily

    yield _lag.collect("tunnelplane_loop_lag_seconds", "How late a timer of Trio's has fired.")
    meaning = "Log lines that stderr did not take."
    yield CounterMetricFamily("tunnelplane_dropped_log_lines", meaning, logs.dropped_lines())
