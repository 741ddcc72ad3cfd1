"""Each partition pulls the model a tenth of the way to its own target, and counts its calls."""

import time
from pathlib import Path

import numpy as np
from flwr.app import Array, ArrayRecord, Message, MetricRecord, RecordDict
from flwr.client import NumPyClient
from flwr.clientapp import ClientApp
from flwr.serverapp import ServerApp
from flwr.serverapp.strategy import FedAvg

SHAPE = (128, 160)
client, server = ClientApp(), ServerApp()


def initial():
    return ArrayRecord({"w": Array(np.zeros(SHAPE, np.float32)), "steps": Array(np.array([0]))})


def examples(partition):
    return 10 + partition


def update(partition, w):
    return (np.random.default_rng(partition).normal(size=SHAPE) - w) / 10


def counted(context):
    if not context.run_config["counts"]:
        return 0
    calls = context.state.setdefault("calls", MetricRecord({"n": 0}))
    calls["n"] += 1
    return calls["n"]


@client.train()
def train(message, context):
    partition, config = context.node_config["partition-id"], message.content.get("config", {})
    while config.get(f"hold {partition}") and not Path(config[f"hold {partition}"]).exists():
        time.sleep(0.01)
    w, steps = message.content["arrays"].to_numpy_ndarrays()
    w = (w + update(partition, w)).astype(np.float32)
    arrays = {"w": Array(w[:-1] if config.get("shrinks") else w), "steps": Array(steps + 1)}
    metrics = {"num-examples": examples(partition), "calls": counted(context)}
    content = {"arrays": ArrayRecord(arrays), "metrics": MetricRecord(metrics)}
    return Message(RecordDict(content), reply_to=message)


@client.evaluate()
def evaluate(message, context):
    metrics = MetricRecord({"num-examples": 1, "loss": 1.0})
    return Message(RecordDict({"metrics": metrics}), reply_to=message)


@client.query()
def calls(message, context):
    counts = context.state.get("calls", MetricRecord({"n": 0}))
    return Message(RecordDict({"calls": counts}), reply_to=message)


class Older(NumPyClient):
    def __init__(self, context):
        self._partition = context.node_config["partition-id"]

    def fit(self, parameters, config):
        w, steps = parameters
        w = (w + update(self._partition, w)).astype(np.float32)
        return [w, steps + 1], examples(self._partition), {}

    def evaluate(self, parameters, config):
        return 1.0, 1, {}


older = ClientApp(client_fn=lambda context: Older(context).to_client())


@server.main()
def main(grid, context):
    config = context.run_config
    FedAvg().start(grid, initial(), config["rounds"], config["timeout"])
