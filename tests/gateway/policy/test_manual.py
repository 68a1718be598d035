import json
import re
from dataclasses import replace

import pytest
import yaml
from msgspec import structs

from testbed.docs import DOCS, example
from tests.gateway.policy.asking import NOW, on_behalf, permit, request, tunnel, verdict
from tunnelplane.gateway.audit import log as audit
from tunnelplane.gateway.audit.log import open_audit_log

PAGE = (DOCS / "access.md").read_text()
ROWS = re.findall(r"^\| `(ag\S+)` \| `(\S+)` \| `(\w+) (\S+)` \| ?`?(\w*)`? \| (\w+)", PAGE, re.M)


@pytest.fixture
def policy(make_policy):
    return make_policy(**yaml.safe_load(example("access.md", "yaml", "grants:")))


def test_the_table_of_results_is_true(policy):
    assert len(ROWS) == 8
    for caller, target, verb, name, grant, result in ROWS:
        fields = {"target": target, "authorization": on_behalf(grant) if grant else None}
        action = tunnel(name, **fields) if verb == "tcp" else request(name, verb, **fields)
        assert (verdict(policy, action, caller) == "allowed") == (result == "allowed")


async def test_the_sample_record_is_real(policy, tmp_path, monkeypatch):
    monkeypatch.setattr(audit.time, "time", lambda: NOW)
    action = request("/v1/users", target="sv::api::1", authorization=on_behalf())
    allowed = permit(policy, action, "ag::prod::reports::1")
    async with open_audit_log(tmp_path / "audit", "gw1") as log:
        caller = replace(allowed.caller, key_name="apps")
        added = {"peer": "192.0.2.7:50112", "lifelong_id": "9f2c51d07be84a6c93a1e5d2708b46fe"}
        log.started(structs.replace(allowed, caller=caller), lambda: added, body_size=0)
    shown = example("access.md", "json", "operation")
    assert json.loads((tmp_path / "audit").read_text()) == json.loads(shown)
