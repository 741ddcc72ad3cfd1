"""Loops of the user's own, and Flower's older API, on `MqttGrid`."""

import logging
import random
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from flwr.app import Array, ArrayRecord, ConfigRecord, Context, Message, MetricRecord, RecordDict
from flwr.common import ndarrays_to_parameters, parameters_to_ndarrays
from flwr.server import LegacyContext, Server, ServerAppComponents, ServerConfig
from flwr.server import strategy as older
from flwr.server.client_manager import SimpleClientManager
from flwr.server.workflow import DefaultWorkflow, SecAggPlusWorkflow
from flwr.serverapp import ServerApp
from flwr.serverapp import strategy as stock

from device_agents.compute.app_messages import Terms
from hgc_fl import CodedStrategy, InputError, MqttGrid
from hgc_fl.flower.exchange.outgoing import as_work, to_outgoing
from hgc_fl.server.coordinator import Coordinator
from tests.harness.runs import wait_until
from tests.hgc_fl.flower.app import regression
from tests.hgc_fl.flower.stock import FLEET, PARTITIONS, SuperNodes, app_with, open_lab, start

QUERIES = """
import logging, time
from flwr.app import Error
from flwr.common import log

@client.query()
def echo(message, context):
    seen = context.state.config_records.setdefault("seen", ConfigRecord({"calls": 0}))
    seen["calls"] += 1
    about = {"id": message.metadata.message_id, "group": message.metadata.group_id}
    message.content["about"] = ConfigRecord({**about, **seen, **context.node_config})
    return Message(message.content, reply_to=message)

@client.query("slow")
def slow(message, context):
    time.sleep(60 * (context.node_config["partition-id"] == 1))
    return Message(RecordDict(), reply_to=message)

@client.query("refuse")
def refuse(message, context):
    log(logging.INFO, "refusing %s", "politely")
    return Message(Error(77, "not today"), reply_to=message)

@client.query("key")
def key(message, context):
    return context.node_config["dataset-path"]
"""
NODE_CONFIG = 'node-config = { file = "/srv/part-{partition}.csv", batch = 8 }\nshards ='


@pytest.fixture(scope="module")
def shared_lab(tmp_path_factory):
    folder = tmp_path_factory.mktemp("lab")
    app = app_with(folder, "client", QUERIES)
    with open_lab(folder, app, FLEET.replace("shards =", NODE_CONFIG)) as lab:
        yield lab


def to_all(grid, kind="query", content=None, **more):
    return [Message(content or RecordDict(), node, kind, **more) for node in grid.get_node_ids()]


def test_every_record_crosses_whole_in_both_directions(lab):
    arrays = {"f": np.asfortranarray(np.eye(3)[:2]), "text": np.array(["ä"]), "none": np.ones(0)}
    content = RecordDict(
        {
            "numpy": ArrayRecord({name: Array(array) for name, array in arrays.items()}),
            "other": ArrayRecord({"tree": Array("", (), "json", b"{}")}),
            "metrics": MetricRecord({"n": 2**62, "x": [0.1, float("inf")], "whole": 1.0}),
            "config": ConfigRecord({"raw": [b"\0", b""], "on": True, "blob": "名", "none": []}),
        }
    )
    messages = to_all(lab.grid, content=content, group_id="7")
    replies = lab.grid.send_and_receive(messages)
    for partition, (message, reply) in enumerate(zip(messages, replies, strict=True)):
        about = reply.content.pop("about")
        assert repr(reply.content) == repr(content)
        assert dict(about) == {
            "id": message.metadata.message_id,
            "group": "7",
            "calls": 1,
            "batch": 8,
            "partition-id": partition,
            "num-partitions": PARTITIONS,
            "file": f"/srv/part-{partition}.csv",
        }
        assert reply.metadata.src_node_id == message.metadata.dst_node_id
        assert reply.metadata.reply_to_message_id == message.metadata.message_id


def test_shared_arrays_travel_once_and_a_nodes_own_only_to_it():
    SuperNodes()
    model, own = np.ones(10_000), np.arange(1000.0)

    def message(k):
        records = {"model": ArrayRecord([model]), "own": ArrayRecord([own + k])}
        return Message(RecordDict(records), k + 2, "train")

    work = as_work(to_outgoing(map(message, range(5)), 1), {}, Terms(None, (), None, "", False, {}))
    assert len(work.body) == pytest.approx(model.nbytes, rel=0.01)
    assert [len(a) for a in work.attachments.values()] == pytest.approx([own.nbytes] * 5, rel=0.1)


def test_a_node_takes_pushed_messages_in_their_order_and_as_they_were(lab):
    config, ids = ConfigRecord(), []
    for config["step"] in range(3):
        ids += lab.grid.push_messages([Message(RecordDict({"c": config}), 4, "query")])
    last = wait_until(lambda: lab.grid.pull_messages(ids[2:]), "the last reply")
    rest = lab.grid.pull_messages(ids)
    found = [(r.content["c"]["step"], r.content["about"]["calls"]) for r in (*rest, *last)]
    assert found == [(0, 1), (1, 2), (2, 3)]


def test_messages_that_nobody_pulls_are_run_before_later_ones(lab):
    lab.grid.push_messages(to_all(lab.grid))
    start(CodedStrategy(stock.FedAvg()), lab.grid, rounds=1)
    replies = lab.grid.send_and_receive(to_all(lab.grid))
    assert {reply.content["about"]["calls"] for reply in replies} == {2}


def test_threads_each_get_their_reply(lab):
    with ThreadPoolExecutor(PARTITIONS) as pool:
        found = pool.map(lambda m: lab.grid.send_and_receive([m]), to_all(lab.grid, group_id="1"))
    assert [reply.content["about"]["partition-id"] for (reply,) in found] == [*range(PARTITIONS)]
    assert len(lab.rounds) == 1


def test_a_partition_that_misses_the_timeout_gives_no_reply(lab):
    replies = lab.grid.send_and_receive(to_all(lab.grid, "query.slow"), timeout=1)
    assert [reply.metadata.src_node_id for reply in replies] == [2, 4, 5, 6, 7]
    (expired,) = lab.grid.send_and_receive([Message(RecordDict(), 3, "query.slow", ttl=1)])
    assert expired.error.code == 3
    assert [event.failed for event in lab.rounds] == [(1,), (1,)]


def test_errors_reach_the_app_and_log_lines_the_log(lab, caplog):
    kinds = {2: "query.refuse", 3: "query.absent", 4: "query.key", 99: "query"}
    with caplog.at_level(logging.INFO, "flwr"):
        replies = lab.grid.send_and_receive(Message(RecordDict(), *pair) for pair in kinds.items())
    refused, absent, key, unknown = (reply.error for reply in replies)
    assert (refused.code, refused.reason, unknown.code) == (77, "not today", 5)
    assert "No query function registered with name 'absent'" in absent.reason
    assert 'under [training], as node-config = { dataset-path = "..." }' in key.reason
    assert "partition 0: refusing politely" in caplog.messages


def test_a_custom_loop_has_a_run_folder_unless_a_strategy_follows(write, tmp_path, run):
    app = app_with(tmp_path, "client", QUERIES)
    with MqttGrid.emulated(write(FLEET), app, out=run.out) as grid:
        grid.send_and_receive(to_all(grid))
        start(stock.FedAvg(), grid, rounds=2)
        content = RecordDict({"a": regression.initial(), "c": ConfigRecord()})
        for kind in ("train", "evaluate") * 3:
            grid.send_and_receive(to_all(grid, kind, content))
    later = type(run)(run.out / "start-2")
    assert (run.done, later.done) == (2, 3)
    assert later.rounds[0]["loss"] > 0


@pytest.fixture(scope="module")
def older_lab(tmp_path_factory):
    folder = tmp_path_factory.mktemp("older")
    with open_lab(folder, app_with(folder, "older")) as lab:
        yield lab


def serve(grid, strategy, rounds=3):
    """Run a `server_fn` app, and return its last model and its history."""
    found = []

    class Keeping(Server):
        def fit(self, num_rounds, timeout):
            found.append(super().fit(num_rounds, timeout))
            return found[0]

    server = Keeping(client_manager=SimpleClientManager(), strategy=strategy)
    components = ServerAppComponents(server=server, config=ServerConfig(rounds))
    ServerApp(server_fn=lambda _: components)(grid, Context(1, 1, {}, RecordDict(), {}))
    return parameters_to_ndarrays(server.parameters), found[0][0]


def older_settings():
    return {
        "initial_parameters": ndarrays_to_parameters(regression.initial().to_numpy_ndarrays()),
        "on_fit_config_fn": lambda number: {"lr": 0.1 / number, "drift": 0.1},
        "evaluate_fn": lambda _, arrays, __: (float(arrays[0].sum()), {"loss": 1.0, "kind": "x"}),
        "fit_metrics_aggregation_fn": lambda found: {"worst": max(m["loss"] for _, m in found)},
    }


def assert_same_history(found, expected):
    for ours, theirs in zip(found[0], expected[0], strict=True):
        np.testing.assert_allclose(ours, theirs, 2e-5, strict=True)
    ours, theirs = found[1], expected[1]
    assert ours.metrics_centralized == theirs.metrics_centralized
    for name in ("losses_distributed", "losses_centralized"):
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), 1e-4)
    worst = (history.metrics_distributed_fit["worst"] for history in (ours, theirs))
    np.testing.assert_allclose(*worst, 1e-4)


@pytest.mark.parametrize(
    ("name", "wrapped"),
    [("FedAvg", False), ("FedAvg", True), ("FedYogi", True), ("FedMedian", True)],
)
def test_a_server_fn_app(older_lab, name, wrapped):
    lab, strategy, settings = older_lab.reset(), getattr(older, name), older_settings()
    if not wrapped:
        del settings["initial_parameters"]  # A client is asked for them.
    found = serve(
        lab.grid, CodedStrategy(strategy(**settings)) if wrapped else strategy(**settings)
    )
    assert_same_history(found, serve(SuperNodes("older"), strategy(**settings)))
    assert (len(lab.rounds), len(lab.single_replies)) == (3, name == "FedMedian")
    assert [event.used for event in lab.rounds[1:]] == [2 * PARTITIONS] * 2


def test_single_replies_tell_the_scheduler_their_partitions_sizes(lab, older_lab, monkeypatch):
    sizes = []
    monkeypatch.setattr(Coordinator, "note_size", lambda _, *size: sizes.append(size))
    start(stock.FedAvg(), lab.grid, 1)
    serve(older_lab.reset().grid, older.FedAvg(**older_settings()), 1)

    rows = [20 + 7 * partition for partition in range(PARTITIONS)]
    assert sorted(sizes) == sorted(2 * list(enumerate(rows)))


def test_an_older_strategy_that_waits_for_more_clients_is_refused(older_lab):
    with pytest.raises(InputError, match="waits for is 7, but there are 6"):
        serve(older_lab.reset().grid, older.FedAvg(min_available_clients=7, **older_settings()))


def test_secure_aggregation_gives_the_mean_and_a_warning(tmp_path):
    def train(grid, fit_workflow, wrap=lambda strategy: strategy):
        initial = ndarrays_to_parameters(regression.initial("float64").to_numpy_ndarrays())
        strategy = wrap(older.FedAvg(fraction_evaluate=0.0, initial_parameters=initial))
        context = LegacyContext(Context(1, 1, {}, RecordDict(), {}), ServerConfig(2), strategy)
        DefaultWorkflow(fit_workflow)(grid, context)
        return context.state.array_records["parameters"]["0"].numpy()

    random.seed(0)
    with open_lab(tmp_path, app_with(tmp_path, "secure")) as lab:
        found = train(
            lab.grid, SecAggPlusWorkflow(5, 3, clipping_range=32.0, max_weight=100.0), CodedStrategy
        )
    assert not lab.told("fault")
    np.testing.assert_allclose(found, train(SuperNodes("older"), None), atol=1e-3)
    assert (len(lab.rounds), len(lab.single_replies)) == (2, 1)
    assert ["private keys" in notice.text for notice in lab.told("warning")] == [True]
