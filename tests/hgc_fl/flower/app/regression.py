"""Linear regression on partitions of unequal size, with an integer array beside the weights.

A config's "habit" makes the client do something that real ones do.
"""

import os
from pathlib import Path

import numpy as np
from flwr.app import Array, ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.client import NumPyClient
from flwr.client.mod import secaggplus_mod
from flwr.clientapp import ClientApp
from flwr.serverapp import ServerApp
from flwr.serverapp.strategy import FedMedian

TRUTH = np.arange(5.0)
client, unwrapped = ClientApp(), ServerApp()


def initial(counter="int64"):
    return ArrayRecord(
        {"w": Array(np.ones(5, np.float32)), "steps": Array(np.array([10], counter))}
    )


def data(context):
    partition = context.node_config["partition-id"]
    x = np.random.default_rng(partition).normal(partition / 10, 1, (20 + 7 * partition, 5))
    return x, x @ TRUTH + partition / context.node_config["num-partitions"] / 10


def fit(w, steps, config, context):
    (x, y), start = data(context), w
    for _ in range(context.run_config["steps"]):
        rows = np.random.default_rng().permutation(len(y))[:10]
        rows = rows if config.get("habit") == "unseeded" else slice(None)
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
    partition, habit = context.node_config["partition-id"], config.get("habit")
    if habit == "state":
        own = context.state.array_records.setdefault("own", ArrayRecord({"bias": Array(0 * w)}))
        own["bias"] = Array(own["bias"].numpy() / 2 + w / 10)
        w = w + own["bias"].numpy()
    if habit == "raises" and partition == 2:
        raise ValueError("no data for 2")
    if habit == "raises on a board" and os.environ["HGC_DEVICE"] == config["board"]:
        raise OSError("this board's disk is bad")
    if habit == "not finite" and partition == 2:
        w = w * np.nan
    if habit == "files":
        with Path(config["folder"], str(partition)).open("a+") as file:
            file.write(".")
    if habit == "prunes":
        w = w * np.float32([0, 1, 0, 1, 1])
    if habit == "shrinks":
        w = w * 1e-9
    metrics = {"loss": loss(w, context), "list": [1.0, float(partition)], "bit": 2**partition}
    if habit == "run id" and context.run_id == message.metadata.run_id:
        metrics["run"] = context.run_id
    if habit == "ragged":
        metrics["list"] = [1.0] * (1 + partition)
    content = {
        "trained": ArrayRecord({"w": Array(w), "steps": Array(steps)}),
        "figures": MetricRecord({**metrics, config.get("weight", "num-examples"): count}),
    }
    if habit == "more arrays":
        content["trained"]["more"] = Array(w[:2])
    if habit == "reordered" and partition == 3:
        content["trained"] = ArrayRecord({"steps": Array(steps), "w": Array(w)})
    if habit == "notes":
        content["notes"] = ConfigRecord({"site": f"site {partition}", "raw": bytes([partition])})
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

    def get_parameters(self, config):
        return initial().to_numpy_ndarrays()

    def fit(self, parameters, config):
        arrays, count = fit(*parameters, config, self._context)
        calls = self._context.state.config_records.setdefault("older", ConfigRecord({"calls": 0}))
        calls["calls"] += 1
        arrays[0] += calls["calls"] * config.get("drift", 0.0)
        return arrays, count, {"loss": loss(arrays[0], self._context), "note": "not a number"}

    def evaluate(self, parameters, config):
        return loss(parameters[0], self._context), 3 + self._context.node_config["partition-id"], {}


only_trains = ClientApp()
only_trains.train()(train)
older = ClientApp(client_fn=lambda context: Older(context).to_client())
secure = ClientApp(client_fn=lambda context: Older(context).to_client(), mods=[secaggplus_mod])


@unwrapped.main()
def main(grid, context):
    strategy = FedMedian(min_available_nodes=6)
    config = ConfigRecord({"lr": 0.05, "habit": "state"})
    strategy.start(grid, initial(), context.run_config["rounds"], train_config=config)
