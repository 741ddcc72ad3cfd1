"""A Flower app whose training sleeps, so that many workers fit on few cores.

It still changes every trained value, and by another amount in each partition.
"""

import time
from functools import cache

import numpy as np
from flwr.app import Array, ArrayRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import ServerApp
from flwr.serverapp.strategy import FedAdam, FedAvg

from hgc_fl import CodedStrategy

client, server = ClientApp(), ServerApp()


def initial(megabytes):
    """Return a random array of that size."""
    return np.random.default_rng(0).random(int(megabytes * 250_000), np.float32)


@cache
def load_data(partition, seconds):
    """Take as long as loading a partition's data does, which a process does only once."""
    time.sleep(seconds)


def trained(values, partition, seconds):
    """Return the values as a partition changes them, after `seconds` in all."""
    due = time.monotonic() + seconds
    values = np.float32(0.9) * values + np.float32(partition + 1)
    time.sleep(max(0.0, due - time.monotonic()))
    return values


@client.train()
def train(message, context):
    arrays, partition = message.content["arrays"], context.node_config["partition-id"]
    load_data(partition, context.run_config["loading-seconds"])
    arrays["head"] = Array(
        trained(arrays["head"].numpy(), partition, context.run_config["seconds"])
    )
    metrics = MetricRecord({"num-examples": 10 + partition})
    return Message(RecordDict({"arrays": arrays, "metrics": metrics}), reply_to=message)


@client.evaluate()
def evaluate(message, context):
    loss = float(message.content["arrays"]["head"].numpy()[0])
    metrics = MetricRecord({"loss": loss, "num-examples": 1})
    return Message(RecordDict({"metrics": metrics}), reply_to=message)


@server.main()
def main(grid, context):
    config = context.run_config
    sizes = {"backbone": config["frozen-mb"], "head": config["trained-mb"]}
    arrays = ArrayRecord({name: Array(initial(size)) for name, size in sizes.items() if size})
    strategy = (FedAdam if config["adam"] else FedAvg)(fraction_evaluate=float(config["evaluate"]))
    strategy = CodedStrategy(strategy) if config["wrapped"] else strategy
    strategy.start(grid, arrays, config["rounds"])
