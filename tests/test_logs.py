import json
import logging
import os
import subprocess
import sys

import pytest

from tunnelplane import logs

log = logs.get_logger("test")
HOSTILE = 'a\n{"event": "forged"}\x1b[2J\u2028\u202e'


@pytest.fixture(autouse=True)
def _restore(monkeypatch):
    root = logging.getLogger(logs.ROOT)
    monkeypatch.setattr(root, "handlers", [])
    monkeypatch.setattr(root, "propagate", True)
    level = root.level
    yield
    root.setLevel(level)


def test_a_record_is_one_json_object_whose_own_fields_cannot_be_replaced(capsys):
    logs.configure("INFO")
    log.debug("unseen")
    log.warning("slow", hint=HOSTILE, level="x", ratio=float("nan"), count=3, cause=OSError())
    [line] = capsys.readouterr().err.splitlines()
    record = json.loads(line)
    assert record.pop("time").endswith("Z")
    assert record == {
        "level": "warning",
        "logger": "tunnelplane.test",
        "event": "slow",
        "hint": HOSTILE,
        "level_": "x",
        "ratio": "nan",
        "count": 3,
        "cause": "OSError",
    }


def test_a_peers_text_cannot_start_a_line_or_drive_a_terminal(capsys):
    logs.configure(format="console")
    try:
        raise ValueError(HOSTILE)
    except ValueError:
        log.exception("failed", hint=HOSTILE, plain="word")
    first, *traceback = capsys.readouterr().err.splitlines()
    assert first.isprintable()
    assert first.endswith("plain=word")
    assert traceback
    assert all(line.startswith("    ") and line.isprintable() for line in traceback)


def test_a_long_value_is_cut(capsys):
    logs.configure()
    log.info("long", value="x" * 5000)
    assert json.loads(capsys.readouterr().err)["value"] == "x" * 1024 + "...(3976 more)"


def test_an_embedding_program_sees_ordinary_records(caplog):
    log.error("tunnel failed", cause="no route")
    assert caplog.messages == ['tunnel failed cause="no route"']


def test_a_throttle_says_how_much_it_held_back():
    times = iter([0, 0.1, 0.2, 0.9, 1.0, 1.1])
    throttle = logs.Throttle(interval=1, burst=2, clock=lambda: next(times))
    written = []
    for number in range(6):
        throttle(lambda event, **fields: written.append(fields), "dropped", number=number)
    assert written == [{"number": 0}, {"number": 1}, {"number": 4, "held_back": 2}, {"number": 5}]


def test_a_stderr_that_nobody_reads_loses_lines_and_holds_nothing_up():
    program = """if True:
        from tunnelplane import logs
        logs.configure()
        with logs.written_by_a_thread():
            for _ in range(6000):
                logs.get_logger("test").info("x" * 1000)
            print(logs.dropped_lines())
    """
    reader, writer = os.pipe()
    with open(reader, "rb"), open(writer, "wb") as stderr:
        command = [sys.executable, "-c", program]
        assert 0 < int(subprocess.check_output(command, stderr=stderr, timeout=60)) < 6000
