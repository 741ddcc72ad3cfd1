"""Windows, forecasts and test parts, from a device's files to the samples that a task gets."""

import json
from itertools import count

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from device_agents.shards.local.inventory import DataScan, ScanRequest
from device_agents.shards.local.series_rows import SeriesShard
from device_agents.shards.preparing.preparation import Preparation
from device_agents.shards.preparing.summary import Summary
from device_agents.shards.readers import ReadOptions, table
from device_agents.shards.readers.times import seconds_of
from device_agents.shards.store import Store
from hgc_fl.data import load_dataset

SURVEYS = count(1)
RAW = {"label": "y", "label_type": "number", "features": ["n"], "standardize": False}


def log(numbers, time=lambda n: f"2025-03-01 {n // 60:02}:{n % 60:02}", n=str, y=str):
    """Return a table whose row for each number has it as its input `n` and its label `y`."""
    return "time,n,y\n" + "".join(f"{time(k)},{n(k)},{y(k)}\n" for k in numbers)


def on_device(path, shards=1, **keys):
    """Return a device's report, and its training and test samples as (window, label) lists."""
    keys, store = {**RAW, **keys}, Store(path.parent / f"store-{next(SURVEYS)}")
    result = DataScan("g/w", path, store, ScanRequest(next(SURVEYS), keys, shards)).run()
    report, parts = json.loads(json.dumps(result.report)), ([], [])
    if report.get("summary"):
        preparation = Preparation.of(Summary.from_json(report["summary"]), ReadOptions(**keys))
        for entry in (e for digest in result.digests for e in store.listing(digest).entries):
            shard = SeriesShard(entry, store, preparation)
            x, y = shard.take(None)
            some = np.random.default_rng(0).permutation(len(shard))[:2]
            assert np.array_equal(shard.take(some)[0], x[some])
            parts[bool(entry.layout.get("is_test"))].extend(pairs(x, y))
    return report, *parts


def pairs(x, y):
    return list(zip(x.reshape(len(x), -1).tolist(), y.tolist(), strict=True))


def labels(samples):
    return [label for _, label in samples]


@settings(max_examples=40)
@given(
    window=st.integers(1, 5),
    horizon=st.integers(0, 3),
    shards=st.integers(1, 4),
    lost=st.sets(st.integers(1, 89), max_size=4),
    unlabelled=st.sets(st.integers(0, 89), max_size=4),
    pause=st.integers(10, 80),
    missing=st.sampled_from(["previous", "skip"]),
)
def test_samples_are_those_of_a_plain_loop_on_a_device_and_at_the_server(
    tmp_path_factory, window, horizon, shards, lost, unlabelled, pause, missing
):
    path = tmp_path_factory.mktemp("series") / "log.csv"
    path.write_text(
        log(
            range(90),
            lambda k: 1_700_000_000 + 60 * k + 9000 * (k >= pause),
            lambda k: "" if k in lost else k,
            lambda k: "" if k in unlabelled else k + 0.5,
        )
    )
    expected = [], []
    for last in range(90):
        first = last - horizon - window + 1
        rows = range(first, first + window)
        if first < 0 or last in unlabelled or first < pause <= last or first < 63 <= last:
            continue
        if missing == "previous" or lost.isdisjoint(rows):
            filled = [max(set(range(row + 1)) - lost) for row in rows]
            expected[last >= 63].append((filled, last + 0.5))
    keys = {"window": window, "horizon": horizon, "missing": missing, "test_fraction": 0.3}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(table, "_BLOCK_CELLS", 1)  # Blocks of 16 rows.
        assert tuple(on_device(path, shards, **keys)[1:]) == expected
        if all(expected):
            data = load_dataset(str(path), None, ReadOptions(**RAW, **keys))
            assert (pairs(*data.training.take(None)), pairs(*data.test.take(None))) == expected


def test_a_sample_is_features_by_rows_and_a_forecast_has_its_labels_past(write):
    path = write("a,b\n" + "".join(f"{k % 7},{k % 5}.5\n" for k in range(30)), "log.csv")
    data = load_dataset(str(path), None, ReadOptions(window=3, horizon=2, standardize=False))
    x, y = data.training.take(np.array([0]))
    assert x.tolist() == [[[0, 1, 2], [0.5, 1.5, 2.5]]] and y.tolist() == [4.5]


def test_a_single_column_can_be_forecast(write):
    path = write("level\n" + "".join(f"{k % 9}.5\n" for k in range(30)), "log.csv")
    data = load_dataset(
        str(path), None, ReadOptions("level", window=2, horizon=1, standardize=False)
    )
    assert pairs(*data.training.take(np.array([0]))) == [([0.5, 1.5], 2.5)]


def test_files_are_joined_in_the_order_of_their_times_and_only_where_they_follow(write, tmp_path):
    for name, rows in {"a.csv": range(10, 20), "b.csv": range(10), "c.csv": range(50, 60)}.items():
        write(log(rows), f"data/{name}")
    write("Readings\nof\nours\n", "data/notes.txt")
    _, training, _ = on_device(tmp_path / "data", window=2, horizon=1)
    assert labels(training) == [*range(2, 20), *range(52, 60)]


def test_files_without_times_are_not_joined_and_the_last_by_name_is_tested(write, tmp_path):
    for name, start in {"log-9.csv": 0, "log-10.csv": 10}.items():
        write("n,y\n" + "".join(f"{k},{k}\n" for k in range(start, start + 10)), f"data/{name}")
    _, training, test = on_device(tmp_path / "data", window=3, test_fraction=0.25)
    assert labels(training) == [*range(2, 10), 12, 13, 14] and labels(test) == [17, 18, 19]


@pytest.mark.parametrize(
    ("rows", "order"),
    [(range(40, 0, -1), "newest first"), ([k * 7 % 40 for k in range(40)], "out of order")],
)
def test_rows_out_of_order_are_refused(write, rows, order):
    error = on_device(write(log(rows), "log.csv"), window=3)[0]["error"]
    assert order in error and "sort them by time" in error


def test_a_clock_that_is_set_back_once_is_a_break(write):
    path = write(log(range(40), lambda k: 1_700_000_000 + 60 * (k - 9 * (k >= 20))), "log.csv")
    report, training, _ = on_device(path, window=3)
    assert labels(training) == [*range(2, 20), *range(22, 40)]
    assert any("goes back" in note for note in report["notes"])


def test_the_report_says_nothing_of_the_test_rows_but_counts_and_sums(write):
    def wild(k):
        return 987654 if k >= 30 else k

    path = write(log(range(40), n=wild), "log.csv")
    report, _, test = on_device(path, test_fraction=0.25, standardize=True)
    assert len(test) == report["test"]["examples"] == 10
    assert Summary.from_json(report["summary"]).moments.mean == [14.5]
    assert "987654" not in json.dumps(report)


@pytest.mark.parametrize(
    ("earlier", "later", "seconds"),
    [
        ("2025-03-30T01:30:00+01:00", "2025-03-30T03:30:00+02:00", 3600),
        ("31.01.2025 23:59", "01.02.2025 00:01", 120),
        ("28-Feb-2025 11:59:30 AM", "28-Feb-2025 12:00:00 PM", 30),
        ("1700000000000", "1700000001500", 1.5),
        ("20250131235900", "20250201000000", 60),
    ],
)
def test_times_are_read_as_loggers_write_them(earlier, later, seconds):
    first, second = seconds_of([earlier, later])[:, 0]
    assert second - first == seconds


@pytest.mark.parametrize(("start", "is_noted"), [(30, True), (40, False)])
def test_files_that_overlap_in_time_are_named(write, start, is_noted):
    write(log(range(40)), "logs/a.csv")
    folder = write(log(range(start, 80)), "logs/b.csv").parent
    report, *_ = on_device(folder, window=3, test_fraction=0.2)
    assert ("a.csv and b.csv overlap in time" in str(report)) == is_noted
