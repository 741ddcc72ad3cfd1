import asyncio
import subprocess
import sys

import numpy as np
import pytest
from flwr.app import ArrayRecord, MetricRecord
from flwr.serverapp.strategy import Strategy

from hgc_fl import CodedDescent, InputError, MqttGrid
from hgc_fl.fleet import load_fleet
from tests.harness import reference
from tests.harness.runs import fleet_text

FLEET = fleet_text(2, 2, "[training]\nrounds = 7\nlearning-rate = 0.5")


def arrays_of(result):
    return {name: array.numpy() for name, array in result.arrays.items()}


def test_its_keywords_win_and_its_result_is_flowers(run, write):
    path, settings = write(FLEET), {"learning_rate": 0.2, "shards": 6, "scheme": "jncss"}

    def evaluate(number, arrays):
        return MetricRecord({"bias": float(np.abs(arrays["bias"].numpy()).sum())})

    strategy = CodedDescent(**settings)
    with MqttGrid.emulated(path, out=run.out) as grid:
        result = strategy.start(grid, num_rounds=12, evaluate_fn=evaluate)
    expected = reference.logistic(load_fleet(path, {**settings, "rounds": 12}))
    assert isinstance(strategy, Strategy)
    assert reference.distance(arrays_of(result), expected) < 1e-5
    assert reference.distance(run.model, arrays_of(result)) == 0
    assert run.plans[0]["plan"]["scheme"] == "jncss"
    assert list(result.train_metrics_clientapp) == list(range(1, 13))
    assert result.evaluate_metrics_serverapp[0]["bias"] == 0
    assert result.evaluate_metrics_serverapp[12]["accuracy"] == run.rounds[-1]["accuracy"]
    assert load_fleet(run.out / "profile.toml").shards == 6


def test_it_starts_twice_under_a_running_event_loop_as_in_a_notebook(write):
    path = write(FLEET)

    async def cell():
        with MqttGrid.emulated(path) as grid:
            first = CodedDescent(momentum=0, batch_size=0).start(grid, num_rounds=3)
            return CodedDescent(momentum=0, batch_size=0).start(grid, first.arrays, 4)

    expected = reference.logistic(load_fleet(path, {"momentum": 0, "batch_size": 0}))
    assert reference.distance(arrays_of(asyncio.run(cell())), expected) < 1e-5


def test_a_script_needs_no_main_guard(write):
    script = f"""
from hgc_fl import CodedDescent, MqttGrid
print("begun")
with MqttGrid.emulated({str(write(FLEET))!r}) as grid:
    print(*CodedDescent().start(grid).arrays)
"""
    done = subprocess.run([sys.executable, write(script, "train.py")], capture_output=True)
    assert done.stdout.split() == [b"begun", b"weight", b"bias"], done.stderr


def test_bad_arguments_are_refused_before_a_device_starts(write):
    with pytest.raises(TypeError, match="did you mean learning_rate"):
        CodedDescent(learning_rat=0.1)
    with MqttGrid.emulated(write(FLEET)) as grid:
        with pytest.raises(InputError, match="momentum"):
            CodedDescent(momentum=2).start(grid)
        with pytest.raises(InputError, match="initial_arrays: array '0'"):
            CodedDescent().start(grid, ArrayRecord([np.zeros(3)]))
