"""What SQLite and PostgreSQL both promise."""

import secrets
import stat
from concurrent.futures import ThreadPoolExecutor

import pytest

from testbed.processes import LOOPBACK
from testbed.servers import postgres, query
from testbed.sockets import closed_port
from tunnelplane.admin.store import EMPTY, StoreError, make_store
from tunnelplane.admin.store import store as tables
from tunnelplane.config.errors import ConfigError

ROW = ("setting", "it's 100% a ? name")


@pytest.fixture(scope="module")
def server():
    with postgres() as server:
        yield server


@pytest.fixture
def database(server):
    name = f"store_{secrets.token_hex(4)}"
    query(server.port, f"CREATE SCHEMA {name}")
    return f"postgresql://postgres@{LOOPBACK}:{server.port}/?options=-csearch_path%3D{name}"


@pytest.fixture(params=["sqlite", "postgresql"])
def location(request, tmp_path):
    sqlite = request.param == "sqlite"
    return tmp_path / "store.db" if sqlite else request.getfixturevalue("database")


def put(value):
    return lambda rows: rows.update({ROW: value})


def test_rows_are_added_replaced_and_removed(location):
    writer, reader = make_store(location, ""), make_store(location, "")
    assert reader.load() == EMPTY
    for edit, expected in [(put("é"), {ROW: "é"}), (put("b"), {ROW: "b"}), (dict.clear, {})]:
        known = reader.load()
        saved = writer.update(edit)
        assert reader.load(known) == saved
        assert saved.rows == expected
        assert reader.load(saved) is saved


def test_a_refused_edit_changes_nothing(location):
    store = make_store(location, "")
    saved = store.update(put("a"))
    with pytest.raises(KeyError):
        store.update(lambda rows: (rows.clear(), rows["absent"]), saved)
    assert store.load() == saved == (saved.revision, {ROW: "a"})


def test_writers_who_start_together_on_an_empty_store_lose_nothing(location):
    def count(_):
        store, known = make_store(location, ""), EMPTY
        for _ in range(3):
            known = store.update(lambda rows: rows.update({ROW: rows.get(ROW, "") + "x"}), known)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(count, range(4)))
    assert make_store(location, "").load().rows == {ROW: "x" * 12}


def test_a_migration_runs_whole_or_not_at_all_and_older_gateways_then_refuse(location, monkeypatch):
    store, released = make_store(location, ""), tables.MIGRATIONS
    store.update(put("a"))
    step = "UPDATE tunnelplane_rows SET value = value || '+'"
    monkeypatch.setattr(tables, "MIGRATIONS", [*released, (step, "NONSENSE")])
    with pytest.raises(StoreError, match="syntax"):
        store.load()
    monkeypatch.setattr(tables, "MIGRATIONS", [*released, (step,)])
    assert store.load().rows == store.load().rows == {ROW: "a+"}
    monkeypatch.undo()
    for use in (store.load, lambda: store.update(put("b"))):
        with pytest.raises(StoreError, match=r"has version 2.*upgrade"):
            use()


def test_tenants_share_a_database_and_no_rows(database):
    make_store(database, "one").update(put("a"))
    assert make_store(database, "two").load() == EMPTY


def test_the_file_is_private_and_made_only_by_a_change(tmp_path):
    store = make_store(path := tmp_path / "store.db", "")
    store.load()
    assert not path.exists()
    store.update(put("a"))
    assert stat.S_IMODE(path.stat().st_mode) == 0o600


def test_another_kind_of_file_is_left_alone(tmp_path):
    (path := tmp_path / "notes").write_text(text := "not a database\n" * 100)
    with pytest.raises(StoreError, match="names the right file"):
        make_store(path, "").update(put("a"))
    assert path.read_text() == text


def test_without_a_location_changes_last_in_memory():
    store = make_store(None, "")
    store.update(put("a"))
    assert store.load().rows == {ROW: "a"}


@pytest.mark.parametrize("password", ["hunter2", "a@hunter2", "hunter2/a", "hunter2%zz"])
def test_no_error_shows_the_password(password):
    with closed_port() as port, pytest.raises((StoreError, ConfigError)) as caught:
        make_store(f"postgresql://user:{password}@{LOOPBACK}:{port}/db", "").load()
    assert "hunter2" not in str(caught.value)
    assert caught.value.remedy
