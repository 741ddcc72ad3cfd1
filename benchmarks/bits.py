"""What fewer bits do to accuracy, and what quantization costs. `links.py` has what they save."""

import sys
import timeit
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

from benchmarks.bench import Row
from device_agents.protocol.messages import Note, Reply, Work
from device_agents.sums.quantized import BY_WORKER, Quantizer, quantized_form
from device_agents.sums.running import Weighted, added_up
from hgc_fl.data import load_dataset, split
from hgc_fl.fleet import parse_fleet
from hgc_fl.planning.planners.schemes import make_plan
from hgc_fl.server.quantized_model import Extent, QuantizedModel
from hgc_fl.simulation.steady import train_virtually
from hgc_fl.training.gradient.evaluation import Evaluator
from hgc_fl.training.problem import Problem
from tests.harness.runs import fleet_text

APP = Path(__file__).with_name("bits_app")
SEEDS, SHARDS = (0, 1, 2), 8
TASKS = {
    "logistic": {"rounds": 500, "batch-size": 64, "learning-rate": 0.5},
    "cnn": {"rounds": 80, "batch-size": 16, "learning-rate": 0.05},
}
_COMMON = {"dataset": "mnist", "non-iid": 3, "schedule": "cosine", "scheme": "uncoded"}
_MARGIN = 0.3
"""In points of accuracy."""


def settings(task, data_dir):
    """Return the keys of the fleet file with which `task` is trained."""
    return {**_COMMON, **TASKS[task], "task": task, "shards": SHARDS, "data-dir": data_dir}


@cache
def curve(task, bits, seed, data_dir):
    """Train as `simulate --train` does, on 2 x 4 workers, and return the accuracy by round.

    The last round's is on all test images. Seed 0 also has every tenth round's, on the first
    thousand.
    """
    keys = {"bits": bits, "seed": seed, "evaluate-every": 0}
    fleet = parse_fleet(fleet_text(2, 4), "the fleet", Path(), settings(task, data_dir) | keys)
    plan = make_plan(fleet.profile(), fleet.shards, fleet.policy())
    problem, found = Problem.of(fleet), {}
    data = problem.dataset
    quick = Evaluator(
        problem.task, replace(data, test_x=data.test_x[:1000], test_y=data.test_y[:1000])
    )

    def watch(number, arrays):
        if not (seed or number % 10):
            found[number] = 100 * quick(arrays)["accuracy"]

    *_, last = train_virtually(fleet, problem, plan, watch=watch)
    found[last.round] = 100 * last.accuracy
    print(f"{task}, {bits} bits, seed {seed}: {found}", file=sys.stderr)
    return found


def _compared(name, accuracy):
    """Yield rows that compare 8 bits with 32, over all seeds, by `accuracy(bits, seed)`."""
    ours, usual = ([accuracy(bits, seed) for seed in SEEDS] for bits in (8, 32))
    yield Row(f"{name}: mean accuracy at 8 bits, beside 32", np.mean(ours), np.mean(usual), "%")
    gap, allowed = abs(np.mean(ours) - np.mean(usual)), max(_MARGIN, np.ptp(usual))
    yield Row(
        f"{name}: their gap, beside {_MARGIN} or the seeds' spread", gap, allowed, "points", 1
    )


def bits_accuracy(bench):
    """Measure what 8 bits do to the accuracy of gradient training."""
    for task, keys in TASKS.items():
        yield from _compared(task, lambda *run: curve(task, *run, bench.data_dir)[keys["rounds"]])  # noqa: B023


def bits_app(bench):
    """Measure what 8 bits do to the accuracy of FedAvg on a network with BatchNorm."""
    data, fleet = load_dataset("mnist", bench.data_dir), bench.write("bits", fleet_text(2, 2))

    def accuracy(bits, seed):
        (folder := bench.scratch / f"mnist-{seed}").mkdir(exist_ok=True)
        np.savez(folder / "test.npz", x=data.test_x, y=data.test_y)
        for partition, rows in enumerate(split(data, SHARDS, 3, seed)):
            np.savez(folder / f"{partition}.npz", x=data.train_x[rows], y=data.train_y[rows])
        config = f"data='{folder}' seed={seed}"
        run = bench.emulate(fleet, "--app", APP, "--shards", SHARDS, "--bits", bits, "-c", config)
        assert all(line.get("bits", 32) == bits for line in run.rounds)
        assert all(array.min() > 0 for name, array in run.model.items() if "var" in name)
        print(f"app, {bits} bits, seed {seed}: {run.rounds[-1]['accuracy']}", file=sys.stderr)
        return 100 * run.rounds[-1]["accuracy"]

    yield from _compared("FedAvg with BatchNorm", accuracy)


def bits_quantization(_):
    """Time each step of quantization for 45 MB, beside the result's transfer at 100 Mbit/s."""
    length, notes = 11_250_000, [Note(0, 1.0, 0.0, 0.0, 0.0, 0.0, "")]
    vector = np.random.default_rng(0).normal(size=length).astype(np.float32)
    models = [(vector * factor).tobytes() for factor in (1, 2)]
    for bits in (8, 16):
        work = Work(0, 0, 0, length, bits=bits, arrays=(length,))
        form, held = quantized_form(work), QuantizedModel(bits, 0)

        def quantizing(form=form):
            return Quantizer(form, 0, 0, BY_WORKER, notes).whole(vector)

        def adding(form=form, work=work, body=quantizing()):  # noqa: B008
            form.projection(body, 0)
            added_up([Weighted(1.0, "", Reply(0, 0.0, 0.0, body=body))], work)

        def stepping(held=held):
            models.reverse()
            held.follow(models[0], [Extent(0, 4 * length, 4)], 0)

        stepping()
        steps = {"Quantizing a sum": quantizing, "Checking and adding a reply": adding}
        for name, step in (steps | {"Quantizing a model": stepping}).items():
            ms = 1e3 * min(timeit.repeat(step, number=1, repeat=5))
            yield Row(f"{name} of 45 MB, {bits} bits, beside its link", ms, 8e-5 * form.size, "ms")
