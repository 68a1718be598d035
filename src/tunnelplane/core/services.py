"""Asking a gateway which services and hints this caller may use."""

from typing import Final

import trio

from tunnelplane.core.connection import Connection
from tunnelplane.wire import closes
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.errors import TunnelplaneError, UnavailableError
from tunnelplane.wire.features import Feature

ANSWER_SECONDS: Final = 10.0


class _Question:
    """One question's claim on a session."""

    def __init__(self) -> None:
        self.response = pb.ListServicesResponse()
        self.answered = trio.Event()

    def on_message(self, message: pb.DownstreamMessage) -> None:
        if message.HasField("list_services_response"):
            self.response = message.list_services_response
            self.answered.set()

    def on_session_end(self, close: closes.Close) -> None:
        self.response.refusal.CopyFrom(closes.unavailable(close.cause, close.remedy).to_message(""))
        self.answered.set()


async def list_services(
    connection: Connection, service: str = "", authorization: pb.AuthorizationContext | None = None
) -> pb.ListServicesResponse:
    """What this caller's rules allow of one bare `sv::NAME`, or of all services, by name.

    Each entry of a service's catalog has at most one hint. Raises a TunnelplaneError.
    """
    session = await connection.get_session()
    if Feature.CATALOG not in session.features:
        raise TunnelplaneError("this gateway cannot list services", "upgrade the gateway")
    id, question = session.new_id(), _Question()
    request = pb.ListServicesRequest(request_id=id, service=service, authorization=authorization)
    session.claim(id, question)
    try:
        session.send(pb.UpstreamMessage(list_services_request=request))
        with trio.move_on_after(ANSWER_SECONDS):
            await question.answered.wait()
    finally:
        session.release(id)
    if not question.answered.is_set():
        cause = f"no list of services within {ANSWER_SECONDS:g} s"
        raise UnavailableError(cause, "check the gateway's log")
    if question.response.HasField("refusal"):
        raise closes.Close.from_message(question.response.refusal).to_error()
    return question.response
