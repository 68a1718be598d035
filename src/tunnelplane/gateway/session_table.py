"""A gateway's sessions, and the locks on their identities."""

import hashlib
import time
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice
from typing import Final, NamedTuple

import trio

from tunnelplane.cluster.calls import Call, Calls
from tunnelplane.cluster.registries import Registry, RegistryUnavailable, SessionRecord
from tunnelplane.cluster.registries.registry import service_of
from tunnelplane.core.shares import Shares
from tunnelplane.gateway.balancing.instances import NO_INSTANCES, Instances
from tunnelplane.gateway.policy import LoginRefused, Principal
from tunnelplane.gateway.session import Session, has_extension
from tunnelplane.gateway.session_details import SessionDetails
from tunnelplane.gateway.views import BackendHealth, ServiceView, merge_services
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.catalog import Catalog, Wanted, accept_catalog
from tunnelplane.wire.grpc import Code, Status

# A live client answers a ping within this time.
PROBE_SECONDS: Final = 3.0
_BROKER_SECONDS: Final = 2.0
_DISPLACED: Final = Status(
    Code.RESOURCE_EXHAUSTED,
    "the gateway is full, and this key holds the most sessions;"
    " to fix: raise quotas.max_connections",
)
# Of a key's newest sessions, this many are compared to find the least busy.
_CANDIDATES: Final = 64
_TAKEN_OVER: Final = "another session has taken this identity over"
_NEW_KEY: Final = "this process has logged in with a new key"
_MIN_SECRET_BYTES: Final = 16
# For this long after a service's session has failed or been sent away, it is expected back.
RETURN_SECONDS: Final = 5.0
# Of different catalogs, for one scrape or status. The services with most are left out.
MAX_BACKENDS_COUNTED: Final = 10_000


class _SessionId(NamedTuple):
    session_id: str


_PROBE: Final = Call("probe", _SessionId, bool)


class SessionTable:
    """The sessions of one gateway, by id and by service, kept in step with the registry."""

    def __init__(
        self,
        gateway_id: str,
        registry: Registry,
        calls: Calls,
        on_catalog_gone: Callable[[str], None],
    ) -> None:
        self._on_catalog_gone = on_catalog_gone
        self._gateway_id = gateway_id
        self._registry = registry
        self._calls = calls
        self._by_id: dict[str, Session] = {}
        # The instances that a bare `sv::NAME` may resolve to, by topic and by service.
        self._listed: dict[str, Session] = {}
        self._by_service: dict[str, Instances] = {}
        self._by_key = Shares[Session]()
        # Identities whose claim is under way.
        self._claiming: set[str] = set()
        self.find = self._by_id.get
        calls.serve(_PROBE, self._probe)

    def __len__(self) -> int:
        return len(self._by_id)

    def __iter__(self) -> Iterator[Session]:
        """Sessions may end while this is read."""
        return iter(list(self._by_id.values()))

    def instances_of(self, service: str) -> Instances:
        return self._by_service.get(service, NO_INSTANCES)

    def backend_for(self, instance: str, wanted: Wanted) -> str:
        """The name in a local instance's catalog, or the empty text."""
        if instance not in self._listed:
            return ""
        healthy, unhealthy, _ = self._by_service[service_of(instance)].offers(wanted)
        offer = healthy.get(instance) or unhealthy.get(instance)
        return offer.backend.backend if offer and offer.from_catalog else ""

    def backend_health(self) -> list[ServiceView]:
        """Each service with its `backends` alone, from the instances that take new tunnels."""
        parts, left = [], MAX_BACKENDS_COUNTED
        counted = {name: Counter(each.values()) for name, each in self._by_service.items()}
        sizes = {
            name: sum(len(catalog.message.backends) for catalog in catalogs if catalog)
            for name, catalogs in counted.items()
        }
        for service in sorted(sizes, key=sizes.__getitem__):
            if (left := left - sizes[service]) < 0:
                break
            for catalog, count in counted[service].items():
                backends = [
                    BackendHealth(
                        *(each.name, each.kind, each.protocol),
                        *((count, 0) if each.healthy else (0, count)),
                    )
                    for each in (catalog.message.backends if catalog else ())
                ]
                parts.append(ServiceView(service.removeprefix("sv::"), backends=backends))
        return merge_services(parts)

    def make_room_for(self, principal: Principal) -> bool:
        """End a session of the key that holds most, if that is more than its share."""
        if (key := self._by_key.yielding_to(principal.key_name)) is None:
            return False
        newest = islice(self._by_key.newest_first(key), _CANDIDATES)
        min(newest, key=lambda session: session.tunnel_count).end(_DISPLACED)
        return True

    def add(self, session: Session) -> None:
        self._by_id[session.id] = session
        self._by_key.add(session.principal.key_name, session)
        if service := service_of(session.topic):
            self._listed[session.topic] = session
            self._by_service.setdefault(service, Instances()).put(session.topic, session.catalog)

    def set_catalog(self, session: Session, catalog: Catalog | None) -> None:
        if catalog is session.catalog:
            return
        session.catalog = catalog
        self._on_catalog_gone(service_of(session.topic))
        if self._listed.get(session.topic) is session:
            self._by_service[service_of(session.topic)].put(session.topic, catalog)
        self._registry.set_catalog(session.topic, session.id, catalog.encoded if catalog else b"")

    def remove(self, session: Session) -> None:
        del self._by_id[session.id]
        self._by_key.remove(session.principal.key_name, session)
        self._unlist(session)
        if session.catalog:
            self._on_catalog_gone(service_of(session.topic))
        if not session.left_in_order and not session.draining:
            self.expect(session)
        self.unlock_identity(session.principal)

    def expect(self, session: Session) -> None:
        """Let opens for this instance wait, on every gateway, while it connects again."""
        if service_of(session.topic):
            self._registry.expect(session.topic, RETURN_SECONDS)

    def withdraw(self, session: Session) -> None:
        """Resolve no more wildcards to a session. It keeps its identity and its tunnels."""
        session.draining = True
        if self._unlist(session):
            self._registry.withdraw(session.topic, session.id)

    def _unlist(self, session: Session) -> bool:
        if self._listed.get(session.topic) is not session:
            return False
        del self._listed[session.topic]
        instances = self._by_service[service := service_of(session.topic)]
        instances.remove(session.topic)
        if not instances:
            del self._by_service[service]
        return True

    # Identities

    async def lock_identity(self, principal: Principal, init: pb.InitConnection) -> SessionDetails:
        """Lock an identity for a new session, and return its history. Raises LoginRefused."""
        topic = str(principal.topic)
        if topic in self._claiming:
            raise LoginRefused(Code.UNAVAILABLE, f"another login as {topic} is under way", "retry")
        self._claiming.add(topic)
        try:
            secret = init.process_secret
            process = hashlib.sha256(secret).hexdigest() if len(secret) >= _MIN_SECRET_BYTES else ""
            holder = SessionRecord(
                self._gateway_id, principal.session_id, principal.key_hash, process=process
            )
            details = await self._details_for(topic, holder, init)
            if not await self._claim(topic, holder._replace(details=details.encode()), init):
                cause = f"DuplicateIdentityError: identity ({topic}) already connected"
                remedy = "stop the other one, or use another instance name"
                raise LoginRefused(Code.ALREADY_EXISTS, cause, remedy, principal.key_name)
        except RegistryUnavailable as error:
            raise LoginRefused(Code.UNAVAILABLE, error.cause, error.remedy) from None
        finally:
            self._claiming.remove(topic)
        return details

    def unlock_identity(self, principal: Principal) -> None:
        self._registry.release(str(principal.topic), principal.session_id)

    def lock_lost(self, session_id: str) -> None:
        if (session := self.find(session_id)) is not None:
            session.send_signal(pb.Signal.FORCE_DISCONNECT, _TAKEN_OVER)
            session.end(Status(Code.ABORTED, _TAKEN_OVER))

    async def _details_for(
        self, topic: str, holder: SessionRecord, init: pb.InitConnection
    ) -> SessionDetails:
        extended, replaces = has_extension(init) and not init.relays_inbound, init.resume_session_id
        old = await self._registry.locate(topic) if replaces else None
        if old is None or old.session_id != replaces or not old.is_same_client(holder):
            return SessionDetails(extended, int(time.time() * 1000), 0)
        before = SessionDetails.decode(old.details)
        return SessionDetails(extended, before.first_connected_ms, before.reconnections + 1)

    async def _claim(self, topic: str, holder: SessionRecord, init: pb.InitConnection) -> bool:
        catalog = accept_catalog(init.catalog)
        encoded = catalog.encoded if catalog else b""
        claim = partial(
            self._registry.claim, topic, holder, catalog=encoded, shared=init.every_gateway
        )
        granted, old = await claim(init.resume_session_id)
        is_ours = old is not None and old.is_same_client(holder)
        if not granted and old and is_ours and not await self._is_alive(topic, old):
            granted, old = await claim(old.session_id)
        if granted and old is not None and (session := self.find(old.session_id)) is not None:
            if old.key == holder.key:
                self.lock_lost(old.session_id)
            else:
                # It is alive, so it may finish the requests and tunnels that cannot resume.
                self.withdraw(session)
                session.send_signal(pb.Signal.GRACEFUL_DISCONNECT, _NEW_KEY)
        return granted

    async def _is_alive(self, topic: str, holder: SessionRecord) -> bool:
        with trio.move_on_after(PROBE_SECONDS + _BROKER_SECONDS):
            return await self._calls.ask(holder.gateway_id, _PROBE, _SessionId(holder.session_id))
        cause = f"the gateway that holds {topic} does not answer"
        raise LoginRefused(Code.UNAVAILABLE, cause, "retry in a few seconds")

    async def _probe(self, asked: _SessionId) -> bool:
        """Ping a session, end it if it does not answer, and say whether it lives."""
        if (session := self.find(asked.session_id)) is None:
            return False
        if not await session.answers(PROBE_SECONDS):
            cause = "it did not answer a ping when its identity connected again"
            session.end_silent(cause)
        return not session.ended
