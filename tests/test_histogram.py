"""Our histogram gives the samples that prometheus_client's own does."""

import prometheus_client

from tunnelplane.histogram import Histogram, collect_histograms

BOUNDS = (0.0001, 0.25, 1, 30)


def test_its_samples_are_those_of_the_reference():
    ours = Histogram(BOUNDS)
    theirs = prometheus_client.Histogram("wait", "", ["kind"], buckets=BOUNDS, registry=None)
    for seconds in (0, 0.0001, 0.2, 0.25, 1.5, 30, 31):
        ours.observe(seconds)
        theirs.labels("a").observe(seconds)
    [expected] = theirs.collect()
    samples = [sample for sample in expected.samples if sample.name != "wait_created"]
    assert collect_histograms("wait", "", "kind", {"a": ours}).samples == samples
