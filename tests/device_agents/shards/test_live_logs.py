"""A board's life during a run: files that grow and rotate, power cuts, and a full card."""

import errno
import os
import shutil
import struct
from dataclasses import replace

import numpy as np
import pytest

from device_agents.compute.app_messages import Answer, Parcel, Terms
from device_agents.compute.states import short_name
from device_agents.protocol.messages import Work
from device_agents.shards import CacheError
from device_agents.shards.readers.file_prefix import FilePrefix
from device_agents.shards.store import Store
from hgc_fl import RunError
from tests.device_agents.shards.boards import Boards, one_site
from tests.harness import sensors

SECRET = b"resting pulse"
TWO_SITES = '[[gateway]]\nname = "far"\nworker = [{ name = "w" }]\n'


def files_of(folder, pattern="*"):
    return [path for path in folder.rglob(pattern) if path.is_file()]


def empty(folder, pattern="*"):
    assert files_of(folder, pattern)
    for path in files_of(folder, pattern):
        path.chmod(0o644)
        path.write_bytes(b"")


def grow_and_rotate(log):
    with log.open("a") as file:
        file.write("1,2,3,4,sleeping\n5,6")
    log.rename(log.with_name("log.csv.1"))
    sensors.write_table(log, 30, seed=7)


@pytest.mark.parametrize("data", ["logs", "logs/log.csv"])
@pytest.mark.parametrize("lost", ["", "files/*", "*.json", "*"])
def test_a_restarted_board_has_the_rows_of_the_start_whatever_its_cache_lost(tmp_path, data, lost):
    log = sensors.write_table(tmp_path / "logs" / "log.csv", 90)
    boards = Boards(tmp_path, one_site(data, training="shards = 2"))
    boards.problem()
    before = boards.rows()
    grow_and_rotate(log)
    if lost:
        empty(boards.cache("g/1"), lost)
    boards.boot("g/1")
    boards.remind()
    np.testing.assert_equal(boards.rows(), before)
    assert len(before[0]) == 90


@pytest.mark.parametrize("share", ["device", "site"])
def test_rows_that_are_gone_from_a_board_come_from_its_gateway_or_are_missed(tmp_path, share):
    log = sensors.write_table(tmp_path / "log.csv", 90)
    boards = Boards(tmp_path, one_site("log.csv", share=share))
    boards.problem()
    before = boards.rows()
    sensors.write_table(log, 90, seed=1)
    empty(boards.cache("g/1"))
    boards.boot("g/1")
    if share == "site":
        np.testing.assert_equal(boards.rows(), before)
    else:
        with pytest.raises(CacheError, match="changed or gone since the run began"):
            boards.rows()


def test_a_gateway_that_has_lost_its_replica_gets_it_from_a_board_that_lost_its_index(tmp_path):
    log = sensors.write_table(tmp_path / "logs" / "log.csv", 90)
    boards = Boards(tmp_path, one_site("logs", share="site"))
    boards.problem()
    before = boards.rows()
    grow_and_rotate(log)
    for device in ("g/1", "g"):
        empty(boards.cache(device))
        boards.boot(device)
        boards.remind()
    np.testing.assert_equal(boards.rows("g"), before)


def test_the_next_run_reads_a_table_again_whose_cached_rows_were_emptied(tmp_path):
    sensors.write_table(tmp_path / "log.csv", 90)
    boards = Boards(tmp_path, one_site("log.csv"))
    boards.problem()
    before = boards.rows()
    empty(boards.cache("g/1"), "files/*")
    boards.boot("g/1")
    boards.problem()
    np.testing.assert_equal(boards.rows(), before)


def test_a_log_that_is_rotated_while_it_is_read_is_read_once(tmp_path, monkeypatch):
    log = sensors.write_table(tmp_path / "logs" / "log.csv", 90)
    opened, original = [], FilePrefix.open

    def rotating(file_prefix):
        opened.append(file_prefix)
        if len(opened) == 2:
            grow_and_rotate(log)
        return original(file_prefix)

    monkeypatch.setattr(FilePrefix, "open", rotating)
    assert Boards(tmp_path, one_site("logs")).survey().rows() == {0: 90}
    assert log.with_name("log.csv.1").exists()


@pytest.mark.parametrize("change", ["append", "delete"])
def test_an_apps_replicas_are_of_the_log_as_it_was_also_after_a_restart(tmp_path, write, change):
    log = write("2.5\n" * 9, "a.log")
    boards = Boards(tmp_path, '[[gateway]]\nname = "g"\ndata = "a.log"\nworker = [{ name = "w" }]')
    boards.survey(app=True)
    if change == "append":
        write("2.5\n" * 12, "a.log")
        empty(boards.cache("g"), "files/*")
    else:
        log.unlink()
    boards.boot("g")
    boards.remind()
    path, _ = boards.local["g/w"].partitions(boards.plan("g/w", [0]))[0]
    assert path.read_text() == "2.5\n" * 9


def test_an_app_goes_on_at_home_when_its_log_has_grown_across_a_restart(tmp_path, write):
    write(SECRET, "a.log")
    boards = Boards(tmp_path, one_site("a.log", share="site"))
    boards.survey(app=True)
    log = write(SECRET * 2, "a.log")
    boards.boot("g/1")
    boards.remind()
    assert boards.local["g/1"].partitions(boards.plan("g/1", [0]))[0][0] == log
    assert boards.holders(SECRET) == {"g"}


def needing(references):
    names = references and [short_name(reference) for reference in references]
    terms = Terms(None, (), None, "", False, {}, needed_states=names)
    return Work(0, 0, 1, 0, options=terms.to_text())


def sent_up(local, plan, state=SECRET, needed=None):
    reply = {0: Answer("w", state=state).to_bytes()}
    return bytes(Answer.from_bytes(local.withheld(plan, needing(needed), reply)[0]).state)


def sent_down(local, plan, state):
    request = {0: Parcel(None, state).to_bytes()}
    return bytes(Parcel.from_bytes(local.restored(plan, request)[0]).state)


@pytest.fixture
def app(tmp_path, write):
    def app(share):
        write("bed one", "bed.txt")
        boards = Boards(
            tmp_path, one_site("bed.txt", training="shards = 1", share=share) + TWO_SITES
        )
        boards.survey(app=True)
        return boards, boards.plan("g/1", [0])

    return app


@pytest.mark.parametrize(("share", "keeper"), [("device", "g/1"), ("site", "g")])
def test_an_apps_state_stays_on_its_device_while_its_share_is_in_doubt(app, share, keeper):
    boards, plan = app(share)
    local, (source,) = boards.local[keeper], plan.sources
    shutil.rmtree(boards.cache(keeper))
    claims = [source, source._replace(share="fleet"), source._replace(home="far/w", share="fleet")]
    for sources in [(), *((claim,) for claim in claims)]:
        assert SECRET not in sent_up(local, replace(plan, sources=sources))
    assert sent_down(local, plan, sent_up(local, plan)) == SECRET
    assert local.withheld(plan, needing(None), {0: SECRET}) == {}


def test_a_restarted_gateway_still_passes_on_a_state_that_is_shared_through_the_fleet(app):
    boards, _ = app("fleet")
    boards.boot("g")
    del boards.local["g/1"]
    assert sent_up(boards.local["g"], boards.plan("g", [0])) == SECRET


def test_the_needed_and_the_latest_states_are_kept_whatever_the_clock_says(app):
    boards, plan = app("device")
    references = []
    for number in range(30):
        needed = references[4:5] + references[-1:]
        references.append(sent_up(boards.local["g/1"], plan, b"%d" % number, needed))
        for path in (boards.cache("g/1") / "local" / "states").rglob("*"):
            age = path.stat().st_mtime
            os.utime(path, (age + 3600,) * 2)  # So each new one seems the oldest.
    boards.boot("g/1")
    found = [sent_down(boards.local["g/1"], plan, reference) for reference in references]
    assert [state for state in found if state not in references] == [b"4", b"27", b"28", b"29"]


@pytest.mark.parametrize(("cache_bytes", "kept"), [(10_000, [0, 3, 4, 5, 6]), (500, [0, 5, 6])])
def test_the_states_of_earlier_runs_stay_while_there_is_room(app, cache_bytes, kept):
    boards, plan = app("device")
    local, references = boards.local["g/1"], []
    local.keeper.cache_bytes = cache_bytes
    for run in range(7):
        own = replace(plan, job=plan.job._replace(run=str(run)))
        references.append(sent_up(local, own, bytes([run]) * 100, references[:1]))
    found = [sent_down(local, own, reference) for reference in references]
    assert [state[0] for state in found if state not in references] == kept


def test_replicas_go_when_their_source_leaves_the_fleet_file(tmp_path):
    table = sensors.write_table(tmp_path / "log.csv", 20)
    row = struct.pack("<4d", *sensors.read_table(table)[0][7])
    boards = Boards(tmp_path, one_site("log.csv", share="fleet") + TWO_SITES)
    boards.problem()
    boards.rows("far/w")
    assert boards.holders(row) == {"g/1", "g", "server", "far", "far/w"}

    sensors.write_table(tmp_path / "other.csv", 20, seed=1)
    text = '[[gateway]]\nname = "g"\ndata = "other.csv"\nworker = [{ name = "1" }]\n'
    empty(boards.cache("far"), "listings/*")
    boards = Boards(tmp_path, text + TWO_SITES)
    boards.problem()
    for device in boards.fleet.devices:
        boards.without_data(device)
    assert boards.holders(row) == set()


@pytest.fixture
def fill(monkeypatch):
    """Let a board's card take one more file, and no more."""
    accept = Store.accept

    def fill(cache):
        taken = []

        def accept_one(store, partial, path):
            if cache in path.parents:
                taken.append(path)
                if len(taken) > 1:
                    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), str(partial))
            accept(store, partial, path)

        monkeypatch.setattr(Store, "accept", accept_one)

    return fill


@pytest.fixture
def two_boards(tmp_path):
    def two_boards(share="device", coverage=1):
        for name in ("a/1.csv", "a/2.csv", "b.csv"):
            sensors.write_table(tmp_path / name, 30, seed=len(name) + ord(name[2]))
        keys = f"min-coverage = {coverage}"
        return Boards(tmp_path, one_site("a", "b.csv", training=keys, share=share))

    return two_boards


def test_a_full_card_is_named_and_stops_only_a_run_that_needs_its_board(two_boards, fill):
    fill((boards := two_boards()).cache("g/1"))
    with pytest.raises(RunError, match="g/1: it cannot write its cache: its disk is full"):
        boards.survey()
    data = two_boards(coverage=0.5).survey()
    assert data.unreachable_shards(frozenset()) == {0}
    assert "its disk is full" in data.notes()[0]
    assert not files_of(boards.cache("g/1"), "incoming/*")


def test_a_gateways_replica_is_used_for_a_board_whose_card_is_full(two_boards, fill, tmp_path):
    (boards := two_boards("site")).survey()
    for name in ("3.csv", "4.csv"):
        sensors.write_table(tmp_path / "a" / name, 30, seed=int(name[0]))
    fill(boards.cache("g/1"))
    assert boards.survey().rows() == {0: 60, 1: 30}
    assert "its disk is full, so its gateway's last replica is used" in boards.data.notes()[0]


def test_a_download_that_fills_a_card_leaves_nothing_behind(two_boards, fill):
    (boards := two_boards("site")).problem()
    before = files_of(boards.cache("g/2"))
    fill(boards.cache("g/2"))
    with pytest.raises(CacheError, match="the data of g/1: its disk is full"):
        boards.plan("g/2", [0])
    assert files_of(boards.cache("g/2")) == before
