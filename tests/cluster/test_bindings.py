import pytest
import trio

from testbed.parts import eventually
from tunnelplane.cluster import bindings as module
from tunnelplane.cluster.bindings import FileBindings


async def test_a_key_pushes_out_only_its_own_least_used(monkeypatch):
    monkeypatch.setattr(module, "MAX_BINDINGS_PER_KEY", 2)
    bindings = FileBindings(None)
    for owner, name in ("ya", "xa", "xb"):
        await bindings.bind(owner, name, "one", "")
    await bindings.find("x", "a")
    await bindings.bind("x", "c", "one", "")
    assert [each.owner + each.name for each in await bindings.page(("", ""), 9)] == [
        "xa",
        "xc",
        "ya",
    ]


async def test_a_clear_is_on_disk_when_it_returns(tmp_path, nursery):
    path = tmp_path / "bindings.json"
    bindings = FileBindings(path)
    nursery.start_soon(bindings.run)
    await bindings.bind("key", "name", "one", "")
    await eventually(path.exists)
    assert await FileBindings(path).find("key", "name") == "one"
    assert await bindings.clear() == 1
    assert await FileBindings(path).count() == 0


@pytest.mark.parametrize(
    "content", [b"", b"\xff{", b'{"version": 2, "bindings": {}}', b'{"version": 1, "bindings": 3}']
)
async def test_a_damaged_file_is_reported_and_does_not_stop_a_start(tmp_path, caplog, content):
    (path := tmp_path / "bindings.json").write_bytes(content)
    assert await FileBindings(path).count() == 0
    assert "cannot load sticky bindings" in caplog.text


async def test_a_file_that_cannot_be_written_is_reported_and_tried_again(tmp_path, caplog):
    path = tmp_path / "absent" / "bindings.json"
    bindings = FileBindings(path)
    await bindings.bind("key", "name", "one", "")
    async with trio.open_nursery() as nursery:
        nursery.start_soon(bindings.run)
        await eventually(lambda: "session_bindings_file" in caplog.text)
        path.parent.mkdir()
        nursery.cancel_scope.cancel()
    assert await FileBindings(path).find("key", "name") == "one"
