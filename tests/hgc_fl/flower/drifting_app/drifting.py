"""Each partition moves the arrays a tenth of the way to a target of its own."""

import zlib

import numpy as np
from flwr.app import Array, ArrayRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import ServerApp

client, server = ClientApp(), ServerApp()


def initial():
    """`mask` would put all that follows at an odd place. `7` is a variance without that name."""
    rng = np.random.default_rng(0)
    return {
        "mask": np.array([1, 0, 1], np.uint8),
        "single": rng.normal(size=(300, 301)).astype(np.float32),
        "frozen": rng.normal(size=(200, 300)).astype(np.float32),
        "double": rng.normal(size=(100, 200)),
        "7": np.logspace(-12, 3, 3000, dtype=np.float32),
    }


def trained(arrays, partition, shrinks=False):
    rng, new = np.random.default_rng(partition), dict(arrays)
    for name in ("single", "double"):
        target = rng.normal(size=arrays[name].shape).astype(np.float32)
        new[name] = target / 20 if shrinks else 0.9 * arrays[name] + 0.1 * target
    new["7"] = arrays["7"] * np.float32(0.5 + partition / 10)
    return new, 0.1 * (1 + partition)


def _arrays(message):
    return {name: array.numpy() for name, array in message.content["arrays"].items()}


def checksum(arrays):
    return zlib.crc32(arrays["single"].tobytes() + arrays["double"].tobytes())


@client.train()
def train(message, context):
    given, shrinks = _arrays(message), message.content["config"].get("shrinks")
    new, weight = trained(given, context.node_config["partition-id"], shrinks)
    record = ArrayRecord({name: Array(array) for name, array in new.items()})
    metrics = MetricRecord({"num-examples": weight, "given": checksum(given)})
    return Message(RecordDict({"arrays": record, "metrics": metrics}), reply_to=message)


@client.evaluate()
def evaluate(message, context):
    metrics = MetricRecord({"num-examples": 1, "given": checksum(_arrays(message))})
    return Message(RecordDict({"metrics": metrics}), reply_to=message)
