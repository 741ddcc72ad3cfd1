"""Linear regression on partitions of unequal size, with an integer array beside the weights."""

import numpy as np
from flwr.app import Array, ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.client import NumPyClient
from flwr.clientapp import ClientApp
from flwr.serverapp import ServerApp
from flwr.serverapp.strategy import FedAvg

TRUTH = np.arange(5.0)
client, unwrapped = ClientApp(), ServerApp()


def initial():
    return ArrayRecord({"w": Array(np.ones(5, np.float32)), "steps": Array(np.array([10]))})


def data(context):
    partition = context.node_config["partition-id"]
    x = np.random.default_rng(partition).normal(partition / 10, 1, (20 + 7 * partition, 5))
    return x, x @ TRUTH + partition / context.node_config["num-partitions"] / 10


def fit(w, steps, config, context):
    (x, y), start = data(context), w
    for _ in range(context.run_config["steps"]):
        rows = np.random.default_rng().permutation(len(y))[:10]
        rows = rows if context.run_config["unseeded"] else slice(None)
        gradient = x[rows].T @ (x[rows] @ w - y[rows]) / len(y[rows])
        w = w - config.get("lr", 0.1) * (gradient + config.get("proximal-mu", 0) * (w - start))
    return [w.astype(np.float32), steps + context.run_config["steps"]], len(y)


def loss(w, context):
    x, y = data(context)
    return float(np.mean((x @ w - y) ** 2))


@client.train()
def train(message, context):
    (arrays,), (config,) = (r.values() for r in _records(message))
    (w, steps), count = fit(*arrays.to_numpy_ndarrays(), config, context)
    if context.run_config["stateful"]:
        context.state["seen"] = ConfigRecord({"round": config["server-round"]})
    partition = context.node_config["partition-id"]
    metrics = {"loss": loss(w, context), "list": [1.0, float(partition)], "bit": 2**partition}
    content = {
        "trained": ArrayRecord({"w": Array(w), "steps": Array(steps)}),
        "figures": MetricRecord({**metrics, config.get("weight", "num-examples"): count}),
    }
    return Message(RecordDict(content), reply_to=message)


@client.evaluate()
def evaluate(message, context):
    (arrays,), (config,) = (r.values() for r in _records(message))
    count = {config.get("weight", "num-examples"): 3 + context.node_config["partition-id"]}
    metrics = MetricRecord({"loss": loss(arrays["w"].numpy(), context), **count})
    return Message(RecordDict({"figures": metrics}), reply_to=message)


def _records(message):
    return message.content.array_records, message.content.config_records


class Older(NumPyClient):
    def __init__(self, context):
        self._context = context

    def fit(self, parameters, config):
        arrays, count = fit(*parameters, config, self._context)
        return arrays, count, {"loss": loss(arrays[0], self._context), "note": "not a number"}

    def evaluate(self, parameters, config):
        return loss(parameters[0], self._context), 3 + self._context.node_config["partition-id"], {}


only_trains = ClientApp()
only_trains.train()(train)
older = ClientApp(client_fn=lambda context: Older(context).to_client())


@unwrapped.main()
def main(grid, context):
    strategy = FedAvg(min_available_nodes=6)
    strategy.start(grid, initial())
