"""A strategy, wrapped or not, gives what it gives on SuperNodes."""

import random

import numpy as np
import pytest
from flwr.app import Array, ArrayRecord, MetricRecord
from flwr.serverapp import strategy as stock

from hgc_fl import CodedStrategy, InputError, MqttGrid
from hgc_fl.records.history import read_lines
from tests.harness.runs import event_text, fleet_text
from tests.hgc_fl.flower.app import regression
from tests.hgc_fl.flower.stock import (
    APP,
    PARTITIONS,
    SuperNodes,
    app_with,
    assert_same,
    open_lab,
    start,
)

AVERAGING = {
    "FedAvg": {},
    "FedAvgM": {"server_momentum": 0.7, "server_learning_rate": 0.8},
    "FedProx": {"proximal_mu": 2.0},
    "FedAdam": {},
    "FedYogi": {},
    "FedAdagrad": {},
}


def compare(lab, strategy, wrapped=True, averages=False, **config):
    """Run what `strategy()` returns here and on SuperNodes, with the same samples of nodes."""
    ours = CodedStrategy(strategy(), averages=averages) if wrapped else strategy()
    random.seed(1)
    found = start(ours, lab.grid, **config)
    random.seed(1)
    assert_same(found, start(strategy(), SuperNodes(), **config))
    return found


@pytest.mark.parametrize("name", AVERAGING)
def test_an_averaging_strategy_is_summed(lab, name):
    compare(lab, lambda: getattr(stock, name)(**AVERAGING[name]))
    assert not lab.single_replies
    assert [event.partial for event in lab.rounds] == [False] * 3


def clipping():
    return stock.DifferentialPrivacyServerSideFixedClipping(stock.FedAvg(), 0.0, 0.5, PARTITIONS)


@pytest.mark.parametrize("strategy", [stock.FedMedian, stock.Krum, clipping])
def test_an_unwrapped_strategy_runs(lab, strategy):
    found = compare(lab, strategy, wrapped=False, habit="state", counter="float64")
    assert lab.rounds[-1].metrics["evaluate"] == dict(found.evaluate_metrics_clientapp[3])
    assert not lab.single_replies


def test_a_strategy_that_needs_each_update_gets_it_whatever_is_promised(lab):
    compare(lab, stock.FedTrimmedAvg, averages=True)
    assert ["FedTrimmedAvg trims" in note for note in lab.single_replies] == [True]


@pytest.mark.parametrize(
    ("habit", "reason"),
    [
        ("more arrays", "other arrays"),
        ("reordered", "other arrays"),
        ("shrinks", "too small"),
        ("not finite", "not finite"),
    ],
)
def test_replies_that_do_not_suit_a_sum_come_singly(lab, habit, reason):
    compare(lab, lambda: stock.FedAvg(fraction_evaluate=0.0), habit=habit)
    assert [reason in note for note in lab.single_replies] == [True]
    assert any("NaN" in notice.text for notice in lab.told("warning")) == (habit == "not finite")


def test_weights_that_every_node_prunes_are_exactly_zero(lab):
    found = compare(lab, stock.FedAvg, habit="prunes", rounds=1)
    assert found.arrays["w"].numpy()[[0, 2]].tolist() == [0, 0]
    assert not lab.single_replies


def test_each_node_can_get_its_own_arrays(lab):
    class Personal(stock.FedAvg):
        def configure_train(self, *arguments):
            for message in super().configure_train(*arguments):
                content, node = message.content, message.metadata.dst_node_id
                own = {name: Array(a.numpy() + node) for name, a in content["arrays"].items()}
                message.content = type(content)({**content, "arrays": ArrayRecord(own)})
                yield message

    compare(lab, Personal, habit="state")
    assert ["different arrays" in note for note in lab.single_replies] == [True]


def test_own_keys_sampling_and_a_metrics_function_that_sees_every_record(lab):
    def worst(contents, _):
        sites = sum(content["notes"]["raw"][0] for content in contents)
        return MetricRecord({"loss": max(c["figures"]["loss"] for c in contents), "sites": sites})

    keys = {"weighted_by_key": "rows", "arrayrecord_key": "a", "configrecord_key": "c"}
    settings = {"fraction_train": 0.5, "train_metrics_aggr_fn": worst, **keys}
    compare(lab, lambda: stock.FedAvg(**settings), weight="rows", habit="notes")
    assert not lab.single_replies


def test_a_metrics_function_that_reads_arrays_gets_them_and_state_counts_once(lab):
    def largest(contents, _):
        return MetricRecord({"w": max(float(c["trained"]["w"].numpy()[0]) for c in contents)})

    compare(lab, lambda: stock.FedAvg(train_metrics_aggr_fn=largest), habit="state", rounds=4)
    assert ["reads the replies' arrays" in note for note in lab.single_replies] == [True]


@pytest.mark.parametrize("reads", [False, True])
def test_an_own_start_with_its_own_arguments_and_attributes(lab, reads):
    class Own(stock.FedAvg):
        def start(self, steps, *, on):
            arrays, config = regression.initial(), regression.ConfigRecord({"lr": self.lr})
            for number in range(steps):
                replies = on.send_and_receive(self.configure_train(number, arrays, config, on))
                if reads:
                    replies = [r for r in replies if r.content["trained"]["w"].numpy()[4] > 1.5]
                arrays, _ = self.aggregate_train(number, replies)
            self.last = arrays["w"].numpy()
            return "done"

    wrapped, plain = CodedStrategy(Own()), Own()
    wrapped.lr = plain.lr = 0.05
    assert wrapped.start(2, on=lab.grid) == plain.start(2, on=SuperNodes()) == "done"
    np.testing.assert_allclose(wrapped.last, plain.last, 1e-5)
    assert vars(wrapped.strategy).keys() == vars(plain).keys()
    assert (len(lab.single_replies), len(lab.rounds)) == (reads, 2)


def test_a_wrapped_strategy_inside_another_gets_single_replies(lab):
    def inside(strategy):
        return stock.DifferentialPrivacyServerSideFixedClipping(strategy, 0.0, 0.5, PARTITIONS)

    found = start(inside(CodedStrategy(stock.FedAvg())), lab.grid, counter="float64")
    assert_same(found, start(inside(stock.FedAvg()), SuperNodes(), counter="float64"))
    assert len(lab.single_replies) == 1


@pytest.mark.parametrize("wrapped", [False, True])
def test_an_exception_on_every_holder_is_an_error_reply(lab, wrapped):
    compare(lab, stock.FedAvg, wrapped, habit="raises")
    assert [event.failed for event in lab.rounds] == [(2,)] * 3
    (fault,) = lab.told("fault")
    assert "partition 2" in fault.text
    assert 'raise ValueError("no data for 2")' in fault.detail


def test_an_exception_on_one_board_costs_nothing(tmp_path):
    """Computing takes long enough here that each partition has one home, and standby replicas."""
    fleet = fleet_text(2, 2, f"[training]\nshards = {PARTITIONS}", "shard-ms = 30")
    with open_lab(tmp_path, APP, fleet) as lab:
        found = start(
            CodedStrategy(stock.FedAvg()), lab.grid, habit="raises on a board", board="g1/w-1"
        )
    assert_same(found, start(stock.FedAvg(), SuperNodes()))
    assert not any(event.partial for event in lab.rounds)
    assert [fault.device for fault in lab.told("fault")] == ["g1/w-1"]


def test_the_code_roots(lab):
    found = start(CodedStrategy(stock.FedAvg(), code="roots"), lab.grid, habit="state")
    assert_same(found, start(stock.FedAvg(), SuperNodes(), habit="state"))


def test_an_unseeded_app_learns(lab):
    found = start(CodedStrategy(stock.FedAvg()), lab.grid, rounds=40, habit="unseeded")
    assert found.arrays["w"].numpy() == pytest.approx(regression.TRUTH, abs=0.1)
    assert not lab.told("fault")


def test_waiting_for_more_nodes_than_there_are_is_refused(lab):
    with pytest.raises(InputError, match="min_available_nodes is 7, but there are 6"):
        start(stock.FedAvg(min_available_nodes=7), lab.grid)


@pytest.mark.parametrize("wrapped", [False, True])
@pytest.mark.slow
def test_state_follows_its_partition_while_devices_die(write, run, wrapped):
    deaths = event_text(2, "g2/w-1", "kill") + event_text(4, "g1", "kill")
    fleet = write(fleet_text(3, 2, f"[training]\nshards = {PARTITIONS}") + deaths)
    with MqttGrid.emulated(fleet, APP, out=run.out) as grid:
        strategy = CodedStrategy(stock.FedAvg()) if wrapped else stock.FedAvg()
        found = start(strategy, grid, 6, habit="state")
    assert_same(found, start(stock.FedAvg(), SuperNodes(), 6, habit="state"))
    assert len(run.notices("emulated")) == 2
    assert ["g1" in line["gateways"] for line in run.rounds[3:]] == [False] * 3
    np.testing.assert_array_equal(run.model["w"], found.arrays["w"].numpy())
    recorded = read_lines(run.out / "metrics.jsonl")[-1]
    assert recorded["evaluate"] == dict(found.evaluate_metrics_clientapp[6])
    partitions = [run.summary["by_device"][f"partition {k}"] for k in range(PARTITIONS)]
    sizes = [own["examples"] for own in partitions]
    for name, value in recorded["evaluate"].items():
        if not isinstance(value, list):
            mean = np.average([own[name] for own in partitions], weights=sizes)
            assert mean == pytest.approx(value, rel=1e-5)


def test_a_numpy_client_under_a_newer_strategy(tmp_path):
    with open_lab(tmp_path, app_with(tmp_path, "older")) as lab:
        found = start(CodedStrategy(stock.FedAvg()), lab.grid)
    assert_same(found, start(stock.FedAvg(), SuperNodes()), keys=("loss", "sum"))


def test_an_app_that_does_not_evaluate_trains_on(tmp_path):
    with open_lab(tmp_path, app_with(tmp_path, "only_trains")) as lab:
        found = start(CodedStrategy(stock.FedAvg()), lab.grid)
    assert_same(found, start(stock.FedAvg(), SuperNodes("only_trains")))
    assert ["fraction_evaluate=0.0" in notice.text for notice in lab.told("warning")] == [True]
