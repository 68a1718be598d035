"""Asking inside its stream whether a client is there. An HTTP/2 front answers pings itself."""

from typing import Final

import trio

from tunnelplane.core.pump import Stream
from tunnelplane.gateway.links import EXTENDED_KEEPALIVE
from tunnelplane.wire import tunnelplane_pb2 as pb

_QUESTION: Final = pb.DownstreamMessage(heartbeat=pb.Heartbeat()).SerializeToString()
_ANSWER: Final = pb.DownstreamMessage(heartbeat=pb.Heartbeat(answer=True)).SerializeToString()


class Heartbeat:
    """The heartbeat of one session. Anything that arrives on its stream is as good as an answer."""

    def __init__(self, stream: Stream) -> None:
        self._stream = stream
        self._asked_at: float | None = None
        self._waiters = trio.lowlevel.ParkingLot()

    def take(self, message: pb.Heartbeat) -> None:
        if message.answer:
            self.wake()
        else:
            self._stream.send(_ANSWER)

    def wake(self) -> None:
        self._waiters.unpark_all()

    def is_overdue(self, now: float) -> bool:
        """Call it once a second. It asks a client that has been silent."""
        interval, timeout = EXTENDED_KEEPALIVE
        if self._stream.silence() < interval:
            self._asked_at = None
        elif self._asked_at is None:
            self._asked_at = now
            self._stream.send(_QUESTION)
        return self._asked_at is not None and now - self._asked_at >= timeout

    async def is_answered(self, seconds: float) -> bool:
        """Ask now. It returns early at an answer or at `wake`."""
        self._stream.send(_QUESTION)
        with trio.move_on_after(seconds):
            await self._waiters.park()
            return True
        return self._stream.silence() < seconds
