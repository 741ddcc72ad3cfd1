"""A quorum beside waiting, dropping at a deadline and FedBuff, on boards whose data may not move.

MNIST lies on 12 boards, by a Dirichlet of 0.3. Boards 11 and 12 hold nine tenths of the 8s and 9s.
Every figure is a mean of three seeds, and times count from the start of round 1.
"""

import json
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from benchmarks.bench import Row
from hgc_fl.data.sources import load_dataset
from tests.harness.runs import ROOT, Run

_SEEDS = (0, 1, 2)
_APP_MS, _GRADIENT_MS = 200, 50
_APP = ROOT / "benchmarks" / "quorum_app"
_FEDBUFF = ROOT / "examples" / "fedbuff" / "fedbuff_app" / "buffering.py"
_GRADIENT_ROUNDS = 250


class Boards(NamedTuple):
    """Each board's time as a multiple of the quickest, in three sites of four.

    A model and a reply each take `uplink` such times on the last site's uplink. `quorum` is below
    the share of the examples that the quick boards hold, with each of the seeds.
    """

    name: str
    factors: tuple
    quorum: float = 0.5
    uplink: float = 0.0


HEALTHY = Boards("healthy", (1,) * 12)
TWO_SLOW = Boards("two boards 8 times slower", (1,) * 10 + (8, 8))
THREE_SPEEDS = Boards("three speeds", (1, 1, 3, 8, 1, 3, 3, 8, 1, 3, 8, 8), quorum=0.15)
SLOW_UPLINK = Boards("a slow uplink", (1,) * 12, quorum=0.3, uplink=3.5)


class Curve(NamedTuple):
    """A run's accuracies, over all digits and over the 8s and 9s, and when it had each."""

    seconds: np.ndarray
    accuracy: np.ndarray
    rare: np.ndarray
    run: Run

    def seconds_to(self, accuracy):
        reached = np.flatnonzero(self.accuracy >= accuracy)
        return self.seconds[reached[0]] if len(reached) else np.inf


def split_mnist(bench, seed):
    """Write each board's digits and the test set, unless they are there. Return their folder."""
    if (folder := bench.scratch / f"boards-{seed}").exists():
        return folder
    folder.mkdir()
    mnist, rng = load_dataset("mnist", bench.data_dir), np.random.default_rng(seed)
    owners = np.zeros(len(mnist.train_y), int)
    for digit in range(10):
        shares = rng.dirichlet([0.3] * 12)
        if digit >= 8:
            shares = np.r_[0.1 * rng.dirichlet([0.3] * 10), 0.45, 0.45]
        rows = np.flatnonzero(mnist.train_y == digit)
        owners[rows] = rng.choice(12, len(rows), p=shares)
    for board in range(12):
        own = owners == board
        np.savez(folder / f"{board}.npz", x=mnist.train_x[own], y=mnist.train_y[own])
    np.savez(folder / "test.npz", x=mnist.test_x, y=mnist.test_y)
    return folder


def _fleet_file(bench, boards, seed, shard_ms):
    folder = split_mnist(bench, seed)
    text = '[training]\nnode-config = { file = "{data}" }\n'
    for site in range(3):
        workers = (
            f'{{ name = "b{k + 1}", shard-ms = {shard_ms * boards.factors[k]}, '
            f'data = "{folder}/{k}.npz" }}'
            for k in range(4 * site, 4 * site + 4)
        )
        text += f'[[gateway]]\nname = "g{site + 1}"\nworker = [{", ".join(workers)}]\n'
        text += f"transfer-ms = {shard_ms * boards.uplink}\n" if site == 2 else ""
    return bench.write(f"{boards.name}-{seed}-{shard_ms}", text)


def _app_curve(bench, boards, seed, quorum=1, **config):
    """Run the benchmark's app with these keys of its run config, and return its curve."""
    name = "-".join(map(str, [boards.name, seed, quorum, *config])).replace(" ", "-")
    run, written = Run(bench.scratch / name), bench.scratch / f"{name}.json"
    test = split_mnist(bench, seed) / "test.npz"
    config |= {"seed": seed, "test-file": str(test), "curve-file": str(written)}
    if not written.exists():
        flags = (flag for key, value in config.items() for flag in ("-c", f"{key}={value!r}"))
        fleet = _fleet_file(bench, boards, seed, _APP_MS)
        run.complete("emulate", fleet, "--app", _APP, "--quorum", quorum, *flags)
    clock, accuracy, rare = np.array(json.loads(written.read_text())).T
    return Curve(clock - clock[0] + run.rounds[0]["seconds"], 100 * accuracy, 100 * rare, run)


def _gradient_curve(bench, boards, seed, quorum=1):
    """Train the built-in logistic regression with the default optimiser, and return its curve."""
    run = Run(bench.scratch / f"gradients-{boards.name}-{seed}-{quorum}".replace(" ", "-"))
    flags = "--rounds", _GRADIENT_ROUNDS, "--evaluate-every", 2, "--seed", seed, "--quorum", quorum
    run.complete("emulate", _fleet_file(bench, boards, seed, _GRADIENT_MS), *bench.mnist, *flags)
    seconds = np.cumsum([line["seconds"] for line in run.rounds])
    scored = [n for n, line in enumerate(run.rounds) if line["accuracy"] is not None]
    accuracy = 100 * np.array([run.rounds[n]["accuracy"] for n in scored])
    return Curve(seconds[scored], accuracy, accuracy * np.nan, run)


def _waiting(bench, curve, boards, **config):
    """Return the curves of waiting for every board. They mostly sleep, so they run side by side."""
    for seed in _SEEDS:
        split_mnist(bench, seed)
    with ThreadPoolExecutor(len(_SEEDS)) as pool:
        return list(pool.map(lambda seed: curve(bench, boards, seed, **config), _SEEDS))


def _final(curves, what="accuracy"):
    return np.mean([getattr(curve, what)[-1] for curve in curves])


def _rows(what, curves, waiting, within, sooner=None, behind=None, behind_rare=None):
    """Yield how much sooner `curves` come `within` so many points of where `waiting` ends.

    Then yield when and where they end. The last three arguments are the targets.
    """
    targets = [curve.accuracy[-1] - within for curve in waiting]
    ours, theirs = (np.mean(list(map(Curve.seconds_to, c, targets))) for c in (curves, waiting))
    measure = f"{what}: time to within {within} of waiting's final accuracy"
    yield Row(measure, ours, theirs, "s", sooner, faster=True)
    seconds = _final(curves, "seconds"), _final(waiting, "seconds")
    yield Row(f"{what}: the whole run", *seconds, "s", sooner, faster=True)
    for field, name, gap in ("accuracy", "", behind), ("rare", " on the 8s and 9s", behind_rare):
        if not np.isnan(beside := _final(waiting, field)):
            limit = gap and round(1 - gap / beside, 4)
            measure, ours = f"{what}: final accuracy{name}", _final(curves, field)
            yield Row(measure, ours, beside, "%", limit, at_least=True)


def quorum(bench):
    """Compare the four ways to treat two slow boards, in about 17 minutes."""
    waiting, what = [_app_curve(bench, TWO_SLOW, seed) for seed in _SEEDS], TWO_SLOW.name
    curves = [_app_curve(bench, TWO_SLOW, seed, TWO_SLOW.quorum) for seed in _SEEDS]
    yield from _rows(f"Quorum, {what}", curves, waiting, 2, 5, 1, 4)
    curves = [_app_curve(bench, TWO_SLOW, seed, timeout=1.5 * _APP_MS / 1e3) for seed in _SEEDS]
    yield from _rows(f"Deadline, {what}", curves, waiting, 2)
    curves = [_app_curve(bench, TWO_SLOW, seed, fedbuff=str(_FEDBUFF)) for seed in _SEEDS]
    yield from _rows(f"FedBuff, {what}", curves, waiting, 2)


def quorum_fleets(bench):
    """Compare a quorum with waiting on other fleets, and with server momentum."""
    for boards, config in (THREE_SPEEDS, {}), (TWO_SLOW, {"momentum": 0.9}), (SLOW_UPLINK, {}):
        waiting = _waiting(bench, _app_curve, boards, **config)
        curves = [_app_curve(bench, boards, seed, boards.quorum, **config) for seed in _SEEDS]
        what = "server momentum" if config else boards.name
        yield from _rows(f"Quorum, {what}", curves, waiting, 2, 3.5, 2)


def quorum_gradients(bench):
    """Compare a quorum with waiting in gradient training."""
    for boards, targets in (TWO_SLOW, (1, 4, 1)), (SLOW_UPLINK, (2, None, 2)):
        waiting = _waiting(bench, _gradient_curve, boards)
        curves = [_gradient_curve(bench, boards, seed, boards.quorum) for seed in _SEEDS]
        yield from _rows(f"Gradients, {boards.name}", curves, waiting, *targets)


def quorum_healthy(bench):
    """Count the whole rounds that a quorum leaves on healthy boards, and compare their results."""
    waiting = [_app_curve(bench, HEALTHY, seed) for seed in _SEEDS]
    curves = [_app_curve(bench, HEALTHY, seed, HEALTHY.quorum) for seed in _SEEDS]
    lines = [line for curve in curves for line in curve.run.rounds]
    whole = sum(not (line.get("stale") or line.get("partial")) for line in lines)
    yield Row("Quorum, healthy: whole rounds, of all", whole, len(lines), "", 0.97, at_least=True)
    seconds = _final(curves, "seconds"), _final(waiting, "seconds")
    yield Row("Quorum, healthy: the whole run", *seconds, "s", 1.05)
    pairs = [
        (ours.run.model, theirs.run.model) for ours, theirs in zip(curves, waiting, strict=True)
    ]
    gap = max(np.abs(ours[name] - theirs[name]).max() for ours, theirs in pairs for name in ours)
    yield Row("Quorum, healthy: largest difference of a weight, in millionths", 1e6 * gap, 1, "")
