"""A round of stock FedAvg on a SuperLink and SuperNodes. The clients compute nothing."""

from tests.harness.flower_runtime import FlowerRuntime

_ROUNDS = 4
_PROJECT = """\
[project]
name = "stock"
version = "1.0.0"
dependencies = []
[tool.flwr.app]
publisher = "hgc-fl"
[tool.flwr.app.components]
serverapp = "stock:server"
clientapp = "stock:client"
"""
_APP = """\
import pathlib, time
import numpy as np
from flwr.app import ArrayRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import ServerApp
from flwr.serverapp.strategy import FedAvg

server = ServerApp()
client = ClientApp()

@client.train()
def train(message, context):
    metrics = MetricRecord({{"num-examples": 1}})
    return Message(RecordDict({{"a": message.content["arrays"], "m": metrics}}), reply_to=message)

@server.main()
def main(grid, context):
    ends = []
    FedAvg(fraction_evaluate=0.0, min_train_nodes={nodes}, min_available_nodes={nodes}).start(
        grid, ArrayRecord([np.zeros(7850, np.float32)]), {rounds} + 1,
        evaluate_fn=lambda *_: ends.append(time.monotonic()),
    )
    pathlib.Path({result!r}).write_text(str((ends[-1] - ends[1]) / {rounds}))
"""


def round_seconds(folder, nodes):
    """Return the mean round on that many SuperNodes, without the first."""
    app, result = folder / "stock", folder / "seconds"
    app.mkdir(parents=True)
    (app / "pyproject.toml").write_text(_PROJECT)
    (app / "stock.py").write_text(_APP.format(nodes=nodes, rounds=_ROUNDS, result=str(result)))
    with FlowerRuntime(folder) as runtime:
        for number in range(nodes):
            runtime.add_supernode(f"node-{number}")
        with runtime.run(app) as process:
            process.wait(600)
    return float(result.read_text())
