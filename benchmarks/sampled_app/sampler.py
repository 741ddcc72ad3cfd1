"""FedAvg over a seeded sample of 100 partitions, whose training is a sleep of a known length."""

import os
import random
import time
from pathlib import Path

import numpy as np
from flwr.app import ArrayRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import ServerApp
from flwr.serverapp.strategy import FedAvg

from hgc_fl import CodedStrategy

PARTITIONS = 100
SLOWDOWNS = {"jetson": 0.4, "pi3": 3.0}

client, server = ClientApp(), ServerApp()


def seconds_of(partition, seconds, sigma):
    """Return a partition's time on a Pi, drawn once from a lognormal with the median `seconds`."""
    return seconds * random.Random(f"size {partition}").lognormvariate(0, sigma)


def slowdown_of(device):
    """Return how many times as long as a Pi a device takes, by the board in its name."""
    return SLOWDOWNS.get(device.rpartition("/")[2].partition("-")[0], 1.0)


def sample_of(number, count, partitions=PARTITIONS):
    """Return the partitions that round `number` samples."""
    return random.Random(f"round {number}").sample(range(partitions), count)


@client.train()
def train(message, context):
    config, partition = context.run_config, context.node_config["partition-id"]
    with Path(config["calls"]).open("a") as calls:
        calls.write(f"{message.content['config']['server-round']}\n")
    seconds = seconds_of(partition, config["seconds"], config["sigma"])
    time.sleep(seconds * slowdown_of(os.environ["HGC_DEVICE"]))
    metrics = MetricRecord({"num-examples": round(1000 * seconds) + 1})
    return Message(RecordDict({"a": message.content["arrays"], "m": metrics}), reply_to=message)


class Sampling(FedAvg):
    """FedAvg that takes each round's sample from `sample_of`."""

    def __init__(self, count):
        super().__init__(fraction_evaluate=0.0)
        self.count = count

    def configure_train(self, server_round, arrays, config, grid):
        messages = super().configure_train(server_round, arrays, config, grid)
        messages = sorted(messages, key=lambda message: message.metadata.dst_node_id)
        return [messages[k] for k in sample_of(server_round, self.count, len(messages))]


@server.main()
def main(grid, context):
    config = context.run_config
    strategy = Sampling(config["sampled"])
    strategy = CodedStrategy(strategy, averages=True) if config["wrapped"] else strategy
    strategy.start(grid, ArrayRecord([np.ones(999)]), config["rounds"])
