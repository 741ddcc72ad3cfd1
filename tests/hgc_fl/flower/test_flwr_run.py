"""`flwr run` on a real SuperLink: through the server's kit, and through SuperNodes."""

import json
import re
import runpy
import shutil
from itertools import product

import numpy as np
import pytest
from scipy.special import softmax

from hgc_fl import InputError
from hgc_fl.superlink import read_flags
from tests.harness import reference
from tests.harness.flower_runtime import FlowerRuntime
from tests.harness.kits import on_loopback, provision, start_device
from tests.harness.runs import wait_until
from tests.system import supernodes

SITE = """
[training]
node-config = { path = "{data}" }
[[gateway]]
name = "lab"
worker = [{ name = "pi", count = 2, data = "part-{n}.txt" }]
"""


def replace_in(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


@pytest.mark.timeout(600)
@pytest.mark.slow
def test_an_unwrapped_app_on_the_devices_data_is_stopped_and_resumed(
    write, run, tmp_path, mosquitto
):
    app, kits = shutil.copytree(supernodes.APP, tmp_path / "app"), tmp_path / "kits"
    replace_in(app / "numpy_app/server_app.py", "= CodedStrategy(", "= (")
    own_part = 'open(context.node_config["path"]).read()'
    replace_in(app / "numpy_app/client_app.py", 'context.node_config["partition-id"]', own_part)
    write("0", "part-1.txt"), write("1", "part-2.txt")
    provision(write(on_loopback(SITE)), kits, "--app", app)
    flags = f'hgc.kit="{kits}/server" hgc.out="{run.out}"'
    with FlowerRuntime(tmp_path) as runtime:
        for device in ("lab", "lab/pi-1", "lab/pi-2"):
            runtime.enter_context(start_device(kits, device))
        with runtime.run(app, f"{flags} num-server-rounds=100000") as process:
            wait_until(lambda: run.done or process.poll() is not None, "round 1")
            assert run.done, runtime.log.read_text()
            runtime.stop(re.search(r"started run (\d+)", runtime.log.read_text())[1])
            wait_until((run.out / "report.html").exists, "the end of the run")
        assert json.loads((run.out / "summary.json").read_text())["status"] == "interrupted"
        rounds = run.done + 2
        with runtime.run(app, f"{flags} hgc.resume=true num-server-rounds={rounds}") as process:
            process.wait(120)
    assert f"rounds {rounds - 1} to {rounds}" in runtime.log.read_text()
    assert f"Finished {rounds} rounds" in runtime.log.read_text()
    assert reference.distance(run.model, {"0": fed_avg(rounds)}) < 1e-6


def fed_avg(rounds):
    """Return the example's model on its first two partitions, from a plain loop."""
    load = runpy.run_path(str(supernodes.APP / "numpy_app/client_app.py"))["load"]
    parts, model = [load(0), load(1)], np.zeros((64, 10))
    for _ in range(rounds):
        trained = [model] * 2
        for _, (k, (x, y)) in product(range(20), enumerate(parts)):
            chances = softmax(x @ trained[k], axis=1)
            trained[k] = trained[k] - x.T @ (chances - np.eye(10)[y]) / len(y)
        model = np.average(trained, 0, [len(y) for _, y in parts])
    return model


def test_keys_of_the_run_config_are_serves_flags():
    given = {"lr": 1, "hgc.kit": "", "hgc.cold-start": True, "hgc.max-staleness": 3}
    flags, settings = read_flags(given)
    assert (flags["kit"], flags["cold_start"], settings) == (
        "kits/server",
        True,
        {"max_staleness": 3},
    )
    with pytest.raises(InputError, match="did you mean resume"):
        read_flags({"hgc.resum": True})
    with pytest.raises(InputError, match="write true or false"):
        read_flags({"hgc.overwrite": "false"})


@pytest.mark.timeout(900)
@pytest.mark.slow
def test_the_example_finishes_with_a_frozen_supernode(tmp_path, mosquitto):
    assert supernodes.run_system_test(tmp_path, rounds=4)["relative error"] < 1e-4
