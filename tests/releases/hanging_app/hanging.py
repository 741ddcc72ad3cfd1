"""A sampled Flower app that runs until it is stopped, and whose workers hang when a test says so.

The test writes a glob of device names into a file `N.order`, in the folder that the run config's
`orders` names. The first matching worker to see it links `N.round` to the number of its round. All
calls on matching workers then hang in that round, so only backup workers can finish it.

While that folder has a file `hurry`, a site's two workers take turns to need no time for a round.
The quick one goes idle while the other has a queue, which calls for work stealing.
"""

import os
import random
import time
from collections import Counter
from contextlib import suppress
from fnmatch import fnmatch
from pathlib import Path

import numpy as np
from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import ServerApp
from flwr.serverapp.strategy import FedAvg

PARTITIONS, SAMPLED = 12, 8

client, server = ClientApp(), ServerApp()


def sample_of(round_):
    return random.Random(round_).sample(range(PARTITIONS), SAMPLED)


def expected_model(rounds):
    """Return each element's value after `rounds`, if every sampled call counts exactly once."""
    calls, value = Counter(), 0.0
    for round_ in range(1, rounds + 1):
        calls.update(sample := sample_of(round_))
        value += np.mean([calls[partition] * (partition + 1) for partition in sample])
    return value


def _must_hang(orders, device, round_):
    for order in orders.glob("*.order"):
        if fnmatch(device, order.read_text()):
            with suppress(FileExistsError):
                order.with_suffix(".round").symlink_to(str(round_))
            if order.with_suffix(".round").readlink().name == str(round_):
                return True
    return False


@client.train()
def train(message, context):
    """Add a step that depends on how often the partition was called, which its state holds."""
    round_ = message.content["config"]["server-round"]
    partition = context.node_config["partition-id"]
    orders, device = Path(context.run_config["orders"]), os.environ["HGC_DEVICE"]
    if _must_hang(orders, device, round_):
        time.sleep(3600)
    hurries = (orders / "hurry").exists() and device.endswith(f"w-{round_ % 2 + 1}")
    time.sleep(0 if hurries else 0.15)
    calls = context.state.get("own", {"calls": 0})["calls"] + 1
    context.state["own"] = ConfigRecord({"calls": calls})
    arrays = ArrayRecord([message.content["arrays"]["0"].numpy() + calls * (partition + 1)])
    metrics = MetricRecord({"num-examples": 1})
    return Message(RecordDict({"arrays": arrays, "metrics": metrics}), reply_to=message)


class Sampling(FedAvg):
    def configure_train(self, server_round, arrays, config, grid):
        messages = super().configure_train(server_round, arrays, config, grid)
        messages = sorted(messages, key=lambda message: message.metadata.dst_node_id)
        return [messages[partition] for partition in sample_of(server_round)]


@server.main()
def main(grid, context):
    Sampling(fraction_evaluate=0.0).start(grid, ArrayRecord([np.zeros(3)]), 1_000_000)
