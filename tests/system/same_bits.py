"""Trains a network with ReLU through faults and a resume, and compares it with a calm run."""

import argparse
import random
import tempfile
from itertools import pairwise
from pathlib import Path

import numpy as np

from device_agents.tasks import Task
from tests.harness import reference
from tests.harness.runs import ROOT, Run, event_text, fleet_text

_HIDDEN = 256
_DEVICES = ("g1/w-1", "g2", "g3/w-2", "g1", "g2/w-3")


class Relu(Task):
    """A network with two hidden layers, in NumPy."""

    def initial_arrays(self, seed):
        rng, sizes = np.random.default_rng(seed), (64, _HIDDEN, _HIDDEN, self.classes)
        shapes = pairwise(sizes)
        return {
            f"layer{n}": rng.normal(0, (2 / shape[0]) ** 0.5, shape).astype(np.float32)
            for n, shape in enumerate(shapes)
        }

    def load(self, arrays):
        self._layers = dict(arrays)

    def _forward(self, x):
        *hidden, last = self._layers.values()
        inputs = [x.reshape(len(x), -1)]
        for layer in hidden:
            inputs.append(np.maximum(inputs[-1] @ layer, 0))
        return inputs, inputs[-1] @ last

    def gradient(self, x, y, rng):
        (inputs, logits), rows = self._forward(x), np.arange(len(y))
        logits -= logits.max(axis=1, keepdims=True)
        logits -= np.log(np.exp(logits).sum(axis=1, keepdims=True))
        errors, gradients = np.exp(logits), {}
        errors[rows, y] -= 1
        for name, given in zip(reversed(self._layers), reversed(inputs), strict=True):
            gradients[name] = given.T @ errors / len(y)
            errors = errors @ self._layers[name].T * (given > 0)
        return -float(logits[rows, y].mean()), gradients

    def accuracy(self, x, y):
        return float((self._forward(x)[1].argmax(axis=1) == y).mean())


def _faults(rounds, rng):
    """Return events: in each 30 rounds a worker stalls twice, and a device dies and comes back."""
    events = []
    for turn, first in enumerate(range(0, rounds, 30)):
        for number in (first + 5, first + 25):
            worker = f"g{rng.randint(1, 3)}/w-{rng.randint(1, 3)}"
            events.append(event_text(number, worker, "change", shard_ms=500))
            events.append(event_text(number + 1, worker, "change", shard_ms=10))
        device = _DEVICES[turn % len(_DEVICES)]
        events += [event_text(first + 9, device, "kill"), event_text(first + 16, device, "restart")]
    return "".join(events)


def run_system_test(folder, rounds, bits=64, seed=0):
    """Run the system test in `folder`, and return what happened, by label.

    Raise `AssertionError` if a kind of fault did not happen. The caller judges the differences.
    """
    keys = f"rounds = {rounds}\nshards = 18\nnon-iid = 3\nbatch-size = 16\nseed = {seed}"
    tables = f'[training]\ntask = "tests.system.same_bits:Relu"\n{keys}\n[coding]\nbits = {bits}'
    calm, troubled = folder / "calm.toml", folder / "troubled.toml"
    calm.write_text(fleet_text(2, 1, f'{tables}\nscheme = "uncoded"'))
    timings = "shard-ms = 10, jitter-ms = 5, transfer-ms = 2"
    troubled.write_text(fleet_text(3, 3, tables, timings) + _faults(rounds, random.Random(seed)))
    env, run = {"PYTHONPATH": str(ROOT)}, Run(folder / "troubled")
    expected = Run(folder / "calm").complete("emulate", calm, env=env)
    with run.running("emulate", troubled, env=env):
        run.until_round(rounds // 2, 900)
        run.process.kill()
    killed_at = run.done
    run.complete("emulate", troubled, "--resume", env=env)

    with_backups = sum(bool(line["handed_on"]) for line in run.rounds)
    assert with_backups and run.notices("left") and len(run.plans) > 2 and killed_at < rounds
    ours, theirs = run.model, expected.model
    losses = zip(run.rounds, expected.rounds, strict=True)
    return {
        "rounds with backups": with_backups,
        "devices seen to leave": len(run.notices("left")),
        "plans": len(run.plans),
        "server killed after round": killed_at,
        "accuracy": run.rounds[-1]["accuracy"],
        "rounds whose loss differs": sum(one["loss"] != other["loss"] for one, other in losses),
        "elements": sum(array.size for array in ours.values()),
        "elements that differ": sum(
            np.count_nonzero(ours[name].view("u4") != theirs[name].view("u4")) for name in theirs
        ),
        "relative distance": reference.distance(ours, theirs),
    }


def main():
    parser = argparse.ArgumentParser("python -m tests.system.same_bits", description=__doc__)
    parser.add_argument("--rounds", type=int, default=300)
    parser.add_argument("--bits", type=int, default=64)
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="hgc-same-bits-") as scratch:
        found = run_system_test(Path(scratch), given.rounds, given.bits, given.seed)
    for key, value in found.items():
        print(f"{key}: {value}")
    if given.bits == 64 and found["elements that differ"]:
        raise SystemExit("the models differ")


if __name__ == "__main__":
    main()
