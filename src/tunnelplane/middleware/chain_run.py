"""One request's way through its chain."""

import math
import time
from collections.abc import Callable
from functools import partial
from typing import Final, NamedTuple

import trio
from msgspec.structs import replace

from tunnelplane.middleware import denials, mutations
from tunnelplane.middleware.api import Exchange
from tunnelplane.middleware.bodies import NO_VIEW, Capture, RequestCapture, ResponseCapture, View
from tunnelplane.middleware.codings import offering_readable
from tunnelplane.middleware.denials import DenialResponse
from tunnelplane.middleware.effects import Effect
from tunnelplane.middleware.errors import BodyOverflow, BudgetSpent, StageError
from tunnelplane.middleware.following import Follower
from tunnelplane.middleware.metadata import Metadata
from tunnelplane.middleware.reports import SharedState
from tunnelplane.middleware.rewrites import Destination
from tunnelplane.middleware.stages import CHAIN_SECONDS, Chain, Stage
from tunnelplane.wire.http.headers import Fields, Headers, content_length, field_value
from tunnelplane.wire.http.messages import Body, RequestHead, ResponseHead, has_body

# Ended requests whose last stages still run. Past it, only the stages that never wait do.
MAX_OBSERVING: Final = 4096


class Place(NamedTuple):
    """Where a request is going."""

    target: str
    scheme: str
    host: str
    port: int
    # Only a terminator dials, so only there can a rewrite change the scheme or the host.
    dials: bool


class Verdict(NamedTuple):
    """The request to send on, unless it is denied."""

    head: RequestHead
    body: Body
    route: Destination | None = None
    denied: DenialResponse | None = None


class ChainRun:
    """One request's run through the stages of its chain.

    Call `inspect`, then the `note_` methods as the response is sent, and always `finish`.
    """

    def __init__(
        self,
        shared: SharedState,
        nursery: trio.Nursery,
        chain: Chain,
        place: Place,
        id: str,
        caller: str,
        head: RequestHead,
        on_end: Callable[[], None],
    ) -> None:
        self.chain = chain
        self._shared, self._nursery, self._on_end = shared, nursery, on_end
        self._place, self._head, self._fields = place, head, head.fields
        self._exchange = Exchange(
            id=id,
            caller=caller,
            target=place.target,
            scheme=place.scheme,
            host=place.host,
            port=place.port,
            method=head.method,
            path=head.target.path,
            query=head.target.query[1:],
            headers=Headers(head.fields),
        )
        self._started = time.perf_counter()
        self._metadata = Metadata()
        self._hop: set[bytes] = set()
        self._route: Destination | None = None
        self._denial: DenialResponse | None = None
        self._request_body: RequestCapture | None = None
        self._response: ResponseHead | None = None
        self._response_body: ResponseCapture | None = None
        self._followers: dict[Stage, Follower] = {}
        self._response_length: int | None = None
        self._response_bytes = 0
        self._response_ended = False

    async def inspect(self, body: Body, received: Fields | None = None) -> Verdict:
        """`received` are the fields with the hop-by-hop ones, if known. Raises ProxyError."""
        upgrade = self._read_hop(received) if received else ""
        readers, shared = self.chain.request_readers, self._shared
        if readers:
            self._request_body = RequestCapture(shared.budget, readers, body, self._fields, upgrade)
        elif body:
            shared.counts.bypasses[self._place.target, "no_capture_config"] += 1
        deadline = trio.current_time() + CHAIN_SECONDS
        heavy = next((s for s in readers if s.external or (body and s.body == "whole")), None)
        if heavy is None:
            await self._run_request_stages(deadline)
        elif await shared.admission.enter(deadline):
            try:
                await self._run_request_stages(deadline)
            finally:
                shared.admission.leave()
        else:
            shared.not_admitted(heavy, self._exchange)
            self._denial = denials.busy(heavy.name)
        if self.chain.response_readers and not self._denial:
            self._check_room_for_response()
        if self._denial:
            self._release_request()
            return Verdict(self._head, b"", denied=self._denial)
        return self._onward(body)

    def note_head(self, head: ResponseHead) -> None:
        self._response = head
        length = content_length(head.fields) if has_body(self._head.method, head.status) else 0
        self._response_length, self._response_ended = length, length == 0
        if readers := self.chain.response_copiers:
            self._response_body = ResponseCapture(self._shared.budget, readers, length)
            self._response_body.start(readers, head.fields)
        for stage in self.chain.followers:
            known = replace(
                self._exchange, status=head.status, response_headers=Headers(head.fields)
            )
            show = partial(_show_piece, stage, known)
            self._followers[stage] = Follower(
                self._shared.budget, self._nursery, stage, head.fields, show
            )

    def note_data(self, data: bytes, last: bool = False) -> None:
        self._response_bytes += len(data)
        # A caller who has the whole length may leave before the end is seen here.
        self._response_ended = last = last or self._response_bytes == self._response_length
        if self._response_body:
            self._response_body.add(data, last)
        for follower in self._followers.values():
            follower.add(data)

    def finish(self, error: str) -> None:
        """`error` is the kind of the ProxyError that ended the request, if one did."""
        self._release_request()
        stages = (self.chain.on_response if self._response else []) + self.chain.terminal
        if not stages:
            self._on_end()
            return
        response, size = self._response, self._response_bytes
        if denial := self._denial:
            response, size, error = denial.head, len(denial.body), denial.error
        self._exchange = replace(
            self._exchange,
            status=response.status if response else 0,
            response_headers=Headers(response.fields if response else []),
            response_bytes=size,
            seconds=time.perf_counter() - self._started,
            error=error or ("" if self._response_ended else "CANCELLED"),
        )
        self._shared.observing += 1
        seconds = CHAIN_SECONDS if self._shared.observing <= MAX_OBSERVING else 0
        self._nursery.start_soon(self._observe, stages, trio.current_time() + seconds)

    def _check_room_for_response(self) -> None:
        """Once the backend has answered it is too late for a 503."""
        strict = next((s for s in self.chain.response_readers if s.entry.fails_closed), None)
        if strict and not self._shared.budget.has_room_for_responses:
            self._denial = denials.failed(strict.name, error := BudgetSpent())
            self._shared.failed(strict, self._exchange, error, denies=True)

    def _read_hop(self, received: Fields) -> str:
        """Returns the reason not to capture a prefix, if the request asks for an upgrade."""
        for name, value in received:
            if name.lower() == b"connection":
                self._hop.update(token.strip() for token in value.lower().split(b","))
        if field_value(received, b"upgrade") is not None:
            return "upgrade_header"
        return "connection_upgrade" if b"upgrade" in self._hop else ""

    async def _run_request_stages(self, deadline: float) -> None:
        for stage in self.chain.on_request:
            await self._run(stage, self._request_body, self._fields, deadline)
            if self._denial:
                return

    async def _observe(self, stages: list[Stage], deadline: float) -> None:
        try:
            fields = self._response.fields if self._response else []
            for stage in stages:
                await self._run(stage, self._response_body, fields, deadline)
        finally:
            if self._response_body:
                self._response_body.release()
            for follower in self._followers.values():
                follower.release()
            self._shared.observing -= 1
            self._on_end()

    async def _run(
        self, stage: Stage, capture: Capture | None, fields: Fields, deadline: float
    ) -> None:
        shared, exchange, view = self._shared, self._exchange, NO_VIEW
        decides = stage.slot == "on_request"
        started = 0.0
        try:
            if stage.body != "none" and (capture or self._followers):
                view = await self._view(stage, capture, fields, deadline)
                exchange = replace(exchange, **view._asdict())
            started = time.perf_counter()
            if stage.inline:
                effect = await stage.evaluate(exchange)
            else:
                effect = await _evaluate_in_time(stage, exchange, deadline)
            if effect.transforms:
                self._transform(stage, view, effect)
        except StageError as error:
            self._metadata.note_error(stage.name, error.kind)
            denies = decides and (stage.entry.fails_closed or isinstance(error, BodyOverflow))
            if denies:
                self._denial = denials.failed(stage.name, error)
            shared.failed(stage, exchange, error, denies)
        else:
            if effect.metadata:
                rejected = [*effect.rejected, *self._metadata.add(effect.metadata)]
                effect = effect._replace(rejected=rejected)
            if decides:
                self._denial = effect.denial
            shared.answered(stage, exchange, effect, decides and effect.denial is not None)
        shared.counts.durations[stage.name].observe(started and time.perf_counter() - started)
        if self._metadata.pairs is not exchange.metadata:
            self._exchange = replace(self._exchange, metadata=self._metadata.pairs)

    async def _view(
        self, stage: Stage, capture: Capture | None, fields: Fields, deadline: float
    ) -> View:
        with trio.move_on_at(deadline):
            if follower := self._followers.get(stage):
                view = await follower.view(self._response_ended)
                if follower.error:
                    # A `stream` stage still gets its last call, to drop what it has kept.
                    self._metadata.note_error(stage.name, follower.error.kind)
                    self._shared.failed(stage, self._exchange, follower.error, denies=False)
            else:
                view = await capture.view(stage, fields) if capture else NO_VIEW
            if view.bypass:
                self._shared.counts.bypasses[self._place.target, view.bypass] += 1
            return view
        raise StageError(f"the body did not arrive within {CHAIN_SECONDS:g} s", "timeout")

    def _transform(self, stage: Stage, view: View, effect: Effect) -> None:
        """Apply an effect whole or not at all. Raises StageError."""
        fields, body, capture = self._fields, effect.body, self._request_body
        route = effect.route
        if route and (route.scheme or route.authority) and not self._place.dials:
            raise StageError("only a terminator can rewrite the scheme or the host")
        if body is not None:
            if capture is None:
                raise StageError("it replaced a body that it had not read whole")
            capture.check_replacement(stage, view, body)
            fields = mutations.for_new_body(fields, len(body))
        fields = mutations.apply(fields, effect.operations, self._hop)
        if capture and body is not None:
            capture.replace(body)
        self._fields = fields
        self._route = route or self._route
        self._exchange = replace(self._exchange, headers=Headers(self._fields))

    def _onward(self, body: Body) -> Verdict:
        fields = offering_readable(self._fields) if self.chain.response_readers else self._fields
        if capture := self._request_body:
            body = capture.onward()
            if capture.length and content_length(fields) is None:
                fields = [*fields, (b"Content-Length", b"%d" % capture.length)]
        head = RequestHead(self._head.method, self._head.target, fields)
        return Verdict(self._route.apply(head) if self._route else head, body, self._route)

    def _release_request(self) -> None:
        if self._request_body:
            self._request_body.release()


async def _show_piece(stage: Stage, exchange: Exchange, piece: bytes) -> None:
    await _evaluate_in_time(stage, replace(exchange, body=piece, more=True), math.inf)


async def _evaluate_in_time(stage: Stage, exchange: Exchange, deadline: float) -> Effect:
    own_deadline = trio.current_time() + stage.timeout
    with trio.move_on_at(min(deadline, own_deadline)):
        return await stage.evaluate(exchange)
    if deadline < own_deadline:
        raise StageError("the chain ran out of time", "timeout")
    raise StageError(f"it did not answer within {stage.timeout:g} s", "timeout")
