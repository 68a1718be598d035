import pytest
import trio

from tunnelplane.core.connection_attempt import BASE_KEEPALIVE_SECONDS
from tunnelplane.core.keepalive import run_with_keepalive


class IdleLink:
    """A link whose peer answers pings, and sends nothing else."""

    def __init__(self):
        self.pings = [trio.current_time()]

    async def run(self):
        await trio.sleep(100)

    def ping(self):
        self.pings.append(trio.current_time())

    def silence(self):
        return trio.current_time() - self.pings[-1]


@pytest.mark.parametrize("least, every", [(0, 7), (BASE_KEEPALIVE_SECONDS, 30)])
async def test_pings_are_put_off_for_a_gateway_that_objects_to_them(autojump_clock, least, every):
    link = IdleLink()
    await run_with_keepalive(link, interval=7, timeout=7, least_silence=lambda: least)
    assert link.pings == list(range(0, 100, every))
