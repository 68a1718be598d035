"""A chain with no network around it."""

import contextlib
import json

import trio

from tunnelplane.config.middleware import Endpoints, Entry, MiddlewareSettings
from tunnelplane.middleware import Middleware
from tunnelplane.middleware.runtime import open_middlewares
from tunnelplane.wire.http.headers import Headers
from tunnelplane.wire.http.messages import RequestHead, ResponseHead
from tunnelplane.wire.http.paths import parse_target

CALLER = "ag::prod::sandbox::1"
HOST = "api.example.com"
OK = ResponseHead(200, [])


def entry(middleware, name="one", include=("**",), exclude=(), select=None, **settings):
    endpoints = Endpoints(include=include, exclude=exclude, **select or {})
    return Entry(name=name, middleware=middleware, endpoints=endpoints, **settings)


def plugin(handle, name="one", declares=None, **settings):
    """An entry for a class with this `handle`, which takes the exchange alone."""
    members = {"handle": staticmethod(handle), "mutates": True} | (declares or {})
    found_as = f"Plugin{len(globals())}"
    globals()[found_as] = type(found_as, (Middleware,), members)
    return entry(f"{__name__}:{found_as}", name, **settings)


def fields(headers):
    pairs = headers.items() if isinstance(headers, dict) else headers
    return [(name.encode(), str(value).encode()) for name, value in pairs]


class Stream:
    """A body that arrives in pieces. With `stall`, its end never comes."""

    def __init__(self, data, stall=False):
        self.rest, self._stall = data, stall

    async def receive(self):
        await trio.lowlevel.checkpoint()
        if not self.rest and self._stall:
            await trio.sleep_forever()
        data, self.rest = self.rest[:1000], self.rest[1000:]
        return data


async def read_all(body):
    if isinstance(body, bytes):
        return body
    pieces = []
    while data := await body.receive():
        pieces.append(data)
    return b"".join(pieces)


class Sent:
    """What the backend would get, or the caller in its place."""

    def __init__(self, verdict, body):
        self.denial = json.loads(verdict.denied.body) if verdict.denied else None
        self.status = verdict.denied.head.status if verdict.denied else 200
        self.headers, self.body = Headers(verdict.head.fields), body
        self.target, self.route = str(verdict.head.target), verdict.route


class Rig:
    def __init__(self, middlewares):
        self.middlewares, self.shared = middlewares, middlewares.shared
        self.counts = self.shared.counts

    def begin(self, body=b"", headers=(), path="/v1/x", host=HOST, method="POST"):
        head = RequestHead(method, parse_target(path), fields(headers))
        return self.middlewares.begin_at_backend("api", "https", (host, 443), CALLER, head, body)

    async def send(self, body=b"", headers=(), received=None, response=(OK, b""), **options):
        chain_run = self.begin(body, headers, **options)
        try:
            verdict = await chain_run.inspect(body, received and fields(received))
            sent = Sent(verdict, await read_all(verdict.body))
            if not verdict.denied:
                chain_run.note_head(response[0])
                for data in response[1:]:
                    chain_run.note_data(data)
                chain_run.note_data(b"", last=True)
        finally:
            chain_run.finish("")
        await self.settle()
        return sent

    async def settle(self):
        """It needs no clock."""
        while self.shared.observing:
            await trio.lowlevel.checkpoint()


@contextlib.asynccontextmanager
async def open_rig(*entries, **settings):
    async with open_middlewares(entries, MiddlewareSettings(**settings)) as middlewares:
        yield (rig := Rig(middlewares))
        await rig.settle()
        shared = middlewares.shared
        assert (shared.budget.used, shared.admission.running, shared.admission.waiting) == (0, 0, 0)


async def send_through(*entries, **request):
    async with open_rig(*entries) as rig:
        return await rig.send(**request)
