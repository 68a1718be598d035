"""Unary gRPC calls from Trio, made by grpclib behind the asyncio bridge."""

import asyncio
import ssl
from collections.abc import Sequence
from typing import Any, Final, TypeVar

import trio
from google.protobuf.message import DecodeError, Message
from grpclib.client import Channel, Stream
from grpclib.config import Configuration
from grpclib.const import Cardinality, Status
from grpclib.exceptions import GRPCError

from tunnelplane.config.addresses import Address
from tunnelplane.middleware.errors import StageError
from tunnelplane.middleware.external.messages import MAX_MESSAGE_BYTES
from tunnelplane.net.asyncio_bridge import run_asyncio
from tunnelplane.net.sockets import describe
from tunnelplane.wire.limits import KIB

_PATH: Final = "/openshell.middleware.v1.SupervisorMiddleware/"
# Bounds what an answer can make us hold before we have seen its length.
_STREAM_WINDOW: Final = 512 * KIB
# A connection on which calls have only timed out for this long may be dead, and is replaced.
_SILENCE_SECONDS: Final = 10.0

_M = TypeVar("_M", bound=Message)


class _GrpcChannel(Channel):
    def abort(self) -> None:
        """`close` alone would wait for a peer that may be gone, past the end of our loop."""
        if self._connected and self._protocol:
            self._protocol.connection._transport.abort()
        self.close()


class ServiceClient:
    """A gRPC client of one middleware service.

    It connects at the first call, and again at the next one after a loss.
    """

    def __init__(self, address: Address, tls: ssl.SSLContext | None) -> None:
        self._address, self._tls = address, tls
        self._channel: _GrpcChannel | None = None
        self._silent_since: float | None = None
        self._loop: asyncio.AbstractEventLoop

    async def run(self, task_status: trio.TaskStatus[None]) -> None:
        """Calls work until this is cancelled."""
        ready = trio.Event()

        async def hold() -> None:
            self._loop = asyncio.get_running_loop()
            config = Configuration(http2_stream_window_size=_STREAM_WINDOW)
            self._channel = channel = _GrpcChannel(*self._address, ssl=self._tls, config=config)
            ready.set()
            try:
                await asyncio.Future()
            finally:
                self._channel = None
                channel.abort()
                await asyncio.sleep(0)  # The socket closes in the loop's next round.

        async with trio.open_nursery() as nursery:
            nursery.start_soon(run_asyncio, hold)
            await ready.wait()
            task_status.started()

    async def call(
        self, method: str, parts: Sequence[bytes], answer: type[_M], token: str, seconds: float
    ) -> _M:
        """`parts` make up the encoded request. Raises StageError."""
        if (channel := self._channel) is None:
            raise StageError("it has been closed", "resolve_error")
        done = trio.Event()
        task = self._loop.create_task(_call(channel, method, parts, token, seconds))
        task.add_done_callback(lambda _: done.set())
        self._loop.call_soon_threadsafe(int)  # Wakes the loop.
        try:
            await done.wait()
        finally:
            if not task.done() and self._channel:
                self._loop.call_soon_threadsafe(task.cancel)
                self._note_silence(channel)
        outcome = StageError("it has been closed") if task.cancelled() else task.result()
        if isinstance(outcome, StageError):
            if outcome.kind == "timeout":
                self._note_silence(channel)
            raise StageError(outcome.cause, outcome.kind)
        self._silent_since = None
        try:
            return answer.FromString(outcome)
        except DecodeError:
            raise StageError("the service's answer is malformed") from None

    def _note_silence(self, channel: _GrpcChannel) -> None:
        now = trio.current_time()
        if self._silent_since is None:
            self._silent_since = now
        elif now - self._silent_since > _SILENCE_SECONDS and self._channel:
            self._silent_since = None
            self._loop.call_soon_threadsafe(channel.abort)


async def _call(
    channel: Channel, method: str, parts: Sequence[bytes], token: str, seconds: float
) -> bytes | StageError:
    """Of an error only the kind is kept, since its text may be the service's."""
    metadata = {"authorization": f"Bearer {token}"} if token else {}
    try:
        async with channel.request(
            _PATH + method,
            Cardinality.UNARY_UNARY,
            bytes,
            bytes,
            timeout=seconds,
            metadata=metadata,
        ) as stream:
            return await _exchange(stream, parts)
    except StageError as error:
        return StageError(error.cause)
    except GRPCError as error:
        late = error.status is Status.DEADLINE_EXCEEDED
        cause = f"the service answered {error.status.name}"
        return StageError(cause, "timeout" if late else "invoke_error")
    except TimeoutError:
        return StageError(f"it did not answer within {seconds:g} s", "timeout")
    except ssl.SSLCertVerificationError:
        return StageError("the service's certificate is not trusted, or is for another name")
    except ssl.SSLError:
        return StageError("TLS with the service failed")
    except OSError as error:
        return StageError(f"cannot connect to the service: {describe(error)}")
    except Exception:  # grpclib meets a malformed answer with errors of any type.
        return StageError("the connection to the service broke, or it does not speak gRPC")


async def _exchange(call: Stream[Any, Any], parts: Sequence[bytes]) -> bytes:
    """We frame the messages: grpclib would copy a request twice, and take any answer's size."""
    await call.send_request()
    stream = call._stream
    with call._wrapper:
        pieces = [b"\0" + sum(map(len, parts)).to_bytes(4) + parts[0], *parts[1:]]
        for number, piece in enumerate(pieces, 1):
            await stream.send_data(piece, end_stream=number == len(pieces))
    call._send_message_done = True
    await call.recv_initial_metadata()
    with call._wrapper:
        prefix = await stream.recv_data(5)
        size = int.from_bytes(prefix[1:])
        if size > MAX_MESSAGE_BYTES:
            raise StageError(f"the service's answer exceeds {MAX_MESSAGE_BYTES} bytes")
        answer = await stream.recv_data(size)
    await call.recv_trailing_metadata()
    if prefix[:1] != b"\0" or len(answer) != size:
        raise StageError("the service's answer is missing, cut or compressed")
    return answer
