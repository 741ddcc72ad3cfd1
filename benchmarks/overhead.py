"""Rounds with no delays, where all that is left is what the software costs."""

import numpy as np

from benchmarks import bare_paho, stock_superlink
from benchmarks.bench import BROKERS, Row
from hgc_fl.fleet import load_fleet
from hgc_fl.records.history import read_lines
from tests.harness.runs import fleet_text


def _small_fleet(bench):
    data_dir = f'data-dir = "{bench.data_dir}"' if bench.data_dir else ""
    tables = f'[training]\ndataset = "mnist"\n{data_dir}\nrounds = 300'
    return bench.write("small", fleet_text(4, 10, tables))


def small(bench):
    """Compare rounds of a small model with bare paho's, on each broker."""
    path = _small_fleet(bench)
    for broker in BROKERS:
        yield _beside_paho(bench, f"31 KB, 4 x 10, {broker}", path, broker, 1.7)


def readings(bench):
    """Measure what the boards' readings add to a round.

    Two runs differ by more than readings cost, so disturbed rounds are compared with their
    neighbours. A round in which the devices were asked, and the two after it, count as disturbed.
    """
    run = bench.emulate(_small_fleet(bench), "--scheme", "uncoded", "--rounds", 2000)
    asked = {line["round"] - 1 for line in read_lines(run.out / "devices.jsonl")}
    ms = np.array([1e3 * line["seconds"] for line in run.rounds])
    without = ms.copy()
    for at in asked.intersection(range(20, len(ms))):
        without[at : at + 3] = np.median([*ms[at - 10 : at], *ms[at + 3 : at + 13]])
    measure = f"No delays, 31 KB, 4 x 10, beside the same without its {len(asked) - 1} readings"
    yield Row(measure, ms[20:].mean(), without[20:].mean(), "ms", 1.02)


def large(bench):
    """Compare rounds of models of 5 and 45 MB with bare paho's."""
    for megabytes, workers, rounds in ((5, 5, 40), (45, 2, 15)):
        path = wide_fleet(bench, megabytes, workers, rounds)
        yield _beside_paho(bench, f"{megabytes} MB, 2 x {workers}", path, "mosquitto", 1.5)


def superlink(bench):
    """Compare a round with stock Flower's on a SuperLink and SuperNodes."""
    run = bench.emulate(bench.write("four", fleet_text(4, 1)), *bench.mnist, "--rounds", 500)
    theirs = 1e3 * stock_superlink.round_seconds(bench.scratch / "superlink", nodes=4)
    measure = "No delays, 31 KB, 4 nodes, beside SuperLink and SuperNodes"
    yield Row(measure, run.mean_ms(), theirs, "ms", 100, faster=True)


def wide_fleet(bench, megabytes, workers, rounds):
    """Return a fleet file whose logistic model has that size, and little to compute."""
    rng, classes, data = np.random.default_rng(0), 1000, bench.scratch / f"{megabytes}.npz"
    x = rng.integers(256, size=(200, megabytes * 250), dtype=np.uint8)
    np.savez(data, x=x, y=classes - 1 - rng.integers(5, size=200))
    keys = f"rounds = {rounds}\nbatch-size = 4\nlearning-rate = 1e-4\nevaluate-every = 0"
    tables = f'[training]\ndataset = "{data.name}"\n{keys}'
    return bench.write(f"wide-{megabytes}", fleet_text(2, workers, tables))


def _beside_paho(bench, what, path, broker, limit):
    """Return the row of an `uncoded` round beside bare paho's.

    `uncoded` needs every reply, so both sides move exactly the same bytes.
    """
    ours = bench.emulate(path, "--scheme", "uncoded", broker=broker)
    bare = 1e3 * bare_paho.round_seconds(load_fleet(path), bench.scratch / "bare", broker)
    measure = f"No delays, {what}, beside bare paho"
    return Row(measure, ours.mean_ms(3), bare[2:].mean(), "ms", limit, whole=ours.mean_ms())
