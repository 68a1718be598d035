"""Handing a gateway each new token, so that the session and its tunnels outlast the old one."""

import math
from collections.abc import Callable
from typing import Final

import trio

from tunnelplane.config.errors import ConfigError
from tunnelplane.core.connection_settings import Settings
from tunnelplane.core.ended_key import EndedKey
from tunnelplane.core.session import Session
from tunnelplane.logs import get_logger
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.errors import TunnelplaneError
from tunnelplane.wire.logins import TOKEN_CREDENTIAL

log = get_logger(__name__)

TOKEN_CHECK_SECONDS: Final = 1
# A refusal may pass: the gateway may not have had the issuer's newest key.
RESEND_SECONDS: Final = 15


async def renew_tokens(
    session: Session, sent: str, settings: Callable[[], Settings], ended_key: EndedKey
) -> None:
    """Run until the session ends. `sent` is the token of its login."""
    sent_at, reported = trio.current_time(), ""
    while True:
        with trio.move_on_after(TOKEN_CHECK_SECONDS):
            await session.ended.wait()
            return
        try:
            now = await trio.to_thread.run_sync(settings().credentials, abandon_on_cancel=True)
        except ConfigError:
            continue  # The file may be half written.
        if (refusal := session.token_refusal) and reported != sent:
            reported = sent
            log.warning("keeping the old token", cause=refusal)
        token = now.get(TOKEN_CREDENTIAL)
        is_due = token != sent or (refusal and trio.current_time() - sent_at >= RESEND_SECONDS)
        if token and is_due and not session.ended.is_set():
            sent, sent_at, session.token_refusal = token, trio.current_time(), ""
            ended_key.on_sent(now)
            session.send(pb.UpstreamMessage(token_renewal=pb.TokenRenewal(token=token.encode())))


class Refresher:
    """The runner of `Settings.refresh`, which pauses after a failure."""

    def __init__(self) -> None:
        self._not_before = -math.inf
        self._reported = ""
        self._turn = trio.Lock()

    async def refresh(self, settings: Settings) -> None:
        if settings.refresh is None:
            return
        async with self._turn:
            if trio.current_time() < self._not_before:
                return
            try:
                # It is never abandoned: a refresh token may work once, so the next must be saved.
                await trio.to_thread.run_sync(settings.refresh)
                self._reported = ""
            except (ConfigError, TunnelplaneError) as error:
                self._not_before = trio.current_time() + RESEND_SECONDS
                if error.cause != self._reported:
                    self._reported = error.cause
                    log.warning("cannot refresh the token", cause=error.cause, remedy=error.remedy)

    async def run(self, settings: Settings) -> None:
        while settings.refresh is not None:
            await trio.sleep(TOKEN_CHECK_SECONDS)
            await self.refresh(settings)
