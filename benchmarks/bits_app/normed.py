"""FedAvg on a small network with BatchNorm and ReLU. `data` is a folder of MNIST's partitions."""

from pathlib import Path

import numpy as np
import torch
from flwr.app import ArrayRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import ServerApp
from flwr.serverapp.strategy import FedAvg
from torch import nn

client, server = ClientApp(), ServerApp()

_STEPS, _BATCH = 8, 32


def network(arrays=None):
    module = nn.Sequential(
        *(nn.Conv2d(1, 16, 5, 2, 2), nn.BatchNorm2d(16), nn.ReLU()),
        *(nn.Conv2d(16, 32, 5, 2, 2), nn.BatchNorm2d(32), nn.ReLU()),
        *(nn.Flatten(), nn.Linear(32 * 7 * 7, 128), nn.ReLU(), nn.Linear(128, 10)),
    )
    if arrays:
        module.load_state_dict(arrays.to_torch_state_dict())
    return module


def samples(context, name):
    with np.load(Path(context.run_config["data"]) / f"{name}.npz") as stored:
        return torch.from_numpy(stored["x"]), torch.from_numpy(stored["y"])


@client.train()
def train(message, context):
    partition, number = (
        context.node_config["partition-id"],
        message.content["config"]["server-round"],
    )
    module, (x, y) = network(message.content["arrays"]), samples(context, partition)
    optimiser = torch.optim.SGD(module.parameters(), 0.03)
    rng = np.random.default_rng([context.run_config["seed"], number, partition])
    for rows in rng.choice(len(y), (_STEPS, _BATCH), replace=False):
        optimiser.zero_grad()
        nn.functional.cross_entropy(module(x[rows] / 255), y[rows]).backward()
        optimiser.step()
    metrics = MetricRecord({"num-examples": len(y)})
    content = RecordDict({"arrays": ArrayRecord(module.state_dict()), "metrics": metrics})
    return Message(content, reply_to=message)


@server.main()
def main(grid, context):
    from hgc_fl import CodedStrategy

    rounds = context.run_config["rounds"]

    def evaluate(number, arrays):
        if number < rounds:
            return None
        x, y = samples(context, "test")
        with torch.no_grad():
            right = network(arrays).eval()(x / 255).argmax(dim=1) == y
        return MetricRecord({"accuracy": right.float().mean().item()})

    torch.manual_seed(context.run_config["seed"])
    strategy = CodedStrategy(FedAvg(fraction_evaluate=0.0))
    strategy.start(grid, ArrayRecord(network().state_dict()), rounds, evaluate_fn=evaluate)
