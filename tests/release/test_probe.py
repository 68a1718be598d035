"""A released process would take an echo for an open, so it must never be sent one."""

import pytest

from testbed.probes import probe
from testbed.stack import Pumps, Stack


@pytest.mark.parametrize(("old", "step"), [("service", "echo"), ("gateway", "rule")])
def test_the_backend_is_never_dialled(tmp_path, released, listener, old, step):
    pumps = Pumps("native", "native", "native")._replace(**{old: released})
    with Stack(tmp_path / "stack", pumps) as stack:
        stack.start_gateway()
        stack.expose("pg::one", listener.url)
        for target in ("sv::pg", "sv::pg::one"):
            last = probe(stack, target)["steps"][-1]
            assert (last["name"], last["ok"]) == (step, False)
            assert "upgrade" in last["remedy"]
        listener.assert_no_connection()
