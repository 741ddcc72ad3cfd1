"""A wrapped strategy gives what the stock one gives when every partition answers."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from flwr.app import Array, ArrayRecord, ConfigRecord, Context, MetricRecord, RecordDict
from flwr.serverapp import strategy as stock

from hgc_fl import CodedStrategy, InputError, MqttGrid
from hgc_fl.flower.compat import claim_identity
from hgc_fl.records.history import read_lines
from rehearsals import reference
from rehearsals.runs import event_text, fleet_text
from tests.flower.app import regression

APP = Path(regression.__file__).parent
PARTITIONS = 6
FLEET = fleet_text(3, 3, f"[training]\nshards = {PARTITIONS}", "jitter-ms = 5")
DEAD = event_text(1, "g1", "kill") + event_text(1, "g2/w-1", "kill")
STRATEGIES = {
    "FedAvg": {},
    "FedAvgM": {"server_momentum": 0.7, "server_learning_rate": 0.8},
    "FedProx": {"proximal_mu": 2.0},
    "FedAdam": {},
    "FedYogi": {},
    "FedAdagrad": {},
}


class EveryoneAnswers:
    """A grid that calls the ClientApp for each message."""

    def get_node_ids(self):
        claim_identity()
        return [100 + partition for partition in range(PARTITIONS)]

    def send_and_receive(self, messages, timeout):
        # Flower lets integers drift as floats. Under hgc-fl, clients get them rounded.
        for message in messages:
            ((key, arrays),) = message.content.array_records.items()
            rounded = Array(np.rint(arrays["steps"].numpy()))
            message.content[key] = ArrayRecord({"w": arrays["w"], "steps": rounded})
        return [regression.client(m, self._context(m.metadata.dst_node_id)) for m in messages]

    def _context(self, node):
        node_config = {"partition-id": node - 100, "num-partitions": PARTITIONS}
        run_config = {"steps": 3, "unseeded": False, "stateful": False}
        return Context(1, node, node_config, RecordDict(), run_config)


def start(strategy, grid, rounds=5, **config):
    return strategy.start(
        grid,
        regression.initial(),
        rounds,
        train_config=ConfigRecord({"lr": 0.05, **config}),
        evaluate_config=ConfigRecord(config),
        evaluate_fn=lambda _, arrays: MetricRecord({"sum": float(arrays["w"].numpy().sum())}),
    )


def assert_same(found, expected, keys=("loss", "list", "bit", "sum")):
    weights = ({"w": result.arrays["w"].numpy()} for result in (found, expected))
    assert reference.distance(*weights) < 1e-4
    steps = np.rint(expected.arrays["steps"].numpy()).astype(np.int64)
    np.testing.assert_array_equal(found.arrays["steps"].numpy(), steps, strict=True)
    for name in (
        "train_metrics_clientapp",
        "evaluate_metrics_clientapp",
        "evaluate_metrics_serverapp",
    ):
        ours, theirs = getattr(found, name), getattr(expected, name)
        assert list(ours) == list(theirs) != []
        for number, metrics in theirs.items():
            assert set(ours[number]) == set(metrics).intersection(keys)
            for key, value in ours[number].items():
                assert value == pytest.approx(metrics[key], rel=1e-4)


@pytest.fixture
def grid(write):
    with MqttGrid.emulated(write(FLEET), APP) as grid:
        yield grid


@pytest.mark.parametrize("name", STRATEGIES)
def test_with_a_gateway_and_a_worker_dead(write, run, name):
    wrapped, plain = (getattr(stock, name)(**STRATEGIES[name]) for _ in range(2))
    with MqttGrid.emulated(write(FLEET + DEAD), APP, out=run.out) as grid:
        found = start(CodedStrategy(wrapped), grid)
    assert_same(found, start(plain, EveryoneAnswers()))
    recorded = read_lines(run.out / "metrics.jsonl")[-1]
    assert recorded["evaluate"] == dict(found.evaluate_metrics_clientapp[5])
    assert len(run.notices("emulated")) == 2
    assert not [line for line in run.rounds if "g1" in line["gateways"]]
    assert run.plans[0]["plan"]["code"] == "repetition"


def test_own_keys_and_an_own_metrics_function(grid):
    def strategy():
        keys = {"weighted_by_key": "rows", "arrayrecord_key": "a", "configrecord_key": "c"}
        return stock.FedAvg(train_metrics_aggr_fn=worst, **keys)

    def worst(contents, _):
        return MetricRecord({"loss": max(content["figures"]["loss"] for content in contents)})

    found = start(CodedStrategy(strategy(), code="roots"), grid, weight="rows")
    assert_same(found, start(strategy(), EveryoneAnswers(), weight="rows"))


def test_fraction_train_averages_over_the_sampled_partitions_only(grid):
    def sampled(contents, _):
        return MetricRecord({"bits": sum(content["figures"]["bit"] for content in contents)})

    strategy = stock.FedAvg(
        fraction_train=0.5, fraction_evaluate=0.0, train_metrics_aggr_fn=sampled
    )
    found = start(CodedStrategy(strategy), grid, rounds=1)
    bits, some = found.train_metrics_clientapp[1]["bits"], EveryoneAnswers()
    nodes = [node for node in some.get_node_ids() if bits >> (node - 100) & 1]
    some.get_node_ids = lambda: nodes
    assert len(nodes) == 3
    expected = start(stock.FedAvg(), some, rounds=1)
    assert found.arrays["w"].numpy() == pytest.approx(expected.arrays["w"].numpy(), rel=1e-4)


def test_a_numpy_client_behind_client_fn(write, tmp_path):
    app = shutil.copytree(APP, tmp_path / "app")
    write((APP / "pyproject.toml").read_text().replace(":client", ":older"), "app/pyproject.toml")
    with MqttGrid.emulated(write(FLEET + DEAD), app) as grid:
        found = start(CodedStrategy(stock.FedAvg()), grid)
    assert_same(found, start(stock.FedAvg(), EveryoneAnswers()), keys=("loss", "sum"))


def test_an_app_that_does_not_evaluate_trains_on_as_in_flower(write, tmp_path, run):
    app, project = shutil.copytree(APP, tmp_path / "app"), (APP / "pyproject.toml").read_text()
    write(project.replace(":client", ":only_trains"), "app/pyproject.toml")
    with MqttGrid.emulated(write(FLEET), app, out=run.out) as grid:
        found = start(CodedStrategy(stock.FedAvg()), grid)
    assert (len(found.train_metrics_clientapp), found.evaluate_metrics_clientapp) == (5, {})
    assert "fraction_evaluate=0.0" in run.notices("warning")[0]["text"]


def test_an_unseeded_app_learns_and_one_with_state_is_warned(write, run):
    run_config = {"unseeded": True, "stateful": True}
    with MqttGrid.emulated(write(FLEET), APP, out=run.out, run_config=run_config) as grid:
        found = start(CodedStrategy(stock.FedAvg()), grid, rounds=60)
    assert found.arrays["w"].numpy() == pytest.approx(regression.TRUTH, abs=0.05)
    assert not run.notices("fault")
    assert ["context.state" in notice["text"] for notice in run.notices("warning")] == [True]


@pytest.mark.parametrize("name", ["FedAvgM", "FedAdam"])
def test_a_resumed_strategy_has_its_optimisers_state(write, run, name):
    def strategy():
        return getattr(stock, name)(**STRATEGIES[name])

    for rounds in (2, 5):
        with MqttGrid.emulated(write(FLEET), APP, out=run.out, resume=rounds > 2) as grid:
            found = start(CodedStrategy(strategy()), grid, rounds)
    assert_same(found, start(strategy(), EveryoneAnswers()))


@pytest.mark.parametrize(
    ("strategy", "reason"),
    [
        (stock.FedMedian(), "median"),
        (stock.FedTrimmedAvg(), "trims"),
        (stock.Krum(), "compares"),
        (stock.QFedAvg(0.1), "own loss"),
        (stock.DifferentialPrivacyServerSideFixedClipping(stock.FedAvg(), 1.0, 1.0, 2), "clips"),
    ],
)
def test_a_strategy_that_needs_each_update_is_refused(strategy, reason):
    with pytest.raises(InputError, match=reason):
        CodedStrategy(strategy, averages=True)


def test_an_own_strategy_must_opt_in(grid):
    class Halving(stock.FedAvg):
        def aggregate_train(self, server_round, replies):
            arrays, metrics = super().aggregate_train(server_round, replies)
            arrays["w"] = type(arrays["w"])(arrays["w"].numpy() / 2)
            return arrays, metrics

    with pytest.raises(InputError, match="averages=True"):
        CodedStrategy(Halving())
    found = start(CodedStrategy(Halving(), averages=True), grid)
    assert_same(found, start(Halving(), EveryoneAnswers()))


def test_an_unwrapped_app_is_told_which_line_to_change(write, run):
    run.complete("emulate", write(FLEET), "--app", APP, status=2)
    lines = (APP / "regression.py").read_text().splitlines()
    number = 1 + lines.index("    strategy = FedAvg(min_available_nodes=6)")
    assert f"line {number}, change FedAvg(...) to CodedStrategy(FedAvg(...))" in run.output


def test_an_error_in_the_server_app_keeps_its_traceback(write, run, tmp_path):
    app, source = shutil.copytree(APP, tmp_path / "app"), (APP / "regression.py").read_text()
    write(
        source.replace("FedAvg(min_available_nodes=6)", 'open("absent/file")'), "app/regression.py"
    )
    run.complete("emulate", write(fleet_text(1, 1)), "--app", app, status=1)
    assert 'strategy = open("absent/file")' in run.output
    assert "--resume" not in run.output


def test_a_misspelt_run_config_is_caught(cli, run):
    status, _, message = cli("emulate", "--app", APP, "--run-config", "stpes=4", "--out", run.out)
    assert status == 2
    assert "did you mean steps?" in message
