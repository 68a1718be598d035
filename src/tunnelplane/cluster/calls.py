"""Typed calls from one gateway to another, through the broker."""

import itertools
import math
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Any, Final, Generic, NoReturn, TypeVar

import msgpack
import msgspec
import trio

from tunnelplane.cluster.brokers import Broker
from tunnelplane.cluster.envelopes import Answer, Note, Question
from tunnelplane.cluster.registries import Registry
from tunnelplane.cluster.router import EnvelopeRouter
from tunnelplane.logs import get_logger

log = get_logger(__name__)

ANSWER_SECONDS: Final = 2.0

_A = TypeVar("_A", bound=tuple[object, ...])
_R = TypeVar("_R")


@dataclass(frozen=True)
class Call(Generic[_A, _R]):
    """A question that gateways may ask each other: its name on the wire, and its types."""

    name: str
    arguments: type[_A]
    result: type[_R]


class Calls:
    """This gateway's end of all calls: those that it serves, and those that it waits on."""

    def __init__(
        self, gateway_id: str, broker: Broker, registry: Registry, router: EnvelopeRouter
    ) -> None:
        self._gateway_id = gateway_id
        self._broker = broker
        self._registry = registry
        self._served: dict[str, tuple[type[Any], Callable[[Any], Awaitable[Any]]]] = {}
        self._numbers = itertools.count()
        self._waiting: dict[int, trio.MemorySendChannel[bytes]] = {}
        self._asked, self._questions = trio.open_memory_channel[tuple[str, Question]](math.inf)
        router.on(Question, self._take_question)
        router.on(Answer, self._take_answer)

    def serve(self, call: Call[_A, _R], handler: Callable[[_A], Awaitable[_R]]) -> None:
        self._served[call.name] = call.arguments, handler

    async def ask(self, gateway_id: str, call: Call[_A, _R], arguments: _A) -> _R:
        """Another gateway may never answer, so set a deadline."""
        if gateway_id == self._gateway_id:
            result: _R = await self._served[call.name][1](arguments)
            return result
        number = next(self._numbers)
        self._waiting[number], answers = trio.open_memory_channel[bytes](1)
        try:
            self._broker.publish(gateway_id, Note(Question(number, call.name, _pack(arguments))))
            return msgspec.convert(msgpack.unpackb(await answers.receive()), call.result)
        finally:
            self._waiting.pop(number, None)

    async def ask_all(self, call: Call[_A, _R], arguments: _A) -> tuple[dict[str, _R], list[str]]:
        """Each gateway's result, this one's first, and the gateways that did not answer in time."""
        return await self.gather(lambda gateway_id: self.ask(gateway_id, call, arguments))

    def tell_others(self, call: Call[_A, _R], arguments: _A) -> None:
        """Ask them, and wait for no answer."""
        question = Note(Question(next(self._numbers), call.name, _pack(arguments)))
        for gateway_id in self._registry.other_gateways():
            self._broker.publish(gateway_id, question)

    async def gather(
        self, ask_one: Callable[[str], Awaitable[_R]]
    ) -> tuple[dict[str, _R], list[str]]:
        """`ask_all`, where what is asked depends on the gateway."""
        results: dict[str, _R] = {}

        async def ask(gateway_id: str) -> None:
            results[gateway_id] = await ask_one(gateway_id)

        await ask(self._gateway_id)
        others = self._registry.other_gateways()
        if others and self._broker.problem is None:
            with trio.move_on_after(ANSWER_SECONDS):
                async with trio.open_nursery() as nursery:
                    for gateway_id in others:
                        nursery.start_soon(ask, gateway_id)
        return results, sorted(others - results.keys())

    async def run(self) -> NoReturn:
        """Answer other gateways, each question in a task of its own."""
        async with trio.open_nursery() as nursery:
            while True:
                nursery.start_soon(self._answer, *await self._questions.receive())

    def _take_question(self, sender: str, question: Question) -> None:
        if question.name in self._served:
            self._asked.send_nowait((sender, question))

    def _take_answer(self, sender: str, answer: Answer) -> None:
        if waiting := self._waiting.pop(answer.number, None):
            waiting.send_nowait(answer.result)

    async def _answer(self, sender: str, question: Question) -> None:
        arguments_type, handler = self._served[question.name]
        try:
            arguments = msgspec.convert(msgpack.unpackb(question.arguments), arguments_type)
            result = _pack(await handler(arguments))
        except Exception:
            log.exception("cannot answer another gateway", question=question.name)
        else:
            self._broker.publish(sender, Note(Answer(question.number, result)))


def _pack(value: object) -> bytes:
    packed: bytes = msgpack.packb(msgspec.to_builtins(value))
    return packed
