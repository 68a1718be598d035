"""A loopback proxy that can delay, freeze or cut the links that pass through it."""

import contextlib
import math
import socket
import threading
import time
from concurrent.futures import Future

import trio

from testbed.processes import LOOPBACK, PATIENCE
from testbed.sockets import MIB, set_reset_on_close

MAX_IN_FLIGHT = 64 * MIB  # For each direction: four times the largest tunnel window.


class _Link:
    def __init__(self):
        self.scope = trio.CancelScope()
        self.lost = False
        self.deaf = False


class Relay:
    """Passes connections on to `target_port`, from a thread of its own. A context manager.

    `round_trip` seconds are added, half in each direction. TCP ends at the relay, so the delay
    holds back only what waits for the far end, such as a tunnel's credit. Like a NAT, it cuts a
    link that has been silent for `idle_limit` seconds.
    """

    def __init__(self, target_port, round_trip=0.0, *, idle_limit=math.inf, at=(LOOPBACK, 0)):
        self.target_port = target_port
        self._delay = round_trip / 2
        self._idle_limit = idle_limit
        self._listener = socket.create_server(at, backlog=1024)
        self.port = self._listener.getsockname()[1]
        self.address = f"{at[0]}:{self.port}"
        self.arrivals = []  # When each link came, on time.monotonic's clock.
        self.idle_cuts = 0
        self.most_held = 0  # Bytes, in one direction of one link.
        self._links = set()
        self._flowing = trio.Event()
        self._flowing.set()

    def __enter__(self):
        started = Future()
        self._thread = threading.Thread(target=trio.run, args=(self._serve, started), daemon=True)
        self._thread.start()
        self._token, self._lifetime = started.result()
        return self

    def __exit__(self, *exc_info):
        self._call(self._lifetime.cancel)
        self._thread.join()

    def freeze(self):
        """Hold back all bytes, on new links too, while the connections stay open."""
        if self._flowing.is_set():
            self._flowing = trio.Event()

    def thaw(self):
        self._call(self._flowing.set)

    def lose(self):
        """Pass nothing more on the present links, not even their ends. New links work."""
        self._call(lambda: [setattr(link, "lost", True) for link in self._links])

    def deafen(self):
        """Pass nothing more to the clients of the present links. What they send still arrives."""
        self._call(lambda: [setattr(link, "deaf", True) for link in self._links])

    def cut(self):
        """Reset both ends of every present link, and return how many. New links work."""
        return len(self._call(lambda: [link.scope.cancel() for link in self._links]))

    def _call(self, function):
        # Not trio.from_thread, which refuses a test that itself runs in Trio.
        result = Future()
        self._token.run_sync_soon(lambda: result.set_result(function()))
        return result.result(PATIENCE)

    async def _serve(self, started):
        listener = trio.SocketListener(trio.socket.from_stdlib_socket(self._listener))
        with trio.CancelScope() as lifetime:
            started.set_result((trio.lowlevel.current_trio_token(), lifetime))
            await trio.serve_listeners(self._carry, [listener])

    async def _carry(self, near):
        self.arrivals.append(time.monotonic())
        link, ends, finished = _Link(), [near], False
        self._links.add(link)
        try:
            with link.scope:
                self._note_activity(link)
                try:
                    far = await trio.open_tcp_stream(LOOPBACK, self.target_port)
                    ends.append(far)
                    async with trio.open_nursery() as nursery:
                        nursery.start_soon(self._copy, link, near, far)
                        nursery.start_soon(self._copy, link, far, near, True)
                    finished = True
                except* (OSError, trio.BrokenResourceError):
                    pass
                if link.lost:
                    await trio.sleep_forever()
            self.idle_cuts += trio.current_time() >= link.scope.deadline
        finally:
            self._links.remove(link)
            for end in ends:
                if not finished:
                    with contextlib.suppress(OSError):
                        set_reset_on_close(end.socket)
                end.socket.close()

    def _note_activity(self, link):
        link.scope.deadline = trio.current_time() + self._idle_limit

    async def _copy(self, link, source, sink, to_client=False):
        enqueue, queued = trio.open_memory_channel(math.inf)
        in_flight = 0
        room = trio.lowlevel.ParkingLot()

        async def deliver():
            nonlocal in_flight
            async for due, data in queued:
                await trio.sleep_until(due)
                await self._flowing.wait()
                if link.lost or (link.deaf and to_client):
                    await trio.sleep_forever()
                await (sink.send_all(data) if data else sink.send_eof())
                in_flight -= len(data)
                room.unpark()

        async with trio.open_nursery() as nursery, enqueue:
            nursery.start_soon(deliver)
            data = None
            while data != b"":
                while in_flight >= MAX_IN_FLIGHT:
                    await room.park()
                data = await source.receive_some(MIB)
                self._note_activity(link)
                in_flight += len(data)
                self.most_held = max(self.most_held, in_flight)
                enqueue.send_nowait((trio.current_time() + self._delay, data))
