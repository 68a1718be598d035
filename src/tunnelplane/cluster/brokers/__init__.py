"""Brokers carry envelopes between gateways, and from a gateway to itself."""

from tunnelplane.cluster.brokers.broker import Broker, BrokerListener
from tunnelplane.cluster.brokers.envelopes import Envelope
from tunnelplane.cluster.brokers.memory import MemoryBroker
from tunnelplane.cluster.servers import needs_cluster_extra

__all__ = ["Broker", "BrokerListener", "Envelope", "MemoryBroker", "make_broker"]


def make_broker(url: str, gateway_id: str) -> Broker:
    """The broker that a config's `broker` names. `gateway_id` must be new at each start."""
    if url == "memory":
        return MemoryBroker(gateway_id)
    with needs_cluster_extra("broker"):
        from tunnelplane.cluster.brokers.rabbitmq import RabbitBroker
    return RabbitBroker(url, gateway_id)
