"""Real processes on real brokers give the weights of a plain loop."""

import json

import numpy as np
import pytest

from hgc_fl.fleet import load_fleet
from tests.harness import reference
from tests.harness.datasets import write_cifar
from tests.harness.runs import ROOT, fleet_text

UNEVEN = "shard-ms = 1, jitter-ms = 10, transfer-ms = 2, failure-rate = 0.3"
KEYS = ["round", "seconds", "loss", "accuracy", "plan", "gateways", "residual"]
KEYS += ["used", "computed", "handed_on", "bytes"]


def test_the_built_in_fleet_learns_the_digits(run, broker_kind):
    run.complete("emulate", "--delay-scale", 0.1, env={"HGC_BROKER": broker_kind})
    assert reference.distance(run.model, reference.logistic(load_fleet(None))) < 1e-4
    assert [list(line) for line in run.rounds] == [KEYS] * 150
    assert run.rounds[-1]["accuracy"] >= 0.93
    assert json.loads((run.out / "summary.json").read_text())["status"] == "finished"
    assert load_fleet(run.out / "profile.toml").workers == load_fleet(None).workers
    brokers = (run.out / "logs" / "server" / "broker.log").read_text()
    assert ("mosquitto version" in brokers) == (broker_kind == "mosquitto")


@pytest.mark.parametrize(("scheme", "level"), [("jncss", 1), ("auto", 3)])
@pytest.mark.slow
def test_the_papers_fleet(run, scheme, level):
    path = ROOT / "examples" / "paper-mnist.toml"
    keys = {"dataset": "digits", "scheme": scheme, "non-iid": level, "rounds": 50, "batch-size": 16}
    flags = [part for key, value in keys.items() for part in (f"--{key}", value)]
    run.complete("emulate", path, "--delay-scale", 0.1, *flags)
    assert reference.distance(run.model, reference.logistic(load_fleet(path, keys))) < 1e-4
    assert max(len(line["gateways"]) for line in run.rounds) < 4


@pytest.mark.parametrize(
    "scheme",
    [
        "uncoded",
        pytest.param("cgc-w", marks=pytest.mark.slow),
        pytest.param("cgc-e", marks=pytest.mark.slow),
        "hgc",
        pytest.param("greedy", marks=pytest.mark.slow),
    ],
)
def test_the_fixed_schemes_with_shards_that_do_not_divide(run, write, scheme):
    tables = f'[training]\nshards = 7\nnon-iid = 3\nrounds = 15\n[coding]\nscheme = "{scheme}"'
    path = write(fleet_text(2, 3, tables, UNEVEN))
    run.complete("emulate", path)
    exact = reference.distance(run.model, reference.logistic(load_fleet(path))) < 1e-4
    assert exact == (scheme != "greedy") == ("inexact" not in run.output)


def test_odd_names_one_worker_and_own_data(run, write, tmp_path):
    rng = np.random.default_rng(0)
    np.savez(tmp_path / "own.npz", x=rng.random((50, 4)), y=rng.integers(3, size=50))
    tables = '[training]\ndataset = "own.npz"\nrounds = 5\nshards = 3\nbatch-size = 0'
    path = write(fleet_text(1, 1, tables).replace("g1", "Café <b> $x").replace('"w"', '"π 1"'))
    run.complete("emulate", path)
    assert reference.distance(run.model, reference.logistic(load_fleet(path), 3)) < 1e-4
    assert run.rounds[0]["gateways"] == ["Café <b> $x"]
    assert "Café &lt;b&gt; $x" in (run.out / "report.html").read_text()


@pytest.mark.slow
def test_the_cnn(run, write, tmp_path, torch):
    from device_agents.tasks.cnn import Cnn

    write_cifar(tmp_path / "data")
    keys = 'task = "cnn"\ndataset = "cifar10"\ndata-dir = "data"\nrounds = 3\nbatch-size = 4'
    path = write(fleet_text(2, 3, f"[training]\n{keys}\nlearning-rate = 0.05\nshards = 3"))
    run.complete("emulate", path)
    build = Cnn((3, 32, 32), 10).model
    layers = [type(layer).__name__ for layer in build()]
    assert (layers.count("Conv2d"), layers.count("Linear")) == (6, 3)
    assert reference.distance(run.model, reference.torch_module(load_fleet(path), build)) < 1e-4


AWKWARD = """
import torch
from torch import nn
from device_agents.tasks import TorchTask

def build():
    first, unused = nn.Linear(64, 16), nn.Parameter(torch.ones(3))
    first.requires_grad_(False)
    layers = nn.Sequential(nn.Flatten(), first, nn.BatchNorm1d(16), nn.Dropout(), nn.Linear(16, 10))
    layers.register_parameter("unused", unused)
    layers.register_buffer("large", torch.tensor(2**40 + 1))
    layers.register_buffer("scalar", torch.tensor(0.5))
    return layers

class Awkward(TorchTask):
    def model(self):
        return build()
"""


@pytest.mark.slow
def test_buffers_frozen_parameters_and_dropout(run, write, torch):
    write(AWKWARD, "awkward.py")
    tables = '[training]\ntask = "awkward:Awkward"\nrounds = 8\nnon-iid = 2'
    path = write(fleet_text(2, 3, tables, UNEVEN))
    run.complete("emulate", path)
    exec(AWKWARD, module := {})
    expected = reference.torch_module(load_fleet(path), module["build"])
    assert reference.distance(run.model, expected) < 1e-4
    np.testing.assert_array_equal(run.model["large"], np.array(2**40 + 1), strict=True)
    np.testing.assert_array_equal(run.model["2.num_batches_tracked"], np.array(8), strict=True)
    np.testing.assert_array_equal(run.model["1.weight"], expected["1.weight"])
