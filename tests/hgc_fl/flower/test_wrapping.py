"""Wrapping and watching a strategy change nothing about it but the speed."""

import copy
import inspect
import pickle

import numpy as np
import pytest
from flwr.app import Array, ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.serverapp import strategy as stock

from hgc_fl import CodedStrategy
from hgc_fl.flower.exchange.exchange import Exchange
from tests.hgc_fl.flower.app import regression
from tests.hgc_fl.flower.stock import PARTITIONS, SuperNodes, start
from tests.hgc_fl.flower.test_strategy import compare


@pytest.fixture
def summed(monkeypatch):
    """For each training, whether its arrays came as a sum."""
    found, original = [], Exchange.__init__

    def init(self, run, partitions, messages, *more):
        original(self, run, partitions, messages, *more)
        if messages[0].category == "train":
            found.append(self.mean is not None)

    monkeypatch.setattr(Exchange, "__init__", init)
    return found


def advice(lab):
    return [note.text for note in lab.told("note") if "averages=True" in note.text]


class Noting(stock.FedAvg):
    def aggregate_train(self, server_round, replies):
        replies = list(replies)
        self.bits = {r.metadata.src_node_id: r.content["figures"]["bit"] for r in replies}
        return super().aggregate_train(server_round, replies)


class Halving(stock.FedAvg):
    def aggregate_train(self, server_round, replies):
        arrays, metrics = super().aggregate_train(server_round, replies)
        arrays["w"] = Array(arrays["w"].numpy() / 2)
        return arrays, metrics


class ByHand(stock.FedAvg):
    def aggregate_train(self, server_round, replies):
        weights = [reply.content["figures"]["num-examples"] for reply in replies]
        arrays = {
            name: [r.content["trained"][name].numpy() for r in replies] for name in ["w", "steps"]
        }
        return ArrayRecord({k: Array(self.combine(a, weights)) for k, a in arrays.items()}), None

    def combine(self, arrays, weights):
        return np.average(arrays, 0, weights)


class Median(ByHand):
    def combine(self, arrays, weights):
        return np.median(arrays, 0)


@pytest.mark.parametrize("averages", [False, True])
def test_a_custom_aggregation_sees_every_node_and_its_metrics(lab, summed, averages):
    start(CodedStrategy(strategy := Noting(), averages=averages), lab.grid, rounds=2)
    assert strategy.bits == {partition + 2: 2**partition for partition in range(PARTITIONS)}
    assert (summed, len(advice(lab))) == ([averages, True], not averages)


@pytest.mark.parametrize(
    ("strategy", "sums", "advised"),
    [(Halving, [False, True], False), (ByHand, [False] * 2, True), (Median, [False] * 2, False)],
)
def test_the_advice_comes_only_after_the_mean_was_seen(lab, summed, strategy, sums, advised):
    compare(lab, strategy, rounds=2)
    assert (summed, bool(advice(lab))) == (sums, advised)
    if advised:
        compare(lab, strategy, averages=True, rounds=2)
        assert summed[2:] == [True, True]
    assert not lab.told("warning")


@pytest.mark.parametrize("averages", [False, True])
@pytest.mark.parametrize("change", ["leaves out", "weights"])
def test_a_strategy_that_turns_selective_late_gets_its_own_result(lab, summed, change, averages):
    class Selective(stock.FedAvg):
        def aggregate_train(self, server_round, replies):
            replies = sorted(replies, key=lambda reply: reply.metadata.src_node_id)
            if server_round == 2 and change == "leaves out":
                del replies[1]
            elif server_round == 2:
                replies[0].content["figures"]["num-examples"] = 1000
            return super().aggregate_train(server_round, replies)

    compare(lab, Selective, averages=averages, habit="state")
    assert summed == [averages, True, False]


def test_a_promise_that_is_seen_to_be_broken_gets_a_warning(lab):
    class Measuring(stock.FedAvg):
        def aggregate_train(self, server_round, replies):
            self.first = [reply.content["trained"]["w"].numpy()[0] for reply in replies]
            return super().aggregate_train(server_round, replies)

    start(CodedStrategy(Measuring()), lab.grid, rounds=2)
    assert not advice(lab)
    start(CodedStrategy(Measuring(), averages=True), lab.grid, rounds=2)
    assert ["leave averages=True out" in notice.text for notice in lab.told("warning")] == [True]


def test_replies_that_are_read_later_are_each_nodes_own(lab, summed):
    class Late(stock.FedAvg):
        def start(self, grid):
            arrays, kept = regression.initial(), []
            for number in range(1, 4):
                config = ConfigRecord({"habit": "state"})
                replies = grid.send_and_receive(self.configure_train(number, arrays, config, grid))
                arrays, _ = self.aggregate_train(number, replies)
                kept.append(sorted(replies, key=lambda reply: reply.metadata.src_node_id))
            losses = [[reply.content["figures"]["loss"] for reply in replies] for replies in kept]
            return losses, [copy.deepcopy(r).content["trained"]["w"].numpy() for r in kept[1]]

    for found, expected in zip(
        CodedStrategy(Late()).start(lab.grid), Late().start(SuperNodes()), strict=True
    ):
        np.testing.assert_allclose(found, expected, 1e-4)
    assert summed == [False, True, True]


def test_only_the_apps_own_function_judges_the_metrics(lab, summed):
    def count(contents, _):
        return MetricRecord({"values": sum(len(c["figures"]["list"]) for c in contents)})

    compare(lab, lambda: stock.FedAvg(train_metrics_aggr_fn=count), habit="ragged", rounds=2)
    assert summed == [False, True]


class Saving(stock.FedAvgM):
    def aggregate_evaluate(self, server_round, replies):
        self.seen = sorted(vars(self)), inspect.signature(self.configure_train)
        assert self.configure_train.__self__ is self
        for twin in (copy.deepcopy(self), pickle.loads(pickle.dumps(self))):
            assert twin.aggregate_train(server_round, []) == (None, None)
        return super().aggregate_evaluate(server_round, replies)


@pytest.mark.parametrize("wrap", [CodedStrategy, lambda strategy: strategy])
def test_a_watched_strategy_can_be_copied_saved_and_inspected(lab, wrap):
    ours, theirs = wrap(Saving()), Saving()
    start(ours, lab.grid, rounds=2), start(theirs, SuperNodes(), rounds=2)
    assert ours.seen == theirs.seen == pickle.loads(pickle.dumps(ours)).seen
    assert [sorted(event.metrics) for event in lab.rounds] == [["evaluate", "server", "train"]] * 2


def loop(strategy, grid):
    messages = strategy.configure_train(1, regression.initial(), ConfigRecord(), grid)
    strategy.aggregate_train(1, grid.send_and_receive(messages))


def test_a_start_is_tracked_wherever_it_comes_from(lab):
    class Mixin:
        start = loop

    class Mixed(Mixin, stock.FedAvg):
        pass

    class Holding(stock.FedAvg):
        def start(self):
            loop(self, self.grid)

    given, holding = stock.FedAvg(), Holding()
    given.start, holding.grid = lambda grid: loop(given, grid), lab.grid
    Mixed().start(lab.grid), given.start(lab.grid), holding.start()
    titles = [event.title for event in lab.events if type(event).__name__ == "RunStarted"]
    assert titles == ["Mixed", "FedAvg", "Holding"]


def test_state_in_a_file_gets_a_warning_that_names_the_fix(lab, tmp_path):
    config = ConfigRecord({"habit": "files", "folder": str(tmp_path)})
    for _ in range(2):
        content = RecordDict({"a": regression.initial(), "c": config})
        lab.grid.send_and_receive([Message(content, 2, "train")])
    (warning,) = lab.told("warning")
    assert warning.text.startswith(f"partition 0 has read {tmp_path}/0")
    assert "move-partitions = false" in warning.text
