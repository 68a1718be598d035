"""All that a release offered still exists. The release itself says what that is."""

import json
import sys
from pathlib import Path

import pytest

from testbed import servers, web
from testbed.admin import WITH_PASSWORD, api_of, ok
from testbed.connect_site import Site
from testbed.metrics import http_get
from testbed.processes import LOOPBACK, run
from testbed.release import installed
from testbed.sidecars import start_sidecar, terminator
from testbed.sockets import is_reset
from testbed.stack import ANY_PORT, Pumps, Stack

SCRIPT = Path(__file__).with_name("surface.py")
ADMIN = {"listen": ANY_PORT}
STAGE = {
    "name": "tag",
    "middleware": "tunnelplane/headers",
    "endpoints": {"include": ["**"]},
    "config": {"set": {"X-Tag": "1"}},
}


def assert_kept(then, now, example):
    assert example in then, "the release's answer is not whole"
    assert sorted(set(then) - set(now)) == []


@pytest.fixture(scope="module")
def surfaces(released):
    interpreters = installed(released).python, (sys.executable,)
    return [json.loads(run(*python, SCRIPT).stdout) for python in interpreters]


@pytest.mark.parametrize(
    ("part", "example"),
    [
        ("commands", "tunnelplane forward --sticky"),
        ("library", "tunnelplane.sync.Client.open_tunnel(remote_hint=)"),
        ("config", "SidecarConfig.terminator.backends.allow_remote_hints"),
    ],
)
def test_every_name_and_argument_is_still_taken(surfaces, part, example):
    assert_kept(*(surface["offered"][part] for surface in surfaces), example)


def test_nothing_more_is_required(surfaces):
    then, now = (surface["required"] for surface in surfaces)
    added = {path: set(now.get(path, ())) - set(names) for path, names in then.items()}
    assert {path: names for path, names in added.items() if names} == {}


def fields(schema, document, path):
    """The path of each property in a part of an OpenAPI document."""
    if isinstance(schema, list):
        for part in schema:
            yield from fields(part, document, path)
    elif isinstance(schema, dict):
        if "$ref" in schema:
            _, *keys = schema["$ref"].split("/")
            schema = document
            for key in keys:
                schema = schema[key]
        for name, inner in schema.get("properties", {}).items():
            yield f"{path}.{name}"
            yield from fields(inner, document, f"{path}.{name}")
        yield from fields([schema[key] for key in schema.keys() - {"properties"}], document, path)


def routes(document):
    for path, methods in document["paths"].items():
        for method, operation in methods.items():
            route = f"{method.upper()} {path}"
            yield route
            yield f"{route} is {operation['operationId']}"
            yield from (f"{route} ?{each['name']}" for each in operation.get("parameters", ()))
            yield from fields(operation.get("requestBody"), document, f"{route} request")
            for status, reply in operation["responses"].items():
                yield from fields(reply, document, f"{route} {status}")


def serve_and_ask(directory, pump, backend):
    """What each kind of process serves, after a tunnel, a request and a refusal."""
    with Stack(directory, Pumps(pump, pump, pump)) as stack:
        gateway = stack.start_gateway(env=WITH_PASSWORD)
        sections = {"terminator": terminator({"url": web.url_of(backend)}), "admin": ADMIN}
        forward = stack.forward("sv::db", "--admin", ANY_PORT)
        assert is_reset(forward.port)
        expose = stack.expose("db", f"tcp://{LOOPBACK}:{backend.port}", "--admin", ANY_PORT)
        sidecar = start_sidecar(stack, "app", network_middlewares=[STAGE], **sections)
        http = stack.forward("sv::app", "--admin", ANY_PORT, listen=f"http://{ANY_PORT}")
        for node in (forward, http):
            assert web.fetch(node.port, "/").status == 200
        stack.wait_for_audit("tunnel_closed")
        nodes = {"gateway": gateway, "forward": forward, "expose": expose}
        nodes |= {"http": http, "sidecar": sidecar}
        pages = {
            f"{role} {path} {http_get(node.admin_address, path)[0]}"
            for role, node in nodes.items()
            for path in ("/", "/healthz", "/readyz", "/metrics")
        }
        return {
            "metrics": {f"{role} {name}" for role in nodes for name in nodes[role].metrics().names},
            "routes": set(routes(ok(api_of(gateway).get("/openapi.json")))),
            "pages": {page for page in pages if page.endswith("200")},
        }


@pytest.fixture(scope="module")
def served(tmp_path_factory, released, reporter):
    directory = tmp_path_factory.mktemp("served")
    return [serve_and_ask(directory / pump, pump, reporter) for pump in (released, "native")]


@pytest.mark.parametrize(
    ("part", "example"),
    [
        ("metrics", "gateway aether_proxy_local_bypass_total{result}"),
        ("metrics", "sidecar tunnelplane_middleware_requests_total{outcome}"),
        ("routes", "GET /api/tunnels 200.items.instance_gateway"),
        ("pages", "forward /readyz 200"),
    ],
)
def test_every_metric_and_route_is_still_served(served, part, example):
    assert_kept(*(each[part] for each in served), example)


def test_the_connect_proxy_still_serves_every_metric(tmp_path, released):
    def names(pump):
        with site.serve(pump, site.config(f'[admin]\nlisten = "{ANY_PORT}"')) as proxy:
            return proxy.metrics().names

    with servers.postgres() as database:
        site = Site(tmp_path, database.port)
        assert_kept(names(released), names("native"), "tunnelplane_connect_bytes_total{direction}")
