"""A released gateway and a present one are one cluster, as during a rolling upgrade."""

import itertools
from types import SimpleNamespace

import pytest

from testbed import web
from testbed.admin import WITH_PASSWORD, api_of, ok
from testbed.cluster import Cluster
from testbed.processes import LOOPBACK, wait_until
from testbed.raw import RawLink, tls_context
from testbed.relay import Relay
from testbed.release import RELEASES
from testbed.servers import postgres
from testbed.sockets import (
    MIB,
    Listener,
    abort,
    assert_carries,
    assert_reset,
    assert_same,
    is_reset,
    noise,
    transfer,
)
from testbed.stack import ANY_PORT, PUMP_MIXES

NAMES = ("released", "present")


@pytest.fixture(scope="module", params=RELEASES)
def cluster(request, tmp_path_factory, rabbitmq, redis, reporter):
    """Each of its `sides` has a service of its name, and a forward to the other side's."""
    directory = tmp_path_factory.mktemp("release") / "cluster"
    pumps = PUMP_MIXES["native"]._replace(gateway=request.param)
    with postgres() as database, Cluster(directory, pumps, rabbitmq, redis) as cluster:
        store = f"postgresql://postgres@{LOOPBACK}:{database.port}/postgres"
        cluster.sides = {}
        for name, other, pump in zip(NAMES, NAMES[::-1], (request.param, "native"), strict=True):
            gateway = cluster.add_gateway(pump=pump, store=store, env=WITH_PASSWORD)
            options = {"gateway": gateway.address, "pump": pump}
            backend, api = cluster.enter_context(Listener()), api_of(gateway)
            cluster.expose(f"{name}::one", backend.url, web.url_of(reporter), **options)
            cluster.sides[name] = SimpleNamespace(
                name=name,
                id=ok(api.get("/proxy/status"))["gateway"],
                gateway=gateway,
                api=api,
                backend=backend,
                options=options,
                forward=cluster.forward(f"sv::{other}", **options),
            )
        for side in cluster.sides.values():
            wait_until(lambda side=side: len(status(side)["gateways"]) == 2, "both gateways")
        yield cluster


@pytest.fixture(params=itertools.permutations(NAMES), ids=lambda names: f"from-{names[0]}")
def sides(request, cluster):
    return [cluster.sides[name] for name in request.param]


def status(side):
    return ok(side.api.get("/proxy/status"))


def items(side, path):
    page = ok(side.api.get(path))
    assert page["unreachable"] == []
    return page["items"]


def link_to(cluster, port):
    return RawLink(port, tls_context(cluster.ca))


def test_tunnels_carry_data_and_both_kinds_of_end(sides):
    (near, far), data = sides, noise(4 * MIB)
    with far.backend.pair(near.forward.port) as (client, server):
        assert_same(transfer(client, server, data), data)
        assert_same(transfer(server, client, data), data)
    for aborted in (0, 1):
        with far.backend.pair(near.forward.port) as ends:
            assert_carries(*ends)
            abort(ends[aborted])
            assert_reset(ends[1 - aborted])


def test_requests_and_refusals_cross(cluster, sides):
    near, far = sides
    data, target = noise(3 * MIB), f"sv::{far.name}"
    with cluster.forward(target, listen=f"http://{ANY_PORT}", **near.options) as http:
        assert_same(web.fetch(http.port, "/echo", method="POST", body=data).body, data)
    with cluster.forward(target, "--backend", "absent", **near.options) as refused:
        assert is_reset(refused.port)
        refused.wait_for_refusal("absent")


def test_messages_cross_in_order(cluster, sides):
    near, far = sides
    service = {"implementation": "inbox", "specifier": far.name}
    with link_to(cluster, near.gateway.port) as sender, link_to(cluster, far.gateway.port) as inbox:
        sender.log_in(cluster.caller_key)
        inbox.log_in(cluster.service_key, service=service)
        topic, payloads = f"sv::inbox::{far.name}", [b"%d" % number for number in range(20)]
        wait_until(lambda: topic in str(items(near, "/instances")), "the instance")
        for payload in payloads:
            sender.send(send={"target_topic": topic, "payload": payload})
        assert [inbox.receive("msg").payload for _ in payloads] == payloads


def test_a_tunnel_of_the_other_gateway_is_listed_counted_audited_and_closed(sides):
    near, far = sides
    wait_until(lambda: not items(near, "/tunnels"), "earlier tunnels to end")
    with near.backend.pair(far.forward.port) as ends:
        assert_carries(*ends)
        [tunnel] = items(near, "/tunnels")
        assert (tunnel["gateway"], tunnel["instance_gateway"]) == (far.id, near.id)
        assert (status(near)["tunnels"], status(near)["unreachable"]) == (1, [])
        services = {each["name"]: each for each in items(near, "/services")}
        assert (services[near.name]["tunnels"], services[far.name]["instances"]) == (1, 1)
        newest = items(near, "/logs?event_type=message")[0]
        assert (newest["operation"], newest["gateway_id"]) == ("tunnel_opened", far.id)
        ok(near.api.delete(f"/tunnels/{tunnel['id']}"))
        assert_reset(*ends)


def test_a_session_of_the_other_gateway_is_listed_drained_and_dropped(cluster, sides):
    near, far = sides
    with link_to(cluster, far.gateway.port) as link:
        service = {"implementation": "spare", "specifier": far.name}
        id = link.log_in(cluster.service_key, service=service).session_id
        ok(near.api.post("/instances/drain", json={"instance": f"sv::spare::{far.name}"}))
        for path in ("/sessions", "/instances"):
            [session] = (each for each in items(near, path) if each["id"] == id)
            assert (session["gateway"], session["draining"]) == (far.id, True)
        ok(near.api.delete(f"/sessions/{id}"))
        assert "an operator dropped" in str(link.wait_for_end())


def test_a_key_and_a_binding_made_on_one_side_hold_on_the_other(cluster, sides):
    near, far = sides
    made = ok(near.api.post("/keys", json={"name": near.name, "identities": ["ag::default::*"]}))
    assert made["warnings"] == []  # It would name a gateway that did not refresh.
    (key := cluster.directory / "made.key").write_text(made["key"])
    arguments = f"sv::{near.name}", "--sticky", "u42"
    with (
        cluster.forward(*arguments, key=key, **far.options) as forward,
        near.backend.pair(forward.port) as ends,
    ):
        assert_carries(*ends)
        bindings = ok(near.api.get("/proxy/session-bindings"))
        for rows in (bindings["items"], bindings["recent_events"]):
            assert f"sv::{near.name}::one" in [row["instance"] for row in rows]
        assert ok(near.api.delete(f"/keys/{near.name}"))["warnings"] == []
        assert_reset(*ends)


def test_an_identity_is_taken_from_a_ghost_but_not_from_a_live_session(cluster, sides, listener):
    near, far = sides
    service = {"implementation": "twin", "specifier": far.name}

    def log_in():
        with link_to(cluster, near.gateway.port) as link:
            return link.log_in(cluster.service_key, service=service)

    with Relay(far.gateway.port) as relay:
        options = far.options | {"gateway": relay.address}
        with cluster.expose(f"twin::{far.name}", listener.url, **options) as holder:
            with pytest.raises(EOFError, match="already connected"):
                log_in()
            relay.freeze()
            assert log_in().session_id
            far.gateway.wait_for_text("did not answer a ping")
            holder.kill()


def test_every_released_metric_of_the_broker_and_the_registry_is_served(cluster):
    then, now = (
        {name for name in cluster.sides[side].gateway.metrics().names if name.endswith(")")}
        for side in NAMES
    )
    assert "tunnelplane_registry_pins (gauge)" in then
    assert then - now == set()
