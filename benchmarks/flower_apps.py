"""Rounds of a Flower app whose clients compute nothing: unwrapped, wrapped, and on the release."""

import io
import subprocess
import tarfile

import numpy as np

from benchmarks.bench import Row
from rehearsals.runs import ROOT, fleet_text

RELEASE = "75e4b85"
_ROUNDS, _WARM_UP, _TURNS = 120, 30, 3
_PROJECT = """\
[tool.flwr.app.components]
serverapp = "idle:server"
clientapp = "idle:client"
[tool.flwr.app.config]
wrapped = true
"""
_APP = f"""\
import numpy as np
from flwr.app import ArrayRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import ServerApp
from flwr.serverapp.strategy import FedAvg

client, server = ClientApp(), ServerApp()

@client.train()
def train(message, context):
    arrays = ArrayRecord([a + 1 for a in message.content["arrays"].to_numpy_ndarrays()])
    content = RecordDict(dict(arrays=arrays, metrics=MetricRecord({{"num-examples": 1}})))
    return Message(content, reply_to=message)

@server.main()
def main(grid, context):
    from hgc_fl import CodedStrategy
    strategy = FedAvg(fraction_evaluate=0.0)
    model = [np.zeros((10, 784), np.float32), np.zeros(10, np.float32)]
    strategy = CodedStrategy(strategy) if context.run_config["wrapped"] else strategy
    strategy.start(grid, ArrayRecord(model), {_ROUNDS})
"""


def rounds_of_apps(bench):
    """The three take turns, so that a change in the machine's load reaches them all."""
    app, release = bench.scratch / "idle-app", bench.scratch / "release"
    app.mkdir()
    (app / "pyproject.toml").write_text(_PROJECT)
    (app / "idle.py").write_text(_APP)
    archive = subprocess.run(
        ["git", "-C", ROOT, "archive", RELEASE], capture_output=True, check=True
    )
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(release, filter="data")
    fleet = bench.write("idle-app", fleet_text(4, 10))

    def median_ms(code, wrapped):
        env = {"PYTHONPATH": str(code), "PYTHONSAFEPATH": "1"}
        flags = ("--app", app, "--run-config", f"wrapped={wrapped}")
        run = bench.new_run().complete("emulate", fleet, *flags, env=env)
        np.testing.assert_allclose(run.model["1"], _ROUNDS, 1e-5)
        return 1e3 * np.median([line["seconds"] for line in run.rounds[_WARM_UP:]])

    sides = (release, "true"), (ROOT, "true"), (ROOT, "false")
    turns = [[median_ms(*side) for side in sides] for _ in range(_TURNS)]
    released, wrapped, unwrapped = np.min(turns, axis=0)
    what = "Flower app, no delays, 31 KB, 4 x 10"
    yield Row(f"{what}: unwrapped, beside wrapped", unwrapped, wrapped, "ms", 3)
    yield Row(f"{what}: wrapped, beside release 0.1.0", wrapped, released, "ms", 1.15)
