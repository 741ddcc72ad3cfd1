"""No message can make an agent run other code, or write outside its cache."""

import hashlib
import sys

import pytest

from device_agents.compute.loader import Loader
from device_agents.kit.settings import Endpoint, WorkerSettings
from device_agents.protocol.messages import APP, Assign, Job, ShardFile
from device_agents.shards.cache import Cache, CacheError


def shard(data):
    return ShardFile(0, hashlib.sha256(data).hexdigest(), len(data))


@pytest.mark.parametrize("task", ["unlisted:Task", APP])
def test_only_the_kits_own_tasks_are_loaded(tmp_path, write, task):
    write("", "unlisted.py")
    settings = WorkerSettings("g", "w", Endpoint("127.0.0.1", 1), tmp_path, code=tmp_path)
    with pytest.raises(PermissionError, match="provision"):
        Loader(settings, Cache(tmp_path, 100)).load(Assign(1, Job(task, 0, 1), ()))
    assert "unlisted" not in sys.modules


@pytest.mark.parametrize("name", ["../outside", "/outside", "", "A" * 64, "a" * 64 + "\n"])
def test_only_a_digest_becomes_a_file_name(tmp_path, name):
    cache = Cache(tmp_path / "cache", 100)
    with pytest.raises(CacheError):
        cache.make_room([ShardFile(0, name, 4)])
    with pytest.raises(CacheError):
        cache.write(ShardFile(0, name, 4), 0, b"data")
    assert [path.name for path in tmp_path.iterdir()] == ["cache"]


def test_a_shard_is_kept_by_content_and_checked_after_a_restart(tmp_path):
    file, cache = shard(b"abcdef"), Cache(tmp_path, 100)
    cache.write(file, 0, b"abc")
    assert not cache.verify(file.digest)
    cache.write(file, 3, b"def")
    assert Cache(tmp_path, 100).verify(file.digest)
    (tmp_path / file.digest).write_bytes(b"abcdeX")
    assert not Cache(tmp_path, 100).verify(file.digest)


def test_the_cache_stays_within_its_limit(tmp_path):
    cache, old, new = Cache(tmp_path, 10), shard(b"older!"), shard(b"newer!")
    cache.write(old, 0, b"older!")
    with pytest.raises(CacheError, match="max-shards"):
        cache.make_room([old, new])
    cache.make_room([new])
    assert not list(tmp_path.iterdir())
    with pytest.raises(CacheError, match="announced size"):
        cache.write(new, 0, b"much too long")
