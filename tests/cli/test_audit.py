"""`tunnelplane audit` makes one row of each tunnel's records."""

import csv
import gzip
import io
import json
import tracemalloc
from datetime import UTC, datetime, timedelta

import msgspec
import pytest
from click.testing import CliRunner

from tunnelplane.cli.audit import command
from tunnelplane.cli.audit_files import Record
from tunnelplane.cli.audit_rows import Joiner
from tunnelplane.config.errors import ConfigError

START = datetime(2027, 1, 15, 8, tzinfo=UTC)


def record(second, operation, path="a", **metadata):
    common = {"from": "ag::prod::ann::1", "to": "sv::pg::1", "tunnel_id": "t", "remote_hint": "db"}
    fields = {
        "timestamp": (START + timedelta(seconds=second)).isoformat(),
        "operation": f"tunnel_{operation}",
        "gateway_id": path,
        "key": "ann",
        "metadata": common | metadata,
    }
    return json.dumps(fields) + "\n"


def closed(second, path="a", total=0, **metadata):
    ending = {"outcome": "opened", "end": "normal", "total_bytes_to_caller": total}
    return record(second, "closed", path, **ending | metadata)


@pytest.fixture
def audit(tmp_path):
    def run(*files, options=(), form="json"):
        paths = [tmp_path / str(number) for number in range(len(files))]
        for path, content in zip(paths, files, strict=True):
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        result = CliRunner().invoke(command, [*map(str, paths), "--format", form, *options])
        if form == "json":
            result.rows = [json.loads(line) for line in result.stdout.splitlines()]
        return result

    return run


def columns(result, *names):
    return [tuple(row[name] for name in names) for row in result.rows]


@pytest.mark.parametrize("noticed", [None, 5, 15, 99])
def test_a_tunnel_is_one_row_whenever_its_first_gateway_notices_the_loss(audit, noticed):
    first = record(0, "opened", lifelong_id="x", peer="192.0.2.7:1")
    if noticed:
        first += closed(noticed, total=3, lifelong_id="x", path_lost=True)
    second = record(10, "resumed", "b", lifelong_id="x")
    last = closed(60, "b", 900, lifelong_id="x", outcome="resumed")
    result = audit(last, gzip.compress(first.encode()), second)
    names = ("id", "seconds", "peer", "bytes_to_caller", "resumes", "outcome")
    assert columns(result, *names) == [("x", 60, "192.0.2.7:1", 900, 1, "normal")]
    assert (result.exit_code, result.stderr) == (0, "")


@pytest.mark.parametrize("by_terminator", [False, True])
def test_a_failed_resume_does_not_end_a_tunnel_that_goes_on(audit, by_terminator):
    failed = {"lifelong_id": "x", "outcome": "resume_failed"}
    attempt = record(1, "resume_failed", "b", **failed)
    if by_terminator:
        attempt = record(1, "resumed", "b", lifelong_id="x") + attempt + closed(1, "b", **failed)
    start, end = record(0, "opened", lifelong_id="x"), closed(500, total=900, lifelong_id="x")
    names = ("seconds", "bytes_to_caller", "outcome")
    assert columns(audit(start + attempt + end), *names) == [(500, 900, "normal")]
    assert columns(audit(start + attempt), "outcome") == [("resume_failed",)]


def test_a_late_close_of_an_earlier_path_leaves_a_tunnel_open(audit):
    result = audit(
        record(0, "resumed", lifelong_id="x")
        + record(1, "resumed", "b", lifelong_id="x")
        + closed(2, lifelong_id="x", outcome="resumed", path_lost=True)
    )
    assert columns(result, "ended", "outcome") == [(None, "open")]


def test_a_released_terminators_resume_is_joined_by_the_id_that_its_loss_names(audit):
    result = audit(
        record(0, "opened", lifelong_id="x")
        + closed(1, lifelong_id="x", path_lost=True, resumes_as="y")
        + record(2, "resumed", "b", lifelong_id="y")
        + closed(3, "b", lifelong_id="y", outcome="resumed")
    )
    assert columns(result, "id", "seconds") == [("x", 3)]


def test_the_first_releases_records_and_refusals_have_rows(audit):
    result = audit(
        record(0, "opened")
        + record(1, "open_failed", "b")
        + record(2, "closed", reason="NORMAL", bytes_to_caller=7)
        + record(3, "opened")
        + record(4, "open_failed")
        + record(4, "closed", reason="ERROR")
        + record(5, "opened")
    )
    assert columns(result, "seconds", "bytes_to_caller", "outcome") == [
        (0, 0, "refused"),
        (2, 7, "normal"),
        (1, 0, "refused"),
        (None, 0, "open"),
    ]


@pytest.mark.parametrize(
    ("options", "hints"),
    [
        ("--since 2027-01-15T08:00:05", "db other"),
        ("--since 2027-01-15T09:00:15+01:00", "other"),
        ("--until 2027-01-15T08:00:20Z", "db"),
        ("--caller ag::*::bob::*", "other"),
        ("--caller ann --service pg", "db"),
        ("--service sv::redis", "other"),
        ("--hint d?", "db"),
    ],
)
def test_filters(audit, options, hints):
    other = {"from": "ag::prod::bob::1", "to": "sv::redis::1", "remote_hint": "other"}
    text = record(0, "opened") + closed(10) + record(20, "opened", **other)
    assert [row["hint"] for row in audit(text, options=options.split()).rows] == hints.split()


@pytest.mark.parametrize("hint", ["=1+1", " @SUM(A1)", "-2", "007", "1/2", "TRUE", "'a"])
def test_a_callers_text_stays_text_in_a_spreadsheet(audit, hint):
    output = audit(record(0, "opened", remote_hint=hint), form="csv").stdout
    [row] = csv.DictReader(io.StringIO(output))
    assert (row["hint"], row["caller"]) == (f"'{hint}", "ag::prod::ann::1")


def test_a_callers_text_cannot_drive_the_terminal(audit):
    output = audit(record(0, "opened", remote_hint="a\n\x1b[2J"), form="table").stdout
    assert r"a\n\x1b[2J" in output.splitlines()[1]


@pytest.mark.parametrize("bad", ["{", "[]", '{"a": 1}', "x" * 2**21], ids=len)
def test_an_unreadable_line_is_reported_and_the_rest_is_shown(audit, bad):
    result = audit("\ufeff" + record(0, "opened") + f"{bad}\r\n\r\n" + closed(1))
    assert (columns(result, "outcome"), result.exit_code) == ([("normal",)], 1)
    assert "line 2 is no audit record" in result.stderr


def test_a_cut_archive_a_missing_file_and_a_wrong_time_are_named(audit):
    result = audit(gzip.compress(record(0, "opened").encode())[:-4])
    assert (result.exit_code, "cannot be read past" in result.stderr) == (1, True)
    assert isinstance(CliRunner().invoke(command, ["absent"]).exception, ConfigError)
    assert "is not a time" in audit("", options=["--since", "1/2/27"]).stderr


def test_tunnels_that_have_ended_or_never_resume_hold_no_memory():
    def records():
        for number in range(3000):
            fields = {"lifelong_id": str(number), "tunnel_id": str(number)}
            yield record(60 * number, "opened", **fields)
            yield closed(60 * number, path_lost=bool(number % 2), **fields)

    decode = msgspec.json.Decoder(Record).decode
    tracemalloc.start()
    try:
        assert sum(1 for _ in Joiner().rows(map(decode, records()))) == 3000
        assert tracemalloc.get_traced_memory()[1] < 200_000
    finally:
        tracemalloc.stop()
