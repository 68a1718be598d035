import trio
import trio.testing

from tunnelplane.process_metrics import SAMPLE_SECONDS, collect_process_metrics, sample_loop_lag


def total_lag():
    samples = (sample for family in collect_process_metrics() for sample in family.samples)
    return next(each.value for each in samples if each.name == "tunnelplane_loop_lag_seconds_sum")


async def test_a_stall_shows_as_lag(mock_clock, nursery):
    before = total_lag()
    nursery.start_soon(sample_loop_lag)
    await trio.testing.wait_all_tasks_blocked()
    mock_clock.jump(SAMPLE_SECONDS + 3)
    await trio.testing.wait_all_tasks_blocked()
    assert round(total_lag() - before, 3) == 3
