"""What a gateway decides by at this moment."""

from dataclasses import dataclass
from typing import Final

from tunnelplane.cluster.brokers import Broker
from tunnelplane.cluster.registries import Registry
from tunnelplane.config.gateway import GatewayConfig
from tunnelplane.gateway.policy import Policy
from tunnelplane.wire import closes

DRAINING: Final = closes.unavailable("the gateway is shutting down", "connect to another one")
_STOPPED: Final = closes.unavailable("an operator has stopped the gateway", "POST /api/proxy/start")


@dataclass(slots=True)
class InForce:
    """The config, policy and running state in force. `Gateway` alone changes them."""

    config: GatewayConfig
    policy: Policy
    _broker: Broker
    _registry: Registry
    draining: bool = False
    stopped: bool = False
    # A drain has just begun, and callers may not have heard of it yet.
    serves_crossing: bool = False

    def why_unavailable(self, resumes: bool = False) -> closes.Close | None:
        """Why nothing new can start now."""
        if self.draining and not self.serves_crossing:
            return DRAINING
        if self.stopped and not resumes:
            return _STOPPED
        return self._broker.problem or self._registry.problem
