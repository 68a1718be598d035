"""The benchmark's verdicts follow from its samples, and its failures show."""

import time
from contextlib import nullcontext
from xml.etree import ElementTree

from bench import chart, report
from bench.model import Check, Figure, Load, Peer, Route, Site, Target
from bench.runner import run_checks, run_loads
from bench.soak import judge_usage

RATE = Figure("Rate <of> it", "1/s", True, (Target("required", 1.5), Target("goal", 2.2)))
DELAY = Figure("Delay", "µs", False, (Target("goal", 0.7),))
SIZE = Figure("Size", "KiB", False, (Target("required", 16),), baseline=None)
SAMPLES = {
    RATE: {"native": [1, 200, 9000], "bastion": [100] * 3, "plain": [220] * 3},
    DELAY: {"native": [60], "bastion": [100], "plain": [58]},
    SIZE: {"native": [17]},
}


def peer(name, **options):
    return Peer(name, name, lambda site, backend: nullcontext(Route(name)), **options)


PEERS = [peer("native", within=("plain", 0.05)), peer("bastion"), peer("plain")]


def verdicts(samples):
    figures = report.summarize(samples, PEERS, 3, [])["figures"]
    return [[(each["kind"], each["met"]) for each in figure["targets"]] for figure in figures]


def test_medians_are_judged_in_the_direction_of_each_figure():
    assert verdicts(SAMPLES) == [
        [("required", True), ("goal", False), ("cost", False)],
        [("goal", True), ("cost", True)],
        [("required", False)],
    ]


def test_a_ratio_is_taken_within_each_round():
    drifting = {RATE: {"native": [100, 140, 300], "plain": [101, 200, 303]}}
    assert verdicts(drifting) == [[("cost", True)]]


def test_a_target_may_name_the_release_as_its_own_baseline():
    figure = Figure("Opens", "1/s", True, (Target("required", 1.3, baseline="release"),))
    assert verdicts({figure: {"native": [125], "release": [100], "bastion": [1]}}) == [
        [("required", False)]
    ]


def test_a_check_runs_again_on_the_release_and_each_of_our_columns_gets_a_ratio():
    def run(pumps, rounds):
        for name in ("native", "crowded", "nginx"):
            yield name, {SIZE: 4 if pumps == ["release"] else 3}

    samples, peers = {}, [peer("native"), peer("release")]
    for name, values in run_checks([Check("size", run, outsiders=("nginx",))], peers, 1, []):
        samples[name] = [values[SIZE]]
    summary = report.summarize({SIZE: samples}, peers, 1, [])
    assert summary["figures"][0]["to_release"] == {"native": [0.75], "crowded": [0.75]}
    assert report.markdown(summary).count(report.times(0.75)) == 2


def test_a_round_that_hangs_is_given_up(monkeypatch):
    monkeypatch.setattr("bench.runner.ROUND_SECONDS", 0.01)
    failures, hang = [], Load("hang", Site(nullcontext), lambda route, backend: time.sleep(20))
    assert not list(run_loads([hang], PEERS[:1], 2, failures))
    assert failures == ["hang over native"]


def test_a_target_has_no_verdict_without_its_baseline():
    assert verdicts({RATE: {"native": [200]}}) == [[]]


def test_the_chart_shows_a_shorter_delay_as_better():
    drawing = ElementTree.fromstring(chart.svg(report.summarize(SAMPLES, PEERS, 3, [])))
    assert {RATE.title, report.times(2), report.times(100 / 60)} <= set(drawing.itertext())


def test_peers_take_turns_and_one_that_fails_is_named_and_dropped():
    def measure(route, backend):
        return {RATE: 1 / (route.port != "plain")}

    failures = []
    rounds = run_loads([Load("echo", Site(nullcontext), measure)], PEERS, 2, failures)
    assert [name for name, _ in rounds] == ["native", "bastion", "bastion", "native"]
    assert "echo over plain" in report.markdown(report.summarize(SAMPLES, PEERS, 2, failures))


def test_the_soak_forgives_a_warm_up_but_not_a_leak():
    def result(usage):
        return judge_usage("gateway", [usage(second) for second in range(1800)])[-1]

    assert result(lambda second: (10**5 * min(second, 300), 20 + second % 9)) == "ok"
    assert result(lambda second: (10**4 * second, 20)) == "FAILED"
    assert result(lambda second: (10**8, 20 + second // 100)) == "FAILED"
