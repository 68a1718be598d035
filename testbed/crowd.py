"""Many real clients in one process."""

import contextlib
import functools

import trio

import tunnelplane
from testbed.processes import python_process, raise_descriptor_limit

DIALS_AT_ONCE = 20


async def _hold_sessions(address, ca, key, count):
    async def hold(task_status):
        async with tunnelplane.connect(address, api_key=key, ca=ca):
            task_status.started()
            await trio.sleep_forever()

    async with trio.open_nursery() as sessions:
        for start in range(0, count, DIALS_AT_ONCE):
            async with trio.open_nursery() as dials:
                for _ in range(min(DIALS_AT_ONCE, count - start)):
                    dials.start_soon(sessions.start, hold)
            print(f"[{min(count, start + DIALS_AT_ONCE)} connected]", flush=True)


def hold_sessions(address, ca, key_file, count):
    raise_descriptor_limit(count + 100)
    with open(key_file) as file:
        trio.run(functools.partial(_hold_sessions, address, ca, file.read().strip(), count))


@contextlib.contextmanager
def idle_sessions(stack, count, gateway=None):
    """A process with `count` callers, each on its own link, which reconnect as any client does."""
    link = (gateway or stack.gateway.address, str(stack.ca), str(stack.caller_key))
    env = {"TUNNELPLANE_PUMP": "portable"}  # A native pump for each would take a thread for each.
    with python_process(hold_sessions, *link, count, env=env) as process:
        for connected in (*range(DIALS_AT_ONCE, count, DIALS_AT_ONCE), count):
            process.wait_for_text(f"[{connected} connected]")
        yield process
