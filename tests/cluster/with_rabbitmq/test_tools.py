"""`make bench-bypass` and `make cluster`. No speed is asserted."""

import re
import shlex
from contextlib import ExitStack
from xml.etree import ElementTree

from bench.bypass import playground, report
from bench.bypass.bare import bare_rate
from bench.bypass.rates import CHUNK, DATA
from bench.bypass.site import open_site
from bench.bypass.sweep import ACROSS, OFF, SHARES, TOGETHER, measure
from testbed.processes import run


def test_the_sweep_finds_the_rates_that_the_placement_gives(rabbitmq, redis):
    half = SHARES[2]
    with open_site("native", rabbitmq, redis) as site:
        samples = {point: [measure(site, point, 0.05)] for point in (OFF, ACROSS, half, TOGETHER)}
    summary = report.summarize(samples, [bare_rate(rabbitmq.url, 0.2)], "native")
    for point in (OFF, ACROSS, TOGETHER):
        found = summary["points"][point.name]
        assert found[DATA] == found[CHUNK] == found["bulk_tunnel_data"] == point.expected_percent
        assert (found["rabbitmq_messages"] == 0) == (point is TOGETHER)
    assert abs(summary["points"][half.name][DATA] - 50) <= 2
    assert f"| {TOGETHER.name} | 100 | 100 |" in report.markdown(summary)
    assert half.name in ElementTree.fromstring(report.svg(summary)).itertext()


def test_the_playgrounds_downloads_work(rabbitmq, redis):
    with ExitStack() as stack:
        tour = playground.start(stack, rabbitmq, redis)
        downloads = re.findall(r"^  (curl -o .*)", tour, re.MULTILINE)
        sizes = [
            run(*shlex.split(command), "--noproxy", "*", "-w", "%{size_download}").stdout
            for command in downloads
        ]
    assert sizes == [str(64 * 2**20)] * 2
