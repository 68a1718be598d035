"""An entry that a service implements: reading its description, and asking it about requests."""

import ssl
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Final, TypeVar

import trio
from google.protobuf.message import Message
from google.protobuf.struct_pb2 import Struct

from tunnelplane.config.errors import BadValue, ConfigError
from tunnelplane.config.middleware import Entry, MiddlewareSettings, Service
from tunnelplane.logs import get_logger
from tunnelplane.middleware.api import Exchange
from tunnelplane.middleware.effects import Effect
from tunnelplane.middleware.errors import SettingError, StageError
from tunnelplane.middleware.external import messages
from tunnelplane.middleware.external import renamed_pb2 as pb
from tunnelplane.middleware.external.client import ServiceClient
from tunnelplane.middleware.external.tokens import Signer
from tunnelplane.middleware.stages import Stage
from tunnelplane.net.tls import TlsFiles, ssl_context

log = get_logger(__name__)

RETRY_SECONDS: Final = 10.0
# The first call connects too, which a timeout that suits requests may not allow for.
_SETUP_SECONDS: Final = 2.0

_M = TypeVar("_M", bound=Message)


class ServiceStage(Stage):
    """A stage that asks a service in another process."""

    external = True

    def __init__(self, entry: Entry, index: int, settings: MiddlewareSettings) -> None:
        """Raises SettingError."""
        super().__init__(entry)
        number = [service.name for service in settings.services].index(entry.middleware)
        self._service = service = settings.services[number]
        self._service_path = ("middleware", "services", number)
        self._config_path = ("network_middlewares", index, "config")
        self._config = Struct()
        self._config.update(entry.config)
        if self._config.ByteSize() > messages.MAX_CONFIG_BYTES:
            cause = f"exceeds {messages.MAX_CONFIG_BYTES} bytes"
            raise SettingError(self._config_path, cause, "keep large settings in the service")
        address, secure = service.address_and_tls()
        with _blame(*self._service_path, "tls_ca_cert_path"):
            self._client = ServiceClient(address, _tls(service) if secure else None)
        self._signer = None
        if (key := settings.signing_key_path) and not service.allow_insecure_transport:
            with _blame("middleware", "signing_key_path"):
                ids = settings.signing_key_id, settings.gateway_id
                self._signer = Signer(key, *ids, service.audience)
        self.timeout = entry.timeout or service.timeout
        self._resolved = False
        self._life = trio.CancelScope()

    async def start(
        self, nursery: trio.Nursery, may_be_down: bool, on_resolved: Callable[[Stage], None]
    ) -> None:
        """If the service may be down and is, it is asked again until it is up.

        Raises SettingError.
        """
        await nursery.start(self._live, on_resolved)
        try:
            await self._resolve()
        except StageError as error:
            if not may_be_down:
                raise SettingError(self._service_path, error.cause, "start it first") from None
            self._warn(error.cause, "start the service, or correct its settings")

    async def evaluate(self, exchange: Exchange) -> Effect:
        # With no body, the request began before the service was described.
        if not self._resolved or exchange.body is None:
            raise StageError("the service is not available", "resolve_error")
        parts = messages.evaluation(self.entry, self._config, exchange)
        token = self._signer.token(exchange.caller) if self._signer else ""
        result = await self._client.call(
            "EvaluateHttpRequest", parts, pb.HttpRequestResult, token, self.timeout
        )
        return messages.read_result(result, self.entry)

    async def aclose(self) -> None:
        self._life.cancel()

    async def _live(
        self, on_resolved: Callable[[Stage], None], task_status: trio.TaskStatus[None]
    ) -> None:
        with self._life:
            async with trio.open_nursery() as nursery:
                await nursery.start(self._client.run)
                task_status.started()
                await trio.sleep(RETRY_SECONDS)
                while not self._resolved:
                    try:
                        await self._resolve()
                    except (StageError, SettingError) as error:
                        self._warn(str(error), "it is asked again every 10 s")
                        await trio.sleep(RETRY_SECONDS)
                    else:
                        log.info("middleware service is available", middleware=self.name)
                        on_resolved(self)

    async def _resolve(self) -> None:
        """Raises StageError if the service does not answer, and SettingError if it disagrees."""
        manifest = await self._ask("Describe", messages.DESCRIBE, pb.MiddlewareManifest)
        try:
            description = messages.read_manifest(manifest, self._service)
        except BadValue as error:
            path = (*self._service_path, error.key or "")
            raise SettingError(path, error.cause, error.remedy) from None
        request = pb.ValidateConfigRequest(config=self._config, middleware_name=self._service.name)
        if not (await self._ask("ValidateConfig", request, pb.ValidateConfigResponse)).valid:
            cause = f"the service {self._service.name} refuses it"
            raise SettingError(self._config_path, cause, "see the service's own log for why")
        if description.offers_more:
            cause = "only HTTP requests are sent to a service, not responses or WebSocket messages"
            log.warning("middleware bindings ignored", middleware=self.name, cause=cause)
        self.body, self.max_body_bytes = "whole", description.max_body_bytes
        self.timeout, self._resolved = min(self.timeout, description.timeout), True

    async def _ask(self, method: str, request: Message, answer: type[_M]) -> _M:
        token = self._signer.token(None) if self._signer else ""
        seconds = max(self._service.timeout, _SETUP_SECONDS)
        return await self._client.call(
            method, [request.SerializeToString()], answer, token, seconds
        )

    def _warn(self, cause: str, remedy: str) -> None:
        fields = {"on_error": self.entry.on_error, "cause": cause, "remedy": remedy}
        log.warning("middleware service is not available", middleware=self.name, **fields)


@contextmanager
def _blame(*path: str | int) -> Iterator[None]:
    try:
        yield
    except ConfigError as error:
        raise SettingError(path, f"{error.file} {error.cause}", error.remedy) from None


def _tls(service: Service) -> ssl.SSLContext:
    files = TlsFiles(server=False, ca=service.tls_ca_cert_path)
    return files.load(lambda settings: ssl_context(settings, "h2"))
