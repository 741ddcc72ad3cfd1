"""A program finds in a replica what it would find in the original."""

import os
import random
import sqlite3
from contextlib import closing

import pytest

from device_agents.shards import CacheError
from device_agents.shards.listing import Listing
from device_agents.shards.local import inventory
from device_agents.shards.readers.file_prefix import FilePrefix
from hgc_fl import InputError
from tests.device_agents.shards.boards import Boards

NAMES = ("a", "b c", "küche", ".hidden", "x.png", "a-wal", "\udcff", "-", "A", "line\nbreak")
CONTENTS = (b"", b"same", b"same", b"other")


def site(folder, data, on="worker"):
    """Return a site in which g/holder can hold a replica of the `data` of g/home, or of g."""
    keys = f'data = "{data}", share = "site"'
    on_gateway, on_worker = (f'data = "{data}"', "") if on == "gateway" else ("", f", {keys}")
    workers = f'[{{ name = "home"{on_worker} }}, {{ name = "holder" }}]'
    gateway = f'[[gateway]]\nname = "g"\n{on_gateway}\nworker = {workers}\n'
    return Boards(folder, f"[training]\nshards = 1\n{gateway}")


def replica(boards):
    return boards.local["g/holder"].partitions(boards.plan("g/holder", [0]))[0][0]


def as_found(root):
    """Return each name under `root`, with its time and any content."""
    folders = [folder for folder, _, _ in os.walk(root, followlinks=True)]
    paths = [root, *(path for folder in folders for path in (root / folder).iterdir())]
    return {
        str(path.relative_to(root)): (path.stat().st_mtime_ns, path.is_file() and path.read_bytes())
        for path in paths
    }


def fill_at_random(folder, rng, depth=0):
    folder.mkdir(exist_ok=True)
    for name in rng.sample(NAMES, rng.randint(0, 5)):
        path = folder / name
        if path.is_dir() or (not path.exists() and depth < 3 and rng.random() < 0.4):
            fill_at_random(path, rng, depth + 1)
        else:
            path.write_bytes(rng.choice((*CONTENTS, rng.randbytes(rng.randint(1, 5000)))))
            os.utime(path, ns=(0, rng.randrange(2**60)))
    os.utime(folder, ns=(0, rng.randrange(2**60)))


@pytest.mark.parametrize("seed", range(24))
def test_a_random_folder_is_copied_with_its_names_contents_empty_folders_and_times(
    tmp_path, write, seed
):
    rng, own = random.Random(seed), write("x", "own/first").parent
    (own / "linked").symlink_to(write("y", "elsewhere/file").parent)
    boards = site(tmp_path, "own", rng.choice(["worker", "gateway"]))
    for _ in range(3):  # A run, one after a change, and one after another change and a restart.
        fill_at_random(own, rng)
        boards.survey(app=True)
        assert as_found(replica(boards)) == as_found(own)
        boards.boot(rng.choice(boards.fleet.devices))


def test_a_file_system_without_links_gets_the_same(tmp_path, write, monkeypatch):
    def refuse(*_):
        raise PermissionError

    monkeypatch.setattr(os, "link", refuse)
    fill_at_random(own := write("x", "own/first").parent, random.Random(0))
    (boards := site(tmp_path, "own")).survey(app=True)
    assert as_found(replica(boards)) == as_found(own)


def test_what_cannot_be_copied_gets_a_note(tmp_path, write):
    own = write("x", "own/file").parent
    os.mkfifo(own / "pipe"), (own / "broken").symlink_to("nowhere"), (own / "up").symlink_to(".")
    boards = site(tmp_path, "own")
    assert "replicas lack 3 entries" in boards.survey(app=True).notes()[1]
    assert [path.name for path in replica(boards).iterdir()] == ["file"]


def test_only_a_listing_with_an_empty_folder_is_refused_by_earlier_agents(monkeypatch):
    full, empty = ({"": 1, "a": 2}, {"": 1, "a": 2, "a/b": 3})
    entries = (inventory.Entry("a/file", "0" * 64, 1),)
    written = [
        Listing("g", "", "d", entries, (4,), folders).to_bytes() for folders in (full, empty)
    ]
    monkeypatch.setattr("device_agents.shards.listing.FORMAT_VERSION", 1)
    assert Listing.from_bytes(written[0]).folders == full
    with pytest.raises(CacheError, match="update the kits"):
        Listing.from_bytes(written[1])


def total_in(database):
    with closing(sqlite3.connect(database)) as log:
        return log.execute("select sum(celsius) from reading").fetchone()[0]


@pytest.mark.parametrize("journal", ["wal", "delete"])
@pytest.mark.parametrize("data", ["logs", "logs/a b?.db"])
@pytest.mark.parametrize("on", ["worker", "gateway"])
def test_a_database_is_copied_with_what_is_committed_while_its_logger_writes(
    tmp_path, journal, data, on
):
    (tmp_path / "logs").mkdir()
    boards = site(tmp_path, data, on)
    with closing(sqlite3.connect(tmp_path / "logs/a b?.db", isolation_level=None)) as logger:
        logger.execute(f"pragma journal_mode = {journal}")
        logger.execute("create table reading (celsius real)")
        for runs in (1, 2):
            logger.execute("insert into reading values (1)")
            logger.execute("begin")
            logger.execute("insert into reading values (100)")
            assert len(list((tmp_path / "logs").iterdir())) > 1
            boards.survey(app=True)
            logger.execute("rollback")
            copy = replica(boards)
            assert total_in(copy if copy.is_file() else copy / "a b?.db") == runs


def test_nothing_is_written_beside_a_closed_database(tmp_path):
    (folder := tmp_path / "logs").mkdir()
    with closing(sqlite3.connect(folder / "a.db", isolation_level=None)) as logger:
        logger.execute("pragma journal_mode = wal")
        logger.execute("create table reading as select 5 as celsius")
    before = as_found(folder)
    (boards := site(tmp_path, "logs")).survey(app=True)
    assert (total_in(replica(boards) / "a.db"), as_found(folder)) == (5, before)


def test_one_file_of_two_that_belong_together_is_refused(tmp_path, write):
    write("rows", "a.duckdb"), write("more rows", "a.duckdb.wal")
    with pytest.raises(InputError, match="name the folder that holds both"):
        site(tmp_path, "a.duckdb").survey(app=True)


@pytest.fixture
def clips(tmp_path, write, monkeypatch):
    """Return a folder of 12 clips, of which only the oldest and the newest get a snapshot."""
    monkeypatch.setattr(inventory, "_FILES_AT_RISK", 2)
    for number in range(12):
        os.utime(write(f"clip {number}", f"own/{number:02}.wav"), (0, 1000 + number))
    return tmp_path / "own"


def texts_in(folder):
    return {path.name: path.read_text() for path in folder.iterdir()}


def test_files_that_go_or_change_before_the_gateway_has_them_are_amended(
    tmp_path, clips, monkeypatch
):
    keeper = (boards := site(tmp_path, "own")).local["g/home"].keeper
    finish = keeper._finish_scan

    def finish_and_record(result):
        if not result.report["amendments"]:
            (clips / "03.wav").unlink(), (clips / "04.wav").unlink()
            (clips / "05.wav").write_text("anew 5")
        finish(result)

    monkeypatch.setattr(keeper, "_finish_scan", finish_and_record)
    assert "left out 2 files that went" in boards.survey(app=True).notes()[1]
    assert texts_in(replica(boards)) == texts_in(clips)
    digests = keeper._scan_result.digests
    boards.boot("g/home")
    boards.remind()
    assert boards.local["g/home"].keeper._scan_result.digests == digests


def test_a_gateways_files_can_be_copied_all_run_long(tmp_path, clips):
    before = texts_in(clips)
    (boards := site(tmp_path, "own", "gateway")).survey(app=True)
    for path in list(clips.iterdir()):
        path.unlink()
    assert texts_in(replica(boards)) == before


def test_a_recorder_that_deletes_during_every_scan_does_not_stop_it(
    tmp_path, clips, write, monkeypatch
):
    opened, original = [], FilePrefix.open

    def recording(file):
        if file.path.parent == clips and file.path not in opened:
            opened.append(file.path)
            if int(file.path.stem) > 10:
                write(file.path.stem, f"own/{int(file.path.stem) + 1}.wav")
                file.path.unlink()
        return original(file)

    monkeypatch.setattr(FilePrefix, "open", recording)
    monkeypatch.setattr(inventory, "_RETRY_PAUSE_S", 0)
    boards = site(tmp_path, "own")
    assert "left out 1 file that went" in boards.survey(app=True).notes()[1]
    assert texts_in(replica(boards)) == {f"{n:02}.wav": f"clip {n}" for n in range(11)}
