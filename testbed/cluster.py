"""Gateways that share a RabbitMQ and a Redis."""

import secrets

from testbed.metrics import http_get
from testbed.processes import LOOPBACK, free_port
from testbed.stack import Stack


class Cluster(Stack):
    """A stack whose `gateways` are one cluster, under a tenant of their own."""

    def __init__(self, directory, pumps, rabbitmq, redis, **settings):
        super().__init__(directory, pumps)
        self.tenant = secrets.token_hex(4)
        self.gateways = []
        self._settings = settings | {
            "broker": rabbitmq.url,
            "registry": redis.url,
            "tenant_id": self.tenant,
        }

    def add_gateway(self, port=None, **options):
        """Start a gateway, in the place of the stopped one that had `port`, if one is given."""
        listen = f"{LOOPBACK}:{port or free_port()}"
        gateway = self.start_gateway(listen=listen, **self._settings, **options)
        self.gateways = [*(other for other in self.gateways if other.running), gateway]
        wait_until_ready(gateway)
        return gateway

    def total(self, name, **labels):
        """A metric's sum over the gateways that run."""
        running = (gateway for gateway in self.gateways if gateway.running)
        return sum(gateway.metrics().total(name, **labels) for gateway in running)


def problem(gateway):
    """What /readyz says is wrong, or the empty text."""
    status, text = http_get(gateway.admin_address, "/readyz")
    return "" if status == 200 else text


def wait_until_ready(*gateways):
    for gateway in gateways:
        gateway.wait_for(lambda gateway=gateway: not problem(gateway), "readiness")


def set_bypass(gateway, enabled):
    """Flip the switch with SIGHUP, and wait until it has taken effect."""

    def reloads():
        return gateway.metrics().total("tunnelplane_gateway_reloads_total")

    def change(settings):
        settings.setdefault("quotas", {}).setdefault("proxy", {})["local_bypass_enabled"] = enabled

    before = reloads()
    gateway.reload(change)
    gateway.wait_for(lambda: reloads() > before, "reload")
