"""The server's shards in a device's cache: files that vanish or are damaged, and its limits."""

import hashlib
import resource
import shutil
from pathlib import Path

import pytest

from device_agents.kit.settings import MEGABYTE, Endpoint, WorkerSettings
from device_agents.protocol.messages import Assign, Fetch, Job, Piece, ShardFile
from device_agents.protocol.ports import PARENT
from device_agents.shards import CacheError
from device_agents.shards.local.keeper import Keeper
from device_agents.shards.store import PIECE_BYTES, Store
from hgc_fl.fleet.tables import MAX_SHARDS

DATA = b"0123456789" * (PIECE_BYTES // 4)
"""Two pieces and a half."""

DIGEST = hashlib.sha256(DATA).hexdigest()


def plan(*contents, number=1):
    files = (ShardFile(k, hashlib.sha256(c).hexdigest(), len(c)) for k, c in enumerate(contents))
    return Assign(number, Job("logistic", 0, len(contents)), (), tuple(files))


class Board:
    """A worker's keeper, whose parent answers only when it is told to."""

    def __init__(self, cache, cache_mb=8):
        self.asked, self.now, self.busy, self.round_trip_s = [], 0.0, False, 0.0
        self.keeper = Keeper(
            WorkerSettings("g", "w", Endpoint("127.0.0.1", 1), cache, cache_mb),
            lambda _, request: self.asked.append(request),
            lambda: self.now,
            None,
            lambda: self.busy,
            lambda _: self.round_trip_s,
        )

    def answer(self, times, data=DATA):
        for _ in range(times):
            self.keeper.advance()
            request = self.asked.pop()
            piece = Piece(request.digest, request.offset, data[request.offset :][:PIECE_BYTES])
            self.keeper.receive(PARENT, piece)


@pytest.fixture
def cache(tmp_path):
    return tmp_path / "cache"


@pytest.fixture
def board(cache):
    board = Board(cache)
    board.keeper.want([plan(DATA)])
    return board


def overwrite(cache):
    (cache / DIGEST).chmod(0o644)
    (cache / DIGEST).write_bytes(DATA[::-1])


@pytest.mark.parametrize("damage", [shutil.rmtree, overwrite])
def test_a_shard_that_is_lost_during_a_run_is_fetched_again(board, cache, damage):
    board.answer(3)
    assert not board.keeper.lacking(plan(DATA))
    damage(cache)
    assert board.keeper.store.piece(Fetch(DIGEST, 0)) is None
    assert board.keeper.lacking(plan(DATA)) == len(DATA)
    board.answer(3)
    assert board.keeper.store.piece(Fetch(DIGEST, 0)).body == DATA[:PIECE_BYTES]


def test_a_shard_that_is_deleted_while_it_arrives_starts_again(board, cache):
    board.answer(1)
    shutil.rmtree(cache)
    board.answer(3)
    assert board.keeper.lacking(plan(DATA))
    board.answer(1)
    view = board.keeper.store.view(DIGEST)
    shutil.rmtree(cache)
    assert view == DATA and view.readonly


def test_a_shard_goes_on_arriving_under_the_next_plan(board):
    board.answer(2)
    board.keeper.want([plan(DATA, number=2)])
    board.answer(1)
    assert (board.keeper.lacking(plan(DATA, number=2)), board.asked) == (0, [])


@pytest.mark.parametrize(("percent", "at_once"), [(10, 6), (30, 3), (60, 1), (120, 1)])
def test_a_gateway_is_asked_for_no_more_than_a_piece_of_shards_at_once(cache, percent, at_once):
    board = Board(cache, cache_mb=32)
    board.keeper.want([plan(*(bytes([n]) * (PIECE_BYTES * percent // 100) for n in range(6)))])
    board.keeper.advance()
    assert len(board.asked) == at_once


def test_a_far_gateway_is_asked_ahead_and_again_from_a_piece_that_was_lost(cache):
    board = Board(cache)
    board.round_trip_s = 0.3
    board.keeper.want([plan(DATA)])
    board.keeper.advance()
    assert [request.offset // PIECE_BYTES for request in board.asked] == [0, 1, 2]
    first, _, last = board.asked
    board.asked = [last, first]
    board.answer(2)
    assert board.keeper.lacking(plan(DATA))
    board.keeper.advance()
    assert [request.offset // PIECE_BYTES for request in board.asked] == [1, 2]
    board.asked.reverse()
    board.answer(2)
    assert not board.keeper.lacking(plan(DATA))
    assert board.keeper.store.view(DIGEST) == DATA


def test_a_piece_is_asked_for_again_only_once_the_link_is_idle(board):
    board.busy = True
    for board.now in (0, 10, 20):
        board.keeper.advance()
    assert len(board.asked) == 1
    board.busy, board.now = False, 30
    board.keeper.advance()
    assert board.asked == [Fetch(DIGEST, 0)] * 2


def test_a_shard_is_kept_by_content_and_checked_after_a_restart(board, cache):
    def lacking_after_restart():
        keeper = Board(cache).keeper
        keeper.want([plan(DATA)])
        return keeper.lacking(plan(DATA))

    board.answer(3)
    assert not lacking_after_restart()
    overwrite(cache)
    assert lacking_after_restart() == len(DATA)


def test_the_cache_stays_within_its_limit(board, cache):
    board.answer(3)
    new = bytes(4 * MEGABYTE)
    with pytest.raises(CacheError, match="max-shards"):
        board.keeper.want([plan(DATA, new)])
    board.keeper.want([plan(new, number=2)])
    board.answer(2, DATA)
    with pytest.raises(CacheError, match="has changed"):
        board.keeper.lacking(plan(new, number=2))
    assert not [path for path in cache.iterdir() if path.is_file()]


@pytest.mark.parametrize("name", ["../outside", "/outside", "", "A" * 64, "a" * 64 + "\n"])
def test_only_a_digest_becomes_a_file_name(board, tmp_path, name):
    with pytest.raises(CacheError):
        board.keeper.want([Assign(2, Job("logistic", 0, 1), (), (ShardFile(0, name, 4),))])
    board.keeper.receive(PARENT, Piece(name, 0, b"data"))
    assert board.keeper.store.piece(Fetch(name, 0)) is None
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="it reads Linux's /proc")
def test_the_most_shards_take_no_open_file_and_one_mapping_each(tmp_path):
    cache, names = Store(tmp_path), [f"{number:064x}" for number in range(MAX_SHARDS)]
    for name in names:
        (tmp_path / name).write_text(name)
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(1024, limits[0]), limits[1]))
    try:
        plans = [[cache.view(name) for name in names] for _ in range(2)]
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
    assert [bytes(view).decode() for view in plans[1]] == names
    assert Path("/proc/self/maps").read_text().count(str(tmp_path)) == MAX_SHARDS
    del plans
    assert str(tmp_path) not in Path("/proc/self/maps").read_text()
