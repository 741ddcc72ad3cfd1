"""Training on windows of logs, and testing where the rows are, beside plain loops."""

import json
import re

import numpy as np
import pytest

from hgc_fl.records.history import read_lines
from tests.harness import forecasts, reference, sensors
from tests.harness.forecasts import Forecast, fleet_of, write_log
from tests.harness.runs import event_text, fleet_text

OWN_TASK = """
import os
import time
from pathlib import Path

import numpy as np
from device_agents.tasks.dense import Linear


class Own(Linear):
    def metrics(self, x, y):
        errors = abs(self.predict(x) - y)
        root = np.sqrt(np.mean(errors**2))
        return {"worst": errors.max(), "root": root, "mid": np.median(errors)}


class Quoting(Linear):
    def metrics(self, x, y):
        raise KeyError("SECRET-CELL")


class Held(Linear):
    '''Each batch of a test takes a moment, until the file RELEASE exists.'''

    def predict(self, x):
        if "HGC_DEVICE" in os.environ and not Path(os.environ["RELEASE"]).exists():
            time.sleep(0.05)
        return super().predict(x)
"""
TORCH_TASKS = """
from torch import nn
from device_agents.tasks import TorchTask


class Convolution(TorchTask):
    def model(self):
        features, rows = self.input_shape
        return nn.Sequential(nn.Conv1d(features, 1, rows), nn.Flatten(0))

    def loss(self, output, target):
        return nn.functional.mse_loss(output, target)


class Autoencoder(Convolution):
    def model(self):
        size = self.input_shape[0] * self.input_shape[1]
        layers = nn.Linear(size, 3), nn.Linear(3, size), nn.Unflatten(1, self.input_shape)
        return nn.Sequential(nn.Flatten(), *layers)
"""


@pytest.fixture
def logs(tmp_path):
    sizes = {"g1/w-1": 200, "g1/w-2": 131, "g2/w-1": 90}
    return {
        device: write_log(tmp_path / f"{seed}.csv", rows, seed, break_at=60 + 100 * (seed == 0))
        for seed, (device, rows) in enumerate(sizes.items())
    }


def assert_scores(summary, expected, logs):
    scores = {device: expected.scores(path) for device, path in logs.items()}
    assert list(summary["by_device"]) == sorted(scores, key=lambda d: -scores[d]["rmse"])
    for device, own in scores.items():
        assert summary["by_device"][device] == pytest.approx(own, rel=1e-4)
    pooled = expected.scores(*logs.values())
    del pooled["examples"]
    assert {name: summary["metrics"][name] for name in pooled} == pytest.approx(pooled, rel=1e-4)


def test_weights_and_scores_are_those_of_the_pooled_windows_also_when_resumed(run, write, logs):
    fleet = write(fleet_of(logs, more="shards = 5"))
    run.complete("emulate", fleet, "--rounds", 10)
    assert_scores(run.summary, Forecast(logs.values(), 10), logs)
    run.complete("emulate", fleet, "--rounds", 30, "--resume", "--tensorboard")
    expected = Forecast(logs.values(), 30)
    assert reference.distance(run.model, expected.arrays) < 1e-4
    assert_scores(run.summary, expected, logs)
    assert run.summary["tested_round"] == 30 and run.summary["untested"] == []
    lines = read_lines(run.out / "metrics.jsonl")
    assert [line["round"] for line in lines] == [10, 20, 30]
    earlier = Forecast(logs.values(), 20).scores(*logs.values())
    assert lines[1]["test"]["rmse"] == pytest.approx(earlier["rmse"], rel=1e-4)
    worst, report = next(iter(run.summary["by_device"])), (run.out / "report.html").read_text()
    assert re.search(rf"Worst first.*\n{worst} ", run.output) and "(last value: " in run.output
    assert "rmse (test) over the rounds" in report and worst in report.partition("Worst first")[2]
    run.complete("emulate", fleet, "--resume", "--window", 6, status=2)
    assert "the checkpoint has window = 5" in run.output


@pytest.mark.parametrize("round_", [8, 30])
def test_a_killed_boards_windows_are_trained_on_and_tested_by_its_neighbour(
    run, write, logs, round_
):
    text = fleet_of({**logs, "g2/spare": None}, "site") + event_text(round_, "g1/w-1", "kill")
    run.complete("emulate", write(text), "--rounds", 30)
    expected = Forecast(logs.values(), 30)
    assert run.notices("left", "g1/w-1") and run.summary["exact"]
    assert reference.distance(run.model, expected.arrays) < 1e-4
    assert_scores(run.summary, expected, logs)


def test_a_test_without_a_lost_board_says_so(run, write, logs):
    text = fleet_of(logs, more="min-coverage = 0.5\npatience-s = 1")
    run.complete("emulate", write(text + event_text(12, "g2/w-1", "kill")), "--rounds", 30)
    assert run.summary["untested"] == ["g2/w-1"] and "g2/w-1" not in run.summary["by_device"]
    assert "The last test is without g2/w-1." in run.output
    assert read_lines(run.out / "metrics.jsonl")[-1]["untested"] == ["g2/w-1"]


def test_a_table_at_the_server_gives_the_same_model(run, write, logs):
    path = logs["g1/w-1"]
    run.complete(
        "emulate", write(fleet_text(1, 3, forecasts.KEYS)), "--dataset", path, "--rounds", 9
    )
    expected = Forecast([path], 9)
    assert reference.distance(run.model, expected.arrays) < 1e-4
    for name, value in list(expected.scores(path).items())[1:]:
        assert run.summary["metrics"][name] == pytest.approx(value, rel=1e-4)


def test_rounds_go_on_while_a_test_takes_its_time(run, write, tmp_path):
    write(OWN_TASK, "own.py")
    fleet = write(fleet_of({"g/w": write_log(tmp_path / "long.csv", 40_000)}))
    flags = ("--task", "own:Held", "--batch-size", 32, "--rounds", 40, "--learning-rate", 0.001)
    with run.running("emulate", fleet, *flags, env={"RELEASE": str(tmp_path / "go")}):
        run.until_round(40)
        assert not read_lines(run.out / "scores.jsonl")
        (tmp_path / "go").touch()
        run.wait()
    assert [line["round"] for line in read_lines(run.out / "scores.jsonl")] == [10, 20, 30, 40]


def test_a_tasks_own_metrics_are_pooled_by_their_kind(run, write, logs):
    write(OWN_TASK, "own.py")
    run.complete("emulate", write(fleet_of(logs)), "--task", "own:Own", "--rounds", 5)
    metrics, devices = run.summary["metrics"], run.summary["by_device"].values()
    assert metrics["root"] == pytest.approx(metrics["rmse"], rel=1e-5)
    assert metrics["worst"] == max(own["worst"] for own in devices)
    sizes = [own["examples"] for own in devices]
    assert metrics["mid"] == pytest.approx(
        np.average([own["mid"] for own in devices], weights=sizes)
    )
    assert re.findall(r"metric '(\w+)' does not follow", run.output) == ["mid"]


def test_a_metric_that_fails_on_a_device_quotes_nothing(run, write, logs):
    write(OWN_TASK, "own.py")
    run.complete("emulate", write(fleet_of(logs)), "--task", "own:Quoting", "--rounds", 5)
    assert "metrics cannot be computed (KeyError" in run.output and "SECRET" not in run.output
    assert "rmse" in run.summary["metrics"]


def test_an_archives_own_test_part_is_scored_and_not_trained_on(run, write, tmp_path):
    x, y = np.random.default_rng(0).normal(size=(90, 3)), np.arange(90) % 2
    x[:, 0] += y
    x[:60, 2] = 0
    np.savez(tmp_path / "a.npz", x_train=x[:60], y_train=y[:60], x_test=x[60:], y_test=y[60:])
    run.complete("emulate", write(fleet_text(1, 1, worker_keys='data = "a.npz"')), "--rounds", 20)
    model = run.model
    right = ((x[60:] @ model["weight"].T + model["bias"]).argmax(1) == y[60:]).mean()
    assert not model["weight"][:, 2].any()
    assert run.summary["by_device"] == {"g1/w": {"examples": 30, "accuracy": round(right, 6)}}
    assert run.summary["accuracy"] == run.rounds[-1]["accuracy"] == round(right, 6)


@pytest.mark.parametrize("task", ["linear", "mlp"])
def test_classes_are_learnt_with_the_tasks_defaults(run, write, tmp_path, task):
    for number in (1, 2):
        sensors.write_table(tmp_path / f"{number}.csv", 300, seed=number)
    fleet = write(fleet_text(1, 2, worker_keys='data = "{n}.csv"'))
    run.complete("emulate", fleet, "--task", task, "--test-fraction", 0.2, "--rounds", 100)
    assert run.summary["settings"]["optimizer"] == "adam" and run.summary["accuracy"] > 0.8


@pytest.mark.slow
def test_torch_tasks_forecast_and_find_anomalies(run, write, logs, torch, cli):
    write(TORCH_TASKS, "nets.py")
    fleet, path = write(fleet_of(logs)), logs["g1/w-1"]
    flags = ("--optimizer", "adam", "--learning-rate", 0.3, "--rounds", 200)
    run.complete("emulate", fleet, "--task", "nets:Convolution", *flags)
    metrics = run.summary["metrics"]
    assert metrics["rmse"] < metrics["last_value_rmse"]

    fleet.write_text(re.sub("(label|horizon) = .*", "", fleet.read_text()))
    flags = ("--label-type", "input", "--optimizer", "adam", "--rounds", 200, "--overwrite")
    run.complete("emulate", fleet, "--task", "nets:Autoencoder", *flags)
    lines = path.read_text().splitlines(keepends=True)
    lines[99] = lines[99].rpartition(",")[0] + ",3000\n"
    _, printed, _ = cli("predict", run.out, write("".join(lines), "odd.csv"), "--json")
    odd = sorted(json.loads(printed)["predictions"], key=lambda own: -own["prediction"])[:5]
    assert {own["row"] for own in odd} == set(range(100, 105))


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--horizon 3", "add `window`"),
        ("--window 3", "are for a table or an .npz"),
        ("--window 3 --non-iid 2", "leave `non-iid` out"),
        ("--test-fraction 1", "test-fraction"),
        ("--dataset LOG --missing previous --window 500", "needs 500 consecutive rows"),
        ("--dataset LOG --missing previous --label-type input", "needs a task of your own"),
        ("--dataset LOG --missing previous --label celsius", 'set task = "linear"'),
    ],
)
def test_keys_that_cannot_work_are_refused(cli, logs, tmp_path, flags, words):
    flags = flags.replace("LOG", str(logs["g1/w-1"])).split()
    status, _, error = cli("emulate", "--out", tmp_path / "run", *flags)
    assert status == 2 and words in error
