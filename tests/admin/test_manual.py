"""The manual's examples run, and its tables match the API."""

import json
import re

import yaml

from testbed.admin import open_managed_plane
from testbed.docs import DOCS, example
from testbed.processes import free_port
from testbed.shell import run_shell
from tunnelplane.config.admin import GatewayAdmin
from tunnelplane.config.decode import decode_json_data


def test_the_first_example_runs_and_gives_the_sample_reply_and_record(tmp_path):
    init, *rest = example("admin.md", "sh", "api()").split("\n")
    # `init` writes the usual ports into the file, so they are replaced there too.
    move = 'sed -i "/^listen/s/:50[0]51/:0/; s/:90[9]0/:9090/" plane/gateway.yaml'
    output = run_shell("\n".join([init, move, *rest]), tmp_path, {9090: free_port()})
    *_, reply, events = map(json.loads, re.split(r'(?=\{"(?:ok|items)")', output)[1:])
    assert reply == json.loads(example("admin.md", "json", "runtime_apply"))
    sample = json.loads(example("admin.md", "json", "update_bypass"))
    assert sample.items() < events["items"][1].items()
    assert events["total"] == 5


async def test_the_table_lists_exactly_the_routes(tmp_path):
    rows = re.findall(r"^\| (`[A-Z]+ .*?) \|", (DOCS / "admin.md").read_text(), re.MULTILINE)
    listed = {f"{m} /api/{path}" for m, path in re.findall(r"`(\w+) (.*?)`", " ".join(rows))}
    async with open_managed_plane(tmp_path) as plane:
        assert listed == (await plane.get("/version/routes"))["routes"].keys()


def test_the_sample_section_is_valid():
    section = yaml.safe_load(example("admin.md", "yaml", "whitelist"))["admin"]
    assert decode_json_data(GatewayAdmin, section, "admin").whitelist[0].expires_at.year == 2030
