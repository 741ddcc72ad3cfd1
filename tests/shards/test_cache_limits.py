"""Files that vanish from a cache, and more shards than a process may have open files."""

import hashlib
import resource
import shutil
from pathlib import Path
from unittest.mock import Mock

import pytest

from device_agents.protocol.messages import Piece, ShardFile
from device_agents.shards.cache import Cache
from device_agents.shards.supply import Supply
from hgc_fl.fleet.tables import MAX_SHARDS

DATA = b"0123456789"
FILE = ShardFile(0, hashlib.sha256(DATA).hexdigest(), len(DATA))


@pytest.fixture
def site(tmp_path):
    """Return a cache, its supply, and a function that answers the latest request with 4 bytes."""
    cache, uplink = Cache(tmp_path / "cache", 100), Mock()
    supply = Supply(cache, uplink, lambda: 0.0)

    def answer(times):
        for _ in range(times):
            offset = uplink.send.call_args.args[1].offset
            supply.receive(Piece(FILE.digest, offset, DATA[offset : offset + 4]))

    supply.want([FILE])
    return cache, supply, answer


@pytest.mark.parametrize("damage", [shutil.rmtree, lambda f: (f / FILE.digest).write_text("x")])
def test_a_shard_that_is_lost_during_a_run_is_fetched_again(site, tmp_path, damage):
    cache, supply, answer = site
    answer(3)
    assert cache.holds([FILE.digest])
    damage(tmp_path / "cache")
    assert cache.piece(FILE.digest, 0) == b""
    assert not cache.holds([FILE.digest])
    supply.tick()
    answer(3)
    assert cache.piece(FILE.digest, 0) == DATA


def test_a_shard_that_is_deleted_while_it_arrives_starts_again(site, tmp_path):
    cache, _, answer = site
    answer(1)
    shutil.rmtree(tmp_path / "cache")
    answer(2)
    assert not cache.holds([FILE.digest])
    answer(2)
    view = cache.view(FILE.digest)
    shutil.rmtree(tmp_path / "cache")
    assert view == DATA and view.readonly


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="it reads Linux's /proc")
def test_the_most_shards_take_no_open_file_and_one_mapping_each(tmp_path):
    cache, names = Cache(tmp_path, 1 << 20), [f"{number:064x}" for number in range(MAX_SHARDS)]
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
