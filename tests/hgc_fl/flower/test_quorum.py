"""Apps under a quorum, on boards whose data may not move. One of the six is much slower."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from flwr.app import Array, ArrayRecord, ConfigRecord, Context, Message, RecordDict
from flwr.common import ndarrays_to_parameters
from flwr.server import LegacyContext, ServerAppComponents, ServerConfig
from flwr.server import strategy as older
from flwr.server.workflow import DefaultWorkflow, SecAggPlusWorkflow
from flwr.serverapp import ServerApp
from flwr.serverapp import strategy as stock

from hgc_fl import CodedStrategy
from tests.harness.runs import ROOT, event_text, fleet_text
from tests.hgc_fl.flower.app import regression
from tests.hgc_fl.flower.pulling_app import pulling
from tests.hgc_fl.flower.stock import FLEET, app_with, open_lab

APP = Path(pulling.__file__).parent
BOARDS = [f"g{site}/w-{n}" for site in (1, 2) for n in (1, 2, 3)]
SLOW = BOARDS[-1]


def boards_text(folder, keys="quorum = 0.5", slow_ms=1200, uplink_ms=0):
    """Return a fleet file of six boards, each with data of its own."""
    (folder / "data").write_text("readings")
    text = f"[training]\n{keys}\n"
    for site in (1, 2):
        times = 40, 40, slow_ms if site == 2 else 40
        workers = (
            f'{{ name = "w-{n}", shard-ms = {ms}, data = "data" }}' for n, ms in enumerate(times, 1)
        )
        text += f'[[gateway]]\nname = "g{site}"\nworker = [{", ".join(workers)}]\n'
    return text + f"transfer-ms = {uplink_ms}\n"


@pytest.fixture(scope="module")
def shared_lab(tmp_path_factory):
    folder = tmp_path_factory.mktemp("lab")
    with open_lab(folder, APP, boards_text(folder)) as lab:
        yield lab


def assert_estimated(models, rounds, sampled=None, tolerance=1e-5):
    """Check each round's step against the design's formula, from the ages that it has recorded."""
    means = {}
    for event, w, after in zip(rounds, models, models[1:], strict=False):
        asked = sampled[event.round] if sampled else range(6)
        present = [k for k in asked if BOARDS[k] not in event.missing]
        updates = {k: pulling.update(k, w) for k in present if BOARDS[k] not in event.stale}
        mean = means[event.round] = weighted_mean(updates)
        for k in set(present) - updates.keys():
            then = event.round - event.stale[BOARDS[k]]
            updates[k] = mean + pulling.update(k, models[then - 1]) - means[then]
        np.testing.assert_allclose(after, w + weighted_mean(updates), atol=tolerance)
    assert sum(SLOW in event.stale for event in rounds) >= 5


def weighted_mean(updates):
    return np.average(list(updates.values()), 0, list(map(pulling.examples, updates)))


def train(lab, strategy, rounds=30, **config):
    """Return the weights before the first round and after each."""
    models = []
    strategy.start(
        lab.grid,
        pulling.initial(),
        rounds,
        train_config=ConfigRecord(config),
        evaluate_fn=lambda _, arrays: models.append(arrays["w"].numpy()),
    )
    return models


@pytest.mark.parametrize("bits", [None, 32, 16, 8])
def test_a_late_board_counts_by_its_offset_wrapped_or_not(lab, bits):
    strategy = stock.FedAvg(fraction_evaluate=0.0)
    models = train(lab, CodedStrategy(strategy, bits=bits) if bits else strategy)
    assert_estimated(models, lab.rounds, tolerance={8: 0.02, 16: 1e-4}.get(bits, 1e-5))
    assert not lab.single_replies and not lab.told("warning")
    assert {event.bits for event in lab.rounds} == {bits or 32}


@pytest.mark.parametrize("wrap", [CodedStrategy, lambda strategy: strategy])
def test_sampled_rounds_estimate_the_late_boards_that_they_have_drawn(lab, wrap):
    sampled = {}

    class Sampling(stock.FedAvg):
        def configure_train(self, number, *more):
            messages = super().configure_train(number, *more)
            sampled[number] = [message.metadata.dst_node_id - 2 for message in messages]
            return messages

    models = train(lab, wrap(Sampling(fraction_train=0.84, fraction_evaluate=0.0)), 40)
    assert {len(own) for own in sampled.values()} == {5}
    assert_estimated(models, lab.rounds, sampled)


def test_a_strategy_that_begins_to_read_the_replies_gets_each_ones_own_estimate(lab):
    class Reading(stock.FedAvg):
        def aggregate_train(self, number, replies):
            replies = list(replies)
            if number >= 25:
                sums = {float(reply.content["arrays"]["w"].numpy().sum()) for reply in replies}
                assert len(sums) == 6
            return super().aggregate_train(number, replies)

    assert_estimated(train(lab, CodedStrategy(Reading(fraction_evaluate=0.0))), lab.rounds)


def test_evaluation_waits_only_after_the_last_round_and_state_advances_once_a_call(lab):
    train(lab, stock.FedAvg(), 25)
    *earlier, last = rounds = lab.rounds
    assert all(SLOW in event.unevaluated for event in earlier[5:]) and not last.unevaluated
    results = {e.round - e.stale.get(SLOW, 0) for e in rounds if SLOW not in e.missing}
    (reply,) = lab.grid.send_and_receive([Message(RecordDict(), 7, "query")])
    assert reply.content["calls"]["n"] - len(results) in (0, 1), "the last call may be unused"
    assert len(results) < 15


def test_a_loop_of_the_apps_own_gets_estimates_and_ages_whatever_its_group_id(lab):
    models = [pulling.initial()["w"].numpy()]
    for _ in range(30):
        content = RecordDict({"arrays": ArrayRecord({**pulling.initial(), "w": Array(models[-1])})})
        messages = [Message(content, k + 2, "train", group_id="same") for k in range(6)]
        replies = {r.metadata.src_node_id - 2: r for r in lab.grid.send_and_receive(messages)}
        arrays = {k: reply.content["arrays"]["w"].numpy() for k, reply in replies.items()}
        models.append(weighted_mean(arrays).astype(np.float32))
    assert_estimated(models, lab.rounds)


def test_a_board_that_has_never_answered_makes_rounds_partial(lab, tmp_path):
    train(lab, stock.FedAvg(fraction_evaluate=0.0), 4, **{"hold 0": str(tmp_path / "never")})
    assert all(BOARDS[0] in event.missing and event.partial for event in lab.rounds)


@pytest.mark.parametrize(
    ("strategy", "config", "reason"),
    [
        (
            stock.DifferentialPrivacyServerSideFixedClipping(stock.FedAvg(0.999, 0), 0.1, 99.0, 5),
            {},
            "counts on each update being used only once",
        ),
        (stock.FedAvg(fraction_evaluate=0.0), {"shrinks": True}, "comes back with another shape"),
    ],
)
def test_where_replies_cannot_be_estimated_rounds_wait_and_say_so(lab, strategy, config, reason):
    arrays = pulling.initial()
    arrays["steps"] = Array(np.zeros(1))
    strategy.start(lab.grid, arrays, 1, train_config=ConfigRecord(config))
    assert not any(event.stale or event.partial for event in lab.rounds)
    assert [reason in notice.text for notice in lab.told("warning")] == [True]


def test_a_model_of_bytes_such_as_trees_is_waited_for(lab):
    trees = ArrayRecord({"w": Array(np.zeros(pulling.SHAPE, np.uint8)), "n": Array(np.array([0]))})
    content = RecordDict({"arrays": trees})
    nodes = lab.grid.get_node_ids()
    assert len(lab.grid.send_and_receive([Message(content, n, "train") for n in nodes])) == 6
    (warning,) = lab.told("warning")
    assert "every round waits" in warning.text and "no floating-point" in warning.text


@pytest.mark.slow
def test_secure_aggregation_is_waited_for(tmp_path):
    initial = ndarrays_to_parameters(regression.initial().to_numpy_ndarrays())
    strategy = older.FedAvg(fraction_evaluate=0.0, initial_parameters=initial)
    context = LegacyContext(Context(1, 1, {}, RecordDict(), {}), ServerConfig(2), strategy)
    fleet = FLEET.replace("shards =", "quorum = 0.5\nshards =")
    with open_lab(tmp_path, app_with(tmp_path, "secure"), fleet) as lab:
        workflow = SecAggPlusWorkflow(5, 3, clipping_range=32.0, max_weight=100.0)
        DefaultWorkflow(workflow)(lab.grid, context)
    assert not any(event.stale or event.partial for event in lab.rounds) and not lab.told("fault")
    assert sum("every round waits" in notice.text for notice in lab.told("warning")) == 1


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [CodedStrategy, lambda strategy: strategy])
def test_the_older_api_and_a_site_behind_a_slow_uplink(tmp_path, wrap):
    app, models = shutil.copytree(APP, tmp_path / "app"), []
    project = app / "pyproject.toml"
    project.write_text(project.read_text().replace(":client", ":older"))
    strategy = older.FedAvg(
        initial_parameters=ndarrays_to_parameters(pulling.initial().to_numpy_ndarrays()),
        evaluate_fn=lambda _, arrays, __: models.append(arrays[0]),
    )
    components = ServerAppComponents(strategy=wrap(strategy), config=ServerConfig(30))
    with open_lab(tmp_path, app, boards_text(tmp_path, "quorum = 0.4", 40, 600)) as lab:
        ServerApp(server_fn=lambda _: components)(lab.grid, Context(1, 1, {}, RecordDict(), {}))
    assert_estimated(models, lab.rounds)
    assert lab.rounds[-2].stale.keys() >= set(BOARDS[3:])
    assert not lab.rounds[-1].unevaluated


@pytest.mark.slow
def test_offsets_survive_resuming(run, write, tmp_path):
    """The slow board never answers after the resume, so its estimates come from the checkpoint."""
    flags = "--app", APP, "-c", "counts=false"  # An emulated board's state ends with its emulation.
    run.complete("emulate", write(boards_text(tmp_path, slow_ms=900)), *flags, "-c", "rounds=10")
    stalled = write(boards_text(tmp_path, slow_ms=600_000))
    with run.running("emulate", stalled, *flags, "-c", "rounds=1000", "--resume"):
        run.until_round(13)
        run.stop()
    (asked_in,) = {line["round"] - line["stale"][SLOW] for line in run.rounds[10:13]}
    assert asked_in <= 10 and json.loads((run.out / "summary.json").read_text())["exact"] is False


@pytest.mark.slow
@pytest.mark.parametrize("coverage", [1, 0.7])
def test_a_dead_board_is_estimated_until_max_staleness(run, write, tmp_path, coverage):
    keys = f"quorum = 0.5\nmax-staleness = 8\npatience-s = 2\nmin-coverage = {coverage}"
    fleet = write(boards_text(tmp_path, keys, 40) + event_text(4, SLOW, "kill"))
    run.complete("emulate", fleet, "--app", APP, "-c", "rounds=16", status=int(coverage == 1))
    ages = [line["stale"][SLOW] for line in run.rounds if SLOW in line.get("stale", ())]
    assert ages[-6:] == [3, 4, 5, 6, 7, 8] and run.notices("left", SLOW)
    if coverage == 1:
        assert run.done <= 11 and f"the data of {SLOW} is on no device that is up" in run.output
    else:
        assert [line["missing"] for line in run.rounds[11:]] == [[SLOW]] * 5


@pytest.mark.slow
def test_scripts_go_on_without_a_slow_board_and_each_client_ends(run, write):
    text = fleet_text(2, 2, "[training]\nquorum = 0.5", "shard-ms = 40")
    fleet = write(text + event_text(4, "g2/w-2", "change", **{"shard-ms": 900}))
    scripts = "--server", "server.py --rounds 40", "--client", "client.py --id {partition}"
    run.complete("emulate", fleet, "--app", ROOT / "examples" / "flower-scripts", *scripts)
    assert sum("g2/w-2" in line.get("stale", ()) for line in run.rounds) > 20
    assert run.model["0"] == pytest.approx([2.0, 0.5], abs=0.3)
    logs = "".join(path.read_text() for path in run.out.glob("logs/g*/w-*.log"))
    assert logs.count(" took ") == 4 and not run.notices("note")


@pytest.mark.slow
@pytest.mark.parametrize("keys", ["", "quorum = 0.9"])
def test_a_run_that_waits_says_once_what_a_lower_quorum_would_save(run, write, tmp_path, keys):
    run.complete("emulate", write(boards_text(tmp_path, keys, 900)), "--app", APP, "-c", "rounds=8")
    (note,) = (note["text"] for note in run.notices("note") if "quorum" in note["text"])
    assert note.startswith(f"rounds mostly wait for {SLOW}, ") and "with --quorum 0." in note
    assert json.loads((run.out / "summary.json").read_text())["exact"] is True


@pytest.mark.slow
@pytest.mark.parametrize(
    ("slow_ms", "uplink_ms", "failed"), [(60_000, 0, [5]), (40, 60_000, [3, 4, 5])]
)
def test_a_timeout_counts_emulated_delays(run, write, tmp_path, slow_ms, uplink_ms, failed):
    fleet = write(boards_text(tmp_path, "", slow_ms, uplink_ms))
    run.complete("emulate", fleet, "--app", APP, "-c", "rounds=1", "-c", "timeout=3", timeout_s=100)
    assert run.rounds[0]["failed"] == failed


@pytest.mark.slow
@pytest.mark.parametrize("coverage", [1, 0.7])
def test_min_coverage_holds_for_pushed_messages(run, write, tmp_path, coverage):
    text = boards_text(tmp_path, f"patience-s = 2\nmin-coverage = {coverage}", 40)
    flags = "--app", ROOT / "examples" / "fedbuff", "-c", f"steps={200 if coverage < 1 else 10**6}"
    run.complete("emulate", write(text + event_text(4, SLOW, "kill")), *flags, status=int(coverage))
    if coverage == 1:
        assert f"the data of {SLOW} is on no device that is up" in run.output
    else:
        assert [line["missing"] for line in run.rounds if "missing" in line] == [[SLOW]]
