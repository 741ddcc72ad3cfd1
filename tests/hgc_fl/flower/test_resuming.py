"""A resumed run of a Flower app is the uninterrupted run, or says what it lacks."""

import collections
import functools
import itertools
import json
import logging
import random
import threading
from dataclasses import dataclass

import numpy as np
import pytest
from flwr.app import Array, ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.server import strategy as older
from flwr.serverapp import ServerApp
from flwr.serverapp import strategy as stock

from hgc_fl import CodedStrategy, InputError, MqttGrid
from hgc_fl.flower.resuming import state
from tests.hgc_fl.flower.app import regression
from tests.hgc_fl.flower.stock import APP, FLEET, SuperNodes, app_with, assert_same, start
from tests.hgc_fl.flower.test_grid import assert_same_history, older_settings, serve


class Decaying(stock.FedAdam):
    """It has state in Flower's attributes, its own, the config and Python's generator."""

    def __init__(self, stop_at=0):
        super().__init__(fraction_train=0.5)
        self.rng, self.stop_at = np.random.default_rng(3), stop_at

    def configure_train(self, server_round, arrays, config, grid):
        config["lr"] *= self.rng.uniform(0.5, 1)
        return super().configure_train(server_round, arrays, config, grid)

    def aggregate_evaluate(self, server_round, replies):
        if server_round == self.stop_at:
            raise KeyboardInterrupt
        return super().aggregate_evaluate(server_round, replies)


@pytest.mark.slow
def test_a_run_that_is_interrupted_within_a_round(write, run):
    random.seed(1)
    with (
        pytest.raises(KeyboardInterrupt),
        MqttGrid.emulated(write(FLEET), APP, out=run.out) as grid,
    ):
        start(CodedStrategy(Decaying(stop_at=3)), grid, 5, habit="state")
    assert run.done == 2
    random.seed(2)
    with MqttGrid.emulated(write(FLEET), APP, out=run.out, resume=True) as grid:
        found = start(CodedStrategy(Decaying()), grid, 5, habit="state")
    random.seed(1)
    assert_same(found, start(Decaying(), SuperNodes(), 5, habit="state"))
    assert [line["round"] for line in run.rounds] == [1, 2, 3, 4, 5]
    assert not run.notices("warning")


class OwnStart(stock.FedMedian):
    def start(self, grid, initial_arrays, num_rounds):
        self.lr, self.losses, self.lock, arrays = 0.1, [], threading.Lock(), initial_arrays
        for number in range(1, num_rounds + 1):
            self.lr *= 0.9
            messages = self.configure_train(number, arrays, ConfigRecord({"lr": self.lr}), grid)
            arrays, metrics = self.aggregate_train(number, grid.send_and_receive(messages))
            self.losses.append(metrics["loss"])
            self.lr *= 0.8
        return [*arrays["w"].numpy(), *self.losses]


@pytest.mark.slow
def test_an_unwrapped_strategy_with_its_own_start(write, run):
    for rounds in (2, 4):
        with MqttGrid.emulated(write(FLEET), APP, out=run.out, resume=rounds > 2) as grid:
            found = OwnStart().start(grid, regression.initial(), rounds)
    assert found == pytest.approx(OwnStart().start(SuperNodes(), regression.initial(), 4))
    warnings = " ".join(notice["text"] for notice in run.notices("warning"))
    assert "strategy.lock (a lock) cannot be saved" in warnings
    assert "rounds through the strategy's own start()" in warnings


@pytest.mark.slow
def test_a_server_fn_app(write, run, tmp_path):
    app = app_with(tmp_path, "older")
    for rounds in (2, 4):
        with MqttGrid.emulated(write(FLEET), app, out=run.out, resume=rounds > 2) as grid:
            found = serve(grid, older.FedAdam(**older_settings()), rounds)
    assert_same_history(found, serve(SuperNodes("older"), older.FedAdam(**older_settings()), 4))
    np.testing.assert_array_equal(run.model["0"], found[0][0])


def test_a_custom_loop_is_refused_and_its_folder_kept(write, run):
    def train(**options):
        with MqttGrid.emulated(write(FLEET), APP, out=run.out, **options) as grid:
            content = RecordDict({"a": regression.initial(), "c": ConfigRecord()})
            grid.send_and_receive([Message(content, 2, "train")])

    train()
    with pytest.raises(InputError, match="a loop of its own"):
        train(resume=True)
    assert run.done == 1


def carried_over(before, change, after):
    """Change `before`, save it as a checkpoint does, restore it into `after`; return the losses."""
    old, new, arrays = state.ServerState(), state.ServerState(), {}
    old.watch("it", before), new.watch("it", after)
    change(before)
    document = json.loads(json.dumps(state.to_json(old.changes(), arrays)))
    return new.restore(state.from_json(document, arrays))


@dataclass
class Best:
    loss: float
    arrays: ArrayRecord


@pytest.mark.parametrize(
    "value",
    [
        {2: (np.float32(0.5), b"\0"), ("a", 1): {3}, None: [float("inf")]},
        collections.deque([np.arange(3, dtype="u1")], maxlen=4),
        collections.defaultdict(list, {5: [collections.Counter("aab")]}),
        Best(0.1, ArrayRecord({"w": Array(np.eye(2))})),
        RecordDict({"m": MetricRecord({"x": [1.0]}), "c": ConfigRecord({"b": b"1"})}),
    ],
    ids=lambda value: type(value).__name__,
)
def test_usual_values_come_back_as_they_were(value):
    after = stock.FedAvg()
    assert not carried_over(stock.FedAvg(), lambda it: setattr(it, "kept", value), after)
    assert repr(after.kept) == repr(value)


def test_settings_that_the_run_did_not_change_are_the_new_ones():
    def wrapper(norm, fraction):
        inner = stock.FedAvgM(fraction_train=fraction)
        return stock.DifferentialPrivacyServerSideFixedClipping(inner, 1.0, norm, 2)

    after = wrapper(2.0, 0.5)
    carried_over(wrapper(1.0, 1.0), lambda it: setattr(it.strategy, "momentum_vector", [7]), after)
    assert (after.clipping_norm, after.strategy.fraction_train) == (2.0, 0.5)
    assert after.strategy.momentum_vector == [7]


def test_a_closures_variables_come_back():
    def schedule():
        lr = 1.0

        def next_lr():
            nonlocal lr
            return (lr := lr / 2)

        return next_lr

    carried_over(schedule(), lambda it: (it(), it()), after := schedule())
    assert after() == 1 / 8


class Plateau:
    __slots__ = ("lr",)

    def __init__(self):
        self.lr = 1.0

    def halve(self, *_):
        self.lr /= 2
        return self.lr


def by_closure(plateau):
    return lambda: plateau.halve()


def by_large_array():
    velocity = np.ones(20_000)
    return lambda: np.divide(velocity, 2, out=velocity)[0]


def by_default():
    def halve(kept=[1.0]):  # noqa: B006
        kept[0] /= 2
        return kept[0]

    return halve


@pytest.mark.parametrize(
    "make",
    [
        lambda: Plateau().halve,
        lambda: functools.partial(Plateau.halve, Plateau()),
        lambda: by_closure(Plateau()),
        by_large_array,
        by_default,
    ],
    ids=["method", "partial", "closure", "large array", "default"],
)
def test_what_a_strategys_functions_hold_comes_back(make):
    before, after = (older.FedAvg(on_fit_config_fn=make()) for _ in range(2))
    assert not carried_over(before, lambda it: it.on_fit_config_fn(), after)
    assert after.on_fit_config_fn() == 1 / 4


def test_what_has_changed_and_cannot_be_saved_is_named_and_a_test_set_is_not_saved():
    def strategy():
        steps, test_set = itertools.count(), np.ones(1_000_000)
        return older.FedAvg(on_fit_config_fn=lambda: (next(steps), test_set))

    def change(it):
        it.on_fit_config_fn()
        it.evaluate_fn = Plateau().halve

    assert sorted(carried_over(strategy(), change, strategy())) == [
        "it.evaluate_fn",
        "it.on_fit_config_fn.steps (a count)",
    ]
    watching = state.ServerState()
    watching.watch("it", strategy())
    assert not watching.changes()


def test_apps_and_loggers_beside_the_strategy_are_no_state_even_if_they_change():
    app, client, log, steps = ServerApp(), ClientApp(), logging.Logger("own"), [0]
    watching = state.ServerState()
    watching.watch("it", lambda: (app, client, log, steps))
    app.main()(lambda grid, context: None)
    client.train()(lambda message, context: message)
    log.setLevel(logging.ERROR)
    assert not watching.changes()
    steps[0] = 1
    assert list(watching.changes()["it"]["fields"]) == ["steps"]


@pytest.mark.slow
def test_a_run_has_its_own_id_and_its_last_finite_model_when_it_is_resumed(write, run):
    class Spoiling(stock.FedAvg):
        def configure_train(self, server_round, arrays, config, grid):
            config["habit"] = "not finite" if server_round == 3 else "run id"
            return super().configure_train(server_round, arrays, config, grid)

    with MqttGrid.emulated(write(FLEET), APP, out=run.out) as grid:
        first, result = grid.run.run_id, start(Spoiling(), grid, 4)
    assert np.isnan(result.arrays["w"].numpy()).all(), "the run goes on, as in Flower"
    assert result.train_metrics_clientapp[1]["run"] == pytest.approx(first, rel=1e-12)
    expected = start(stock.FedAvg(), SuperNodes(), 2).arrays["w"].numpy()
    np.testing.assert_allclose(run.model["w"], expected, 1e-5)
    named = [notice["text"] for notice in run.notices("warning") if "partition" in notice["text"]]
    assert named == ["partition 2 has replied with NaN or an infinity in array 'w'"]
    with MqttGrid.emulated(write(FLEET), out=run.out, resume=True) as grid:
        assert grid.run.run_id == first
    with MqttGrid.emulated(write(FLEET)) as grid:
        assert grid.run.run_id != first


def test_a_torch_model_and_its_optimiser_come_back(torch):
    def strategy():
        it = stock.FedAvg()
        it.net = torch.nn.Linear(2, 1)
        it.optimiser = torch.optim.Adam(it.net.parameters())
        return it

    def step(it):
        it.optimiser.zero_grad()
        it.net(torch.ones(2)).square().sum().backward()
        it.optimiser.step()

    before, after = strategy(), strategy()
    assert not carried_over(before, step, after)
    step(before), step(after)
    assert torch.equal(before.net.weight, after.net.weight)
