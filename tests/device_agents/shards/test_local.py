"""A device's own data, from its files to a task's batches, and replicas between two stores."""

import json
from itertools import count

import numpy as np
import pytest

from device_agents.protocol.messages import Fetch
from device_agents.shards import CacheError
from device_agents.shards.fetching import Fetcher, FetchSpec
from device_agents.shards.listing import Listing
from device_agents.shards.local.inventory import DataScan, ScanRequest
from device_agents.shards.local.rows import Shard
from device_agents.shards.preparing.preparation import Preparation
from device_agents.shards.preparing.summary import Summary
from device_agents.shards.readers import DataError
from device_agents.shards.readers.file_prefix import FilePrefix
from device_agents.shards.store import PIECE_BYTES, Store, piece_of
from tests.harness import sensors

SURVEYS = count(1)


@pytest.fixture
def store(tmp_path):
    return Store(tmp_path / "store")


def scan(store, path, shards=1, home="g/w", **reading):
    return DataScan(home, path, store, ScanRequest(next(SURVEYS), reading, shards)).run()


def summary(store, path, home, **reading):
    report = json.loads(json.dumps(scan(store, path, home=home, **reading).report))
    return Summary.from_json(report["summary"])


def test_every_row_of_a_folder_is_in_one_shard_and_batches_read_the_same_rows(store, tmp_path):
    paths = [sensors.write_table(tmp_path / "d" / f"{n}.csv", n, seed=n) for n in (2, 31, 50)]
    (tmp_path / "d" / "README.txt").write_text("Our readings.")
    raw = Preparation(sensors.COLUMNS, False, None, None, 4, sensors.ACTIVITIES)
    shards = [Shard(store.listing(d), store, raw) for d in scan(store, tmp_path / "d", 3).digests]
    found = [
        (*x, sensors.ACTIVITIES[y]) for s in shards for x, y in zip(*s.take(None), strict=True)
    ]
    tables = map(sensors.read_table, paths)
    assert sorted(found) == sorted(
        (*x, y) for xs, ys in tables for x, y in zip(xs.astype("f4"), ys, strict=True)
    )
    rows = np.array([0, 5, 27])
    for part, whole in zip(shards[0].take(rows), shards[0].take(None), strict=True):
        np.testing.assert_array_equal(part, whole[rows])


def test_an_archives_test_part_and_its_samples_to_ignore_are_not_trained_on(store, tmp_path):
    x = np.arange(24, dtype=np.uint8).reshape(6, 2, 2)
    np.savez(
        tmp_path / "a.npz", x_train=x[:4], y_train=[0, -100, 1, 7], x_test=x[4:], y_test=[2, 2]
    )
    found = summary(store, tmp_path / "a.npz", "g/w")
    assert (found.rows, found.top, found.names, found.moments) == (3, 7, None, None)


def test_a_new_file_leaves_the_others_rows_as_they_were(store, tmp_path):
    sensors.write_table(tmp_path / "d" / "monday.csv", 40)
    before = scan(store, tmp_path / "d", 2)
    sensors.write_table(tmp_path / "d" / "tuesday.csv", 9, ["idle"], seed=1)
    after = scan(store, tmp_path / "d", 2)
    assert after.report["edition"] != before.report["edition"]
    for old, new in zip(before.digests, after.digests, strict=True):
        assert store.listing(new).entries[0] == store.listing(old).entries[0]


def test_summaries_add_up_to_the_pooled_moments_whatever_the_order_of_the_columns(store, tmp_path):
    one = sensors.write_table(tmp_path / "1.csv", 30, ["idle"])
    two = sensors.write_table(tmp_path / "2.csv", 70, ["walking"], 1, sensors.COLUMNS[::-1], 3)
    both = summary(store, one, "a") + summary(store, two, "b")
    x = np.concatenate([sensors.read_table(path)[0] for path in (one, two)])
    np.testing.assert_allclose([both.moments.mean, both.moments.std], [x.mean(0), x.std(0)])
    assert both.names == ("idle", "walking")
    other = sensors.write_table(tmp_path / "3.csv", 30, columns=sensors.COLUMNS[:3])
    with pytest.raises(DataError, match=r"a has the input column 'celsius', and c does not"):
        both + summary(store, other, "c")


@pytest.mark.parametrize(
    "rows",
    [
        [f"{n * 0.37},{n % 7 + 0.5},{4510.25 + n}" for n in range(300)],
        [f"{n * 0.37},{n % 7 + 0.5},{4510 + n}" for n in range(300)],
        [f"{n * 0.37},{n % 7 + 0.5},name4510{n}" for n in range(300)],
        [f"{n * 0.37},{'4510x' if n == 250 else n % 7 + 0.5},{n % 2}" for n in range(300)],
    ],
    ids=["regression targets", "many whole numbers", "names", "a bad cell"],
)
def test_no_value_of_a_row_is_in_a_report(store, write, rows):
    report = scan(store, write("\n".join(["a,b,target", *rows]), "t.csv")).report
    told = {**report, "edition": "", "shards": "", "lengths": ""}
    assert ("summary" in told) != ("error" in told)
    assert "4510" not in json.dumps(told)


def test_replicas_arrive_whole_over_a_link_that_loses_pieces(store, tmp_path, write):
    files = {
        "big": np.random.default_rng(0).bytes(2 * PIECE_BYTES),
        "a/empty": b"",
        "a/b": b"x",
        "c": b"x",
    }
    for name, content in files.items():
        write(content, f"own/{name}")
    own = DataScan("g/w", tmp_path / "own", store, ScanRequest(1, None, 1)).run()
    (digest,), replicas, asked, now = own.digests, Store(tmp_path / "replicas"), [], [0.0]
    paths = {**own.files, digest: FilePrefix.of(store.listing_file(digest))}
    fetcher = Fetcher(replicas, lambda _, request: asked.append(request), lambda: now[0])

    def copy():
        fetcher.want({digest: FetchSpec("w", 0, named=True)})
        for step in range(60):
            now[0] += 10 * (not asked)
            fetcher.advance()
            if asked and (request := asked.pop(0)) and step % 3:
                fetcher.receive("w", piece_of(paths[request.digest], request))
        root = replicas.copy_of(digest)
        return {
            p.relative_to(root).as_posix(): p.read_bytes() for p in root.rglob("*") if p.is_file()
        }

    assert copy() == files
    (damaged := replicas.copy_of(digest) / "c").chmod(0o644)
    damaged.write_bytes(b"no")
    assert copy() == files
    write(b"y" * 2 * PIECE_BYTES, "own/big")
    replicas.forget(lambda *_: True)
    assert (copy(), fetcher.complete) == ({}, set())
    assert "has changed" in str(fetcher.errors[digest])
    assert piece_of(paths[digest], Fetch(digest, -1)) is None


@pytest.mark.parametrize("path", ["../outside", "/etc/outside"])
def test_a_listing_cannot_name_a_file_outside_its_replica(path):
    document = {
        "version": 1,
        "home": "",
        "edition": "",
        "name": "d",
        "entries": [[path, "0" * 64, 1]],
    }
    with pytest.raises(CacheError):
        Listing.from_bytes(json.dumps(document).encode())
