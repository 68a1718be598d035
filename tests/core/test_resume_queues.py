import trio

from tunnelplane.core.resume_queues import ResumeQueues
from tunnelplane.core.timers import Timers

INSTANCE = "sv::pg::1"


class Suspended:
    """A tunnel whose resumes are put off until its service is among `alive`."""

    def __init__(self, queues, alive):
        self.asked, self.resumed = 0, False
        self._queues, self._alive = queues, alive
        queues.put_off(INSTANCE, self)

    def ask(self):
        self.asked += 1
        if self._alive:
            self.resumed = True
            self._queues.remove(INSTANCE, self, answered=True)
        else:
            self._queues.put_off(INSTANCE, self)


async def test_ten_thousand_tunnels_ask_as_one_for_a_dead_service_and_all_resume(
    autojump_clock, nursery
):
    timers, alive = Timers(), []
    nursery.start_soon(timers.run)
    queues = ResumeQueues(timers)
    ended, *tunnels = [Suspended(queues, alive) for _ in range(10_001)]
    queues.remove(INSTANCE, ended, answered=True)
    await trio.sleep(50)
    assert 25 <= sum(tunnel.asked for tunnel in tunnels) <= 100
    alive.append(INSTANCE)
    await trio.sleep(2.1)
    assert all(tunnel.resumed for tunnel in tunnels)
    assert not ended.asked
