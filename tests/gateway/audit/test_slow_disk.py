"""A disk that is slow delays opens, one that hangs refuses them, and neither stalls the rest."""

import threading

import pytest

from testbed.parts import eventually
from testbed.processes import PATIENCE
from tests.gateway.rig import KEYS, SERVICE, Reason, assert_carries, establish
from tunnelplane import line_writer
from tunnelplane.line_file import LineFile


@pytest.fixture
def disk(monkeypatch):
    """Writes wait while this is clear."""
    turning, append = threading.Event(), LineFile.append
    turning.set()
    monkeypatch.setattr(line_writer, "HANG_SECONDS", PATIENCE)
    monkeypatch.setattr(LineFile, "append", lambda *given: turning.wait() and append(*given))
    yield turning
    turning.set()


async def test_nothing_starts_before_its_record_and_then_all_does_in_order(
    disk, node, caller, service
):
    disk.clear()
    for id in "abc":
        caller.open(id, remote_hint=id)
    await caller.sync()
    await service.expect_nothing()
    disk.set()
    assert [(await service.expect_open()).remote_hint for _ in "abc"] == list("abc")
    assert len(node.records("tunnel_opened")) == 3


async def test_a_message_waits_for_its_record(disk, caller, service):
    disk.clear()
    caller.send(send={"target_topic": SERVICE})
    await caller.sync()
    await service.expect_nothing()
    disk.set()
    await service.expect("msg")


@pytest.mark.parametrize("change", [{"keys": KEYS[1:]}, {"acl": []}])
async def test_an_open_that_waits_for_the_disk_is_revoked_too(disk, node, caller, service, change):
    disk.clear()
    caller.open()
    await caller.sync()
    await node.reload(**change)
    disk.set()
    await node.record("tunnel_open_failed")
    await service.expect_nothing()
    await node.assert_holds_nothing()


@pytest.mark.parametrize("cure", ["the disk returns", "another path"])
async def test_a_write_that_hangs_refuses_opens_while_live_tunnels_go_on(
    disk, node, caller, service, monkeypatch, cure
):
    wire_id = await establish(caller, service)
    stuck, append = threading.Event(), LineFile.append
    monkeypatch.setattr(
        LineFile,
        "append",
        lambda file, lines: (
            (file.path.name == "other" or stuck.wait(PATIENCE)) and append(file, lines)
        ),
    )
    monkeypatch.setattr(line_writer, "HANG_SECONDS", 0.05)
    for id in "ab":
        caller.open(id)
        await caller.expect_close(Reason.ERROR, "a write does not return")
    assert "audit log" in node.gateway.why_not_ready()
    await assert_carries(caller, "t", service, wire_id)
    if cure == "another path":
        await node.reload(audit={"path": "other"})
    else:
        stuck.set()
    monkeypatch.setattr(line_writer, "HANG_SECONDS", PATIENCE)
    await eventually(lambda: node.gateway.why_not_ready() is None)
    await establish(caller, service, "c")
    stuck.set()
