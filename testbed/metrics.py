"""Reads /metrics with Prometheus's own parser."""

import http.client
from contextlib import closing

from prometheus_client.parser import text_string_to_metric_families

from testbed.processes import PATIENCE

BYPASS = "aether_proxy_local_bypass_total"


def http_get(address, path):
    """The status and text of a page at HOST:PORT, or at https://HOST:PORT."""
    host = address.removeprefix("https://")
    connect = http.client.HTTPConnection if host == address else http.client.HTTPSConnection
    with closing(connect(host, timeout=PATIENCE)) as connection:
        connection.request("GET", path)
        response = connection.getresponse()
        return response.status, response.read().decode()


class Metrics:
    """One scrape."""

    def __init__(self, address):
        status, text = http_get(address, "/metrics")
        assert status == 200, text
        self._families = list(text_string_to_metric_families(text))
        self.samples = [sample for family in self._families for sample in family.samples]

    @property
    def names(self):
        """Each family with its type, and each series' name, alone and with each of its labels."""
        return (
            {f"{family.name} ({family.type})" for family in self._families}
            | {sample.name for sample in self.samples}
            | {f"{sample.name}{{{label}}}" for sample in self.samples for label in sample.labels}
        )

    def total(self, name, **labels):
        """The sum of the series with these labels. An unknown name is an error, not 0."""
        named = [sample for sample in self.samples if sample.name == name]
        if not named:
            raise KeyError(f"no {name} among {sorted({sample.name for sample in self.samples})}")
        return sum(sample.value for sample in named if labels.items() <= sample.labels.items())
