"""Clients of the admin API, and a gateway that offers it inside one Trio run."""

import contextlib

import httpx
import yaml

from testbed.in_process import Plane
from testbed.processes import PATIENCE
from testbed.stack import ANY_PORT, gateway_file
from tunnelplane.admin.app import open_gateway_with_admin
from tunnelplane.cli.init import write_starter
from tunnelplane.config.gateway import load_gateway_config

PASSWORD = "correct-horse-battery"
WITH_PASSWORD = {"TUNNELPLANE_ADMIN_PASSWORD": PASSWORD}
ENCRYPTION_KEY = "0123456789abcdefghijklmnopqrstuvwxyz"


def bearer(password=PASSWORD):
    return {"Authorization": f"Bearer {password}"}


def _options(address, password):
    return {
        "base_url": f"http://{address}/api",
        "headers": bearer(password),
        "timeout": PATIENCE,
        "trust_env": False,
        "verify": False,  # There is no TLS, and loading the system's CAs is slow.
    }


def api_of(node, password=PASSWORD):
    """A blocking client of a gateway's process. It holds no connection, so it needs no closing."""
    limits = httpx.Limits(max_keepalive_connections=0)
    return httpx.Client(limits=limits, **_options(node.admin_address, password))


def ok(response):
    assert response.is_success, response.text
    return response.json()


def refusal(response):
    return response.status_code, response.json()["error"]["code"]


class ManagedPlane(Plane):
    """A Plane with `managed`, and an `api` client."""

    async def get(self, path, **query):
        return ok(await self.api.get(path, params=query))

    async def post(self, path, body=None):
        return ok(await self.api.post(path, json=body))

    async def delete(self, path):
        return ok(await self.api.delete(path))

    async def reload(self, change):
        settings = yaml.safe_load(self.starter.gateway_config.read_text())
        change(settings)
        self.starter.gateway_config.write_text(yaml.safe_dump(settings))
        await self.managed.reload()


@contextlib.asynccontextmanager
async def open_managed_plane(directory, admin=None, **settings):
    """`admin` goes into that section of the file, and `settings` replace top-level keys."""
    starter = write_starter(directory / "plane")
    (starter.directory / "admin.password").write_text(PASSWORD)
    admin = {"listen": ANY_PORT, "password_file": "admin.password"} | (admin or {})
    settings = gateway_file(starter.directory, {"admin": admin} | settings)
    starter.gateway_config.write_text(yaml.safe_dump(settings))
    async with (
        open_gateway_with_admin(lambda: load_gateway_config(starter.gateway_config)) as managed,
        httpx.AsyncClient(**_options(managed.admin_address, PASSWORD)) as api,
        contextlib.AsyncExitStack() as cleanup,
    ):
        plane = ManagedPlane(starter, managed.gateway, cleanup)
        plane.managed, plane.api, plane.root = managed, api, f"http://{managed.admin_address}"
        yield plane
