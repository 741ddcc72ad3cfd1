"""`publish`, on real kits and brokers, and `predict` from those kits."""

import json
import os
import signal
import subprocess
import sys

import numpy as np
import pytest

from tests.harness import forecasts
from tests.harness.kits import kit_of, start_device
from tests.harness.runs import HGC_FL, Run, fleet_text, wait_until

pytestmark = pytest.mark.slow
TASK = """
import numpy as np
from device_agents.tasks.dense import Linear

SHIFT = np.random.default_rng().normal(size=1)


class Shifted(Linear):
    def __init__(self, *shapes):
        super().__init__(*shapes)
        self.shift = SHIFT

    def predict(self, x):
        return super().predict(x) + self.shift
"""


def hgc(*arguments, status=0):
    done = subprocess.run(
        [*HGC_FL, *map(str, arguments)], capture_output=True, text=True, timeout=200
    )
    assert done.returncode == status, done.stderr
    return done


def states(lab, run, *flags, status=0):
    document = json.loads(hgc("publish", run, lab.server, "--json", *flags, status=status).stdout)
    return {device["name"]: device["state"] for device in document["devices"]}


def models(lab):
    devices = json.loads(hgc("status", lab.server, "--json", "--wait", 60).stdout)["devices"]
    return {device["name"]: (device.get("model") or {}).get("run") for device in devices}


def on_board(lab, device, path):
    command = [sys.executable, kit_of(lab.kits, device) / "agent.pyz", "predict", path, "--json"]
    done = subprocess.run(command, capture_output=True, text=True, cwd="/", timeout=60)
    return done.stderr if done.returncode else json.loads(done.stdout)["predictions"]


def on_server(run, path):
    return json.loads(hgc("predict", run, path, "--json").stdout)["predictions"]


def kill(process):
    os.killpg(process.pid, signal.SIGKILL)
    process.wait()


@pytest.fixture
def boards(lab, mosquitto):
    """A function that starts devices, by default all, and returns their processes by name."""

    def start(*devices):
        names = devices or lab.fleet.devices
        return {device: lab.enter_context(start_device(lab.kits, device)) for device in names}

    return start


def test_boards_get_the_model_also_those_that_return_and_it_can_be_rolled_back(
    lab, boards, tmp_path
):
    workers = ("g1/w-1", "g1/w-2", "g2/w-1")
    logs = {d: forecasts.write_log(tmp_path / f"{n}.csv", 99, n) for n, d in enumerate(workers)}
    lab.provision(forecasts.fleet_of(logs))
    running, log, devices = boards(), logs["g1/w-1"], lab.fleet.devices
    early, late = (
        Run(tmp_path / name).complete("serve", lab.server, "--rounds", rounds).out
        for name, rounds in (("early", 3), ("late", 30))
    )
    assert "no model has been published" in on_board(lab, "g1/w-1", log)
    assert states(lab, early) == dict.fromkeys(devices, "has it")

    kill(running["g1/w-2"]), kill(running["g2"])
    down = dict.fromkeys(("g1/w-2", "g2", "g2/w-1"), "down")
    assert states(lab, late, "--wait", 6) == {"g1": "has it", "g1/w-1": "has it", **down}
    assert on_board(lab, "g1/w-2", log) == on_server(early, log)
    expected = on_server(late, log)
    found = {own["row"]: own["prediction"] for own in expected}
    assert found == pytest.approx(forecasts.Forecast(logs.values(), 30).predictions(log), rel=1e-5)

    kill(running["g1"])  # What it keeps is on its disk, and a damaged copy is mended from that.
    (kit_of(lab.kits, "g1/w-2") / "published/model.npz").write_bytes(b"cut")
    boards("g1", "g1/w-2")
    wait_until(lambda: on_board(lab, "g1/w-2", log) == expected, "the model, with no server")
    boards("g2")
    wait_until(lambda: models(lab) == dict.fromkeys(devices, "late"), "the model, from `status`")
    assert on_board(lab, "g2", log) == on_board(lab, "g2/w-1", log) == expected

    assert states(lab, early) == dict.fromkeys(devices, "has it")
    assert on_board(lab, "g2/w-1", log) == on_server(early, log) != expected
    assert "early (" in hgc("status", lab.server).stdout


def test_a_large_model_of_an_app_is_published_during_a_run(lab, boards, run, tmp_path):
    lab.provision(fleet_text(1, 2))
    boards()
    app = Run(tmp_path / "app").complete("serve", lab.server, "--rounds", 1).out
    (app / "model.json").unlink()
    np.savez(app / "model.npz", np.random.default_rng(0).random(700_000))
    with run.running("serve", lab.server, "--rounds", 1_000_000):
        run.until_round(5)
        assert set(states(lab, app).values()) == {"has it"}
        assert "a run that has ended" in hgc("publish", run.out, lab.server, status=2).stderr
        run.stop()
    assert not run.notices("warning") and not run.notices("left")
    for device in lab.fleet.devices:
        found = kit_of(lab.kits, device) / "published/model.npz"
        assert found.read_bytes() == (app / "model.npz").read_bytes()
    assert "a Flower app's" in on_board(lab, "g1/w-1", tmp_path / "any.csv")


def test_an_own_task_runs_only_from_a_kit_that_has_it_and_a_failure_is_named(
    lab, boards, run, write, tmp_path
):
    write(TASK, "own.py")
    log = forecasts.write_log(tmp_path / "log.csv", 99)
    text = forecasts.fleet_of({"g/w-1": log, "g/w-2": None})
    lab.provision(text.replace('"linear"', '"own:Shifted"'))
    (obstacle := kit_of(lab.kits, "g/w-2") / "models").touch()
    boards()
    run.complete("serve", lab.server, "--rounds", 3)
    said = hgc("publish", run.out, lab.server, status=1).stderr
    assert "to 2 of 3 devices" in said and "g/w-2: [Errno" in said
    obstacle.unlink()
    assert set(states(lab, run.out).values()) == {"has it"}
    assert on_board(lab, "g/w-1", log) == on_board(lab, "g/w-2", log) == on_server(run.out, log)
    assert "this kit does not have the task" in on_board(lab, "g", log)
