"""Flower apps on devices that differ from the server: in their flwr, or in their hgc-fl."""

import os
import shutil
import subprocess
import sys
from contextlib import ExitStack

import flwr
import numpy as np
import pytest
from flwr.serverapp import strategy as stock

from hgc_fl import CodedStrategy, MqttGrid, RunError
from hgc_fl.fleet import load_fleet
from tests.harness.kits import kit_of, on_loopback, provision, start_device
from tests.harness.runs import HGC_FL, fleet_text
from tests.hgc_fl.flower.stock import APP, PARTITIONS, SuperNodes, app_with, assert_same, start
from tests.releases.test_release import OldLab, output_of, release  # noqa: F401

pytestmark = pytest.mark.slow

FLEET = fleet_text(2, 1, f'[training]\nshards = {PARTITIONS}\n[coding]\nscheme = "uncoded"')
ADAM = """
from flwr.serverapp.strategy import FedAdam
from hgc_fl import CodedStrategy
unwrapped = ServerApp()

@unwrapped.main()
def main(grid, context):
    config, rounds = ConfigRecord({"lr": 0.05}), context.run_config["rounds"]
    CodedStrategy(FedAdam()).start(grid, initial("float64"), rounds, train_config=config)
"""


def test_a_worker_with_another_flwr(write, tmp_path, mosquitto):
    if not (python := os.environ.get("HGC_TEST_OTHER_FLOWER")):
        pytest.skip("HGC_TEST_OTHER_FLOWER does not name a Python with another flwr")
    version = subprocess.check_output([python, "-c", "import flwr; print(flwr.__version__)"])
    assert version.decode().strip() != flwr.__version__
    path, kits = write(on_loopback(FLEET)), tmp_path / "kits"
    provision(path, kits, "--app", APP)
    with ExitStack() as stack:
        for device in load_fleet(path).devices:
            own = python if device.startswith("g1/") else sys.executable
            stack.enter_context(start_device(kits, device, own))
        for wrap in (CodedStrategy, lambda strategy: strategy):
            # The second run finds the same agents, and none of the first one's state.
            with MqttGrid.from_kit(kits / "server") as grid:
                found = start(wrap(stock.FedAvg()), grid, habit="state")
            assert_same(found, start(stock.FedAvg(), SuperNodes(), habit="state"))


@pytest.mark.parametrize("release", ["0.1.0"], indirect=True)
def test_a_first_release_site_runs_only_a_wrapped_mean(release, tmp_path, mosquitto):  # noqa: F811
    with OldLab(release, tmp_path) as lab:
        lab.provision(FLEET, "--app", APP)
        shutil.copytree(lab.kits, tmp_path / "old")
        provision(lab.file, lab.kits, "--app", APP)
        shutil.rmtree(kit_of(lab.kits, "g1"))
        shutil.copytree(kit_of(tmp_path / "old", "g1"), kit_of(lab.kits, "g1"))
        shutil.rmtree(kit_of(lab.kits, "g2/w"))
        shutil.copytree(kit_of(tmp_path / "old", "g2/w"), kit_of(lab.kits, "g2/w"))
        lab.start()
        with MqttGrid.from_kit(lab.server) as grid:
            found = start(CodedStrategy(stock.FedAvg()), grid)
            with pytest.raises(RunError, match="update the kits"):
                start(stock.FedMedian(), grid)
        assert lab.released() == {"g1", "g2/w"}
    assert_same(found, start(stock.FedAvg(), SuperNodes()))


def test_a_releases_app_checkpoint_resumes(release, write, run, tmp_path):  # noqa: F811
    command = ("emulate", write(FLEET), "--app", app_with(tmp_path, "client", ADAM))
    output_of(release, *HGC_FL, *command, "--out", run.out, "--run-config", "rounds=2")
    run.complete(*command, "--run-config", "rounds=4", "--resume")
    expected = start(stock.FedAdam(), SuperNodes(), 4, counter="float64")
    np.testing.assert_allclose(run.model["w"], expected.arrays["w"].numpy(), 2e-5)
    assert "rounds 3 to 4" in run.output
