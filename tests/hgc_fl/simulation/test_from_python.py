"""Fleets as dicts, datasets as arrays, and runs as values."""

import gc
import json

import numpy as np
import pytest

import hgc_fl
from device_agents.tasks.logistic import Logistic
from hgc_fl import CodedDescent, InputError, MqttGrid, analysis
from hgc_fl.data import load_dataset, split
from hgc_fl.fleet.python_values import fleet_from
from tests.harness.runs import fleet_text

FLEET = {"gateway": [{"name": "g1", "worker": {"name": "w", "count": np.int64(3), "shard-ms": 5}}]}
X = np.random.default_rng(0).normal(size=(90, 4))
Y = (X[:, 0] > 0).astype(int)


def test_a_dict_and_arrays_give_the_run_that_their_files_do(cli, write, tmp_path):
    np.savez(tmp_path / "d.npz", x=X, y=Y)
    path = write(fleet_text(1, 3, '[training]\ndataset = "d.npz"\nrounds = 9', "shard-ms = 5"))
    printed = cli("simulate", path, "--train", "--scheme", "auto", "--json")[1]
    run = hgc_fl.simulate(FLEET, dataset=(X, Y), rounds=9)
    expected = json.loads(printed)["schemes"]["auto"]
    assert (run.summary["loss"], run.summary["accuracy"]) == (
        expected["loss"],
        expected["accuracy"],
    )
    assert analysis.read_profile(FLEET) == analysis.read_profile(path)
    with MqttGrid.emulated(FLEET, out=tmp_path / "run") as grid:
        CodedDescent(dataset={"x": X.tolist(), "y": Y}, rounds=9, task=Logistic).start(grid)
    emulated = hgc_fl.read_run(str(tmp_path / "run"))
    assert emulated.summary == json.loads((tmp_path / "run" / "summary.json").read_text())
    assert [line["round"] for line in emulated.rounds] == list(range(1, 10))
    np.testing.assert_allclose(emulated.model["weight"], run.model["weight"], atol=1e-6)


def test_a_test_part_and_a_data_frame_are_used_as_given():
    run = hgc_fl.simulate(FLEET, dataset=((X, Y), (X, 1 - Y)), rounds=30)
    assert run.summary["accuracy"] < 0.1 and run.reached(0.5) is None
    frame = pytest.importorskip("pandas").DataFrame({"a": X[:, 0], "y": 3 * X[:, 0] + 0.5})
    run = hgc_fl.simulate(FLEET, dataset=frame, task="linear", rounds=400)
    first = next(line["round"] for line in run.metrics if line["server"]["rmse"] <= 0.1)
    assert run.reached("rmse=0.1").round == first > 10


def test_a_run_without_a_folder_leaves_none(tmp_path):
    run = hgc_fl.simulate(FLEET, rounds=1)
    path = run.path
    assert (path / "model.npz").exists()
    del run
    gc.collect()
    assert not path.exists()
    hgc_fl.simulate(FLEET, rounds=1, out=tmp_path)
    with pytest.raises(InputError, match="holds a run; add --overwrite"):
        hgc_fl.simulate(FLEET, rounds=1, out=tmp_path)


def test_what_must_be_a_file_is_refused_with_the_reason():
    class Local(Logistic):
        pass

    for settings, words in (
        ({"task": Local}, "each worker imports the task"),
        ({"task": Logistic((4,), 2)}, "each worker imports the task"),
        ({"dataset": X}, "devices are sent arrays"),
        ({"dataset": ([[1, 2], [3]], [0, 1])}, "x is not one array"),
        ({"dataset": (X, [object()] * 90)}, "y holds Python objects"),
        ({"roundz": 3}, "did you mean rounds"),
    ):
        with pytest.raises(InputError, match=words):
            hgc_fl.simulate(FLEET, **settings)
    with pytest.raises(InputError, match="a dict of its tables"):
        hgc_fl.simulate([FLEET])
    with (
        pytest.raises(InputError, match="processes that import it"),
        MqttGrid.emulated(FLEET, Local),
    ):
        pass


@pytest.mark.parametrize("concentration", [0.001, 0.1, 1.0, 10.0])
def test_a_dirichlet_split_has_the_skew_of_its_distribution(concentration):
    """A class's share on one of K shards has the variance (K - 1) / (K^2 (K a + 1))."""
    digits, shares = load_dataset("digits", None), []
    for seed in range(20):
        shards = split(digits, 8, 1, seed, concentration)
        assert sorted(np.concatenate(shards)) == list(range(len(digits.train_y)))
        assert min(map(len, shards)) >= 2
        counts = np.array([np.bincount(digits.train_y[own], minlength=10) for own in shards])
        shares.append(counts / counts.sum(0))
    assert np.var(shares) == pytest.approx(7 / 64 / (8 * concentration + 1), rel=0.12)


def test_dirichlet_reaches_the_shards_and_is_refused_where_it_cannot():
    keys = {"scheme": "greedy", "gateway_stragglers": 0, "worker_stragglers": 2, "rounds": 40}
    alike, skewed = (hgc_fl.simulate(FLEET, dirichlet=a, **keys).summary for a in (100, 0.001))
    assert skewed["accuracy"] < 0.7 < 0.9 < alike["accuracy"]
    for more in ({"non_iid": 2}, {"window": 3}):
        with pytest.raises(InputError, match="`dirichlet`"):
            fleet_from(FLEET, {"dirichlet": 0.5, **more})
    with pytest.raises(InputError, match="needs one class label"):
        hgc_fl.simulate(FLEET, dirichlet=0.5, task="linear", dataset=(X, X[:, 0]))


def test_an_adapter_is_saved_alone_and_training_goes_on_from_it(torch, write, tmp_path):
    source = """
from torch import nn
from device_agents.tasks import TorchTask

class Tuned(TorchTask):
    def model(self):
        base = nn.Linear(64, 200).requires_grad_(False)
        return nn.Sequential(nn.Flatten(), base, nn.Linear(200, 10))
"""
    write(source, "tuned_head.py")
    path = write(fleet_text(1, 2, '[training]\ntask = "tuned_head:Tuned"\nrounds = 20'))
    first = hgc_fl.simulate(path)
    assert list(np.load(first.path / "adapter.npz")) == ["2.weight", "2.bias"]
    whole, alone = (
        hgc_fl.simulate(path, initial_model=first.path / name, rounds=2)
        for name in ("model.npz", "adapter.npz")
    )
    assert whole.rounds == alone.rounds and whole.rounds[0]["loss"] < first.rounds[0]["loss"] / 2
    assert not (hgc_fl.simulate(FLEET, rounds=1, out=tmp_path / "r").path / "adapter.npz").exists()


def test_the_forms_of_a_trace_in_python_are_one_trace():
    frame = pytest.importorskip("pandas").DataFrame({"round": [3, 5], "mbit": [30, 10]})
    forms = frame, frame.to_dict(), frame.set_index("round"), {"mbit": (30, 10), "round": [3, 5]}
    for form in forms:
        fleet = fleet_from({"gateway": {**FLEET["gateway"][0], "trace": form}}, {})
        assert fleet.traces["g1"].starts == (3, 5)
        assert fleet.traces["g1"].rows == ({"mbit": 30}, {"mbit": 10})
