"""Which requests and tunnels an entry covers."""

import pytest

from tests.middleware.rig import CALLER, HOST, entry, open_rig


@pytest.mark.parametrize(
    ("select", "asked", "covered"),
    [
        ({"backends": ("api",)}, {}, True),
        ({"backends": ("other",)}, {}, False),
        ({"methods": ("POST",)}, {}, True),
        ({"methods": ("POST",)}, {"method": "GET"}, False),
        ({"paths": ("/v1/*",), "methods": ("PUT",)}, {}, False),
        ({"paths": ("/v1/*",)}, {"path": "/v1/a/b?c"}, True),
        ({"paths": ("/v1/*",)}, {"path": "/v10"}, False),
        ({"paths": ("/",)}, {"path": "/"}, True),
        *(
            ({"paths": ("/v1/chat",)}, {"path": path}, True)
            for path in ("/V1/Chat/", "//v1//chat", "/v1%2F%63hat", "/a/../v1/chat", "/v1;a/chat")
        ),
    ],
)
async def test_every_selector_must_match(clock, select, asked, covered):
    async with open_rig(entry("openshell/regex", include=(), select=select)) as rig:
        if chain_run := rig.begin(**asked):
            chain_run.finish("")
    assert bool(chain_run) == covered


async def test_a_tunnel_is_told_apart_by_its_backend_and_may_carry_any_path(clock):
    select = {"backends": ("raw",), "paths": ("/v1",)}
    async with open_rig(entry("openshell/regex", select=select)) as rig:
        assert rig.middlewares.check_tunnel("raw", HOST, CALLER)
        assert not rig.middlewares.check_tunnel("db", HOST, CALLER)
