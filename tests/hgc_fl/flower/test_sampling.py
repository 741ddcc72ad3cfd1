"""Sampled rounds on real processes, through a stall and a death."""

import random

import numpy as np
import pytest
from flwr.app import Message, RecordDict
from flwr.serverapp.strategy import FedAvg

from hgc_fl import CodedStrategy
from tests.harness.runs import event_text, fleet_text
from tests.hgc_fl.flower.stock import PARTITIONS, SuperNodes, app_with, assert_same, open_lab, start

SLEEPY = """
import time

_fit = fit

def fit(w, steps, config, context):
    partition = context.node_config["partition-id"]
    if "HGC_DEVICE" in os.environ:
        time.sleep(0.05 + 0.05 * partition)
        with open(config["calls"], "a") as calls:
            print(config["server-round"], os.environ["HGC_DEVICE"], file=calls)
    return _fit(w, steps, config, context)

@client.query()
def state(message, context):
    return Message(RecordDict(dict(context.state.array_records)), reply_to=message)
"""
FAULTS = [
    *(
        event_text(3, "g1/*", "change", shard_ms=60_000),
        event_text(4, "g1/*", "change", shard_ms=0),
    ),
    event_text(6, "g2/w-1", "kill"),
]


class Sampling(FedAvg):
    def configure_train(self, server_round, arrays, config, grid):
        messages = super().configure_train(server_round, arrays, config, grid)
        messages = sorted(messages, key=lambda message: message.metadata.dst_node_id)
        return random.Random(server_round).sample(messages, PARTITIONS - 1)


def states_of(grid):
    queries = [Message(RecordDict(), node, "query") for node in sorted(grid.get_node_ids())]
    return [reply.content["own"]["bias"].numpy() for reply in grid.send_and_receive(queries)]


@pytest.mark.slow
def test_weights_and_states_are_flowers_through_a_stall_and_a_death(tmp_path):
    app, calls = app_with(tmp_path, "client", SLEEPY), tmp_path / "calls"
    stock, config = SuperNodes(file=app / "regression.py"), {"habit": "state", "calls": str(calls)}
    expected = start(Sampling(fraction_evaluate=0.0), stock, 9, **config)
    fleet = fleet_text(2, 2, f"[training]\nshards = {PARTITIONS}") + "".join(FAULTS)
    with open_lab(tmp_path, app, fleet) as lab:
        strategy = CodedStrategy(Sampling(fraction_evaluate=0.0), averages=True)
        assert_same(start(strategy, lab.grid, 9, **config), expected)
        rounds = lab.rounds
        np.testing.assert_allclose(states_of(lab.grid), states_of(stock), 2e-5)
        assert [notice.device for notice in lab.told("left")] == ["g2/w-1"]
    assert rounds[2].handed_on and "g1" in {worker[:2] for worker in rounds[2].asked}
    assert rounds[2].gateways == ("g2",)
    assert not any(finished.partial for finished in rounds)
