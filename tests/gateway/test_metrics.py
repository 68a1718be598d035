import re

from testbed.docs import DOCS
from tests.gateway.rig import establish
from tunnelplane.core.connection import open_connection
from tunnelplane.core.connection_settings import Settings
from tunnelplane.core.metrics import EndCollector
from tunnelplane.gateway import metrics


async def test_the_manual_lists_exactly_the_metrics_and_labels_that_are_served(
    node, caller, service
):
    page = (DOCS / "metrics.md").read_text()
    # Those need a sidecar: the cluster's test_prometheus.py has one, and so have the relay's tests.
    page = re.sub(r"## (Middleware|Relay)\n.*?(?=\n## )", "", page, flags=re.DOTALL)
    # These tables list the values of labels, and alerts.
    page = re.sub(r"### Outcomes\n.*?(?=\n## )", "", page, flags=re.DOTALL)
    rows = re.findall(r"^\| `(\w+)` \|([^|]*)\|", page, re.MULTILINE)
    documented = {name: set(re.findall(r"\w+", labels)) for name, labels in rows}
    # It needs TLS, and has a test of its own.
    del documented["tunnelplane_certificate_expiry_timestamp_seconds"]

    await establish(caller, service)
    settings = Settings(
        gateways=(node.gateway.address,), credentials=lambda: {"api_key": "callers"}, insecure=True
    )
    async with open_connection(settings) as connection:
        families = [*node.gateway.collect(), *EndCollector(connection).collect()]
    served = {each.name + "_total" * (each.type == "counter"): each for each in families}
    assert served.keys() == documented.keys()
    for name, family in served.items():
        assert all(each.labels.keys() - {"le"} == documented[name] for each in family.samples)


async def test_clients_cannot_make_unbounded_series(node, caller, monkeypatch):
    monkeypatch.setattr(metrics, "MAX_NAMES", 2)
    for name in "abcd":
        service = await node.connect(f"sv::{name}::1")
        await establish(caller, service, name, target=f"sv::{name}", remote_hint=f"hint-{name}")
    samples = [sample for family in node.gateway.collect() for sample in family.samples]
    live = {s.labels["service"]: s.value for s in samples if s.name.endswith("gateway_tunnels")}
    assert live == {"a": 1, "b": 1, "(other)": 2}
    assert "hint" not in str(samples)
