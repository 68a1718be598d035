"""Runs brokers and registries in the test's own process, and records what they report."""

import trio

from testbed.processes import PATIENCE


async def eventually(condition):
    """Poll `condition`, plain or async, and return its first true result."""
    with trio.fail_after(PATIENCE):
        while True:
            result = condition()
            if result := (await result if hasattr(result, "__await__") else result):
                return result
            await trio.sleep(0.005)


def metric(collector, name, **labels):
    samples = [sample for family in collector.collect() for sample in family.samples]
    (value,) = [s.value for s in samples if s.name == name and s.labels == labels]
    return value


class Running:
    """A broker or a registry, and its listener."""

    def __init__(self, part):
        self.part = part
        self.received, self.losses, self.lost_locks, self.gone = [], [], [], []
        self._scope = trio.CancelScope()
        self._stopped = trio.Event()

    async def run(self, task_status):
        with self._scope:
            await self.part.run(self, task_status=task_status)
        self._stopped.set()

    async def start(self, nursery):
        await nursery.start(self.run)
        return self

    async def stop(self):
        self._scope.cancel()
        await self._stopped.wait()

    async def wait_until_ready(self):
        await eventually(lambda: self.part.problem is None)

    def envelope_received(self, sender, envelope):
        self.received.append((sender, envelope))

    def envelopes_lost(self, gateway_id, cause):
        self.losses.append((gateway_id, cause))

    def lock_lost(self, topic, session_id):
        self.lost_locks.append((topic, session_id))

    def gateway_gone(self, gateway_id):
        self.gone.append(gateway_id)
