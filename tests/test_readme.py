"""The manual's start with keys in files, and the links between the pages."""

import re

import pytest

from testbed import servers
from testbed.docs import DOCS, example
from testbed.processes import LOOPBACK, free_port
from testbed.shell import run_shell

PAGES = [DOCS.parent / "README.md", *sorted(DOCS.glob("*.md"))]
PAGES += sorted(DOCS.parent.glob("bench/*.md"))


def test_keys_in_files_query_postgres_through_the_bypass(tmp_path):
    script = example("commands.md", "sh", "tunnelplane init")
    gateway = f"{LOOPBACK}:{free_port()}"
    # The default ports may be in use here.
    script = script.replace("gateway.yaml", f"gateway.yaml --listen {gateway} --admin 9090")
    with servers.postgres() as server:
        ports = {5432: server.port, 15432: free_port(), 9090: free_port()}
        output = run_shell(script, tmp_path, ports, TUNNELPLANE_GATEWAY=gateway)
    assert re.search(r"^ +42$", output, re.MULTILINE)
    assert re.search(r'"tunnel_data",result="hit"} [1-9]', output)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings]
