import os
import signal

import numpy as np
import pytest

from hgc_fl.fleet import load_fleet
from hgc_fl.planning.planners.schemes import make_plan
from tests.harness import faulty, reference
from tests.harness.runs import event_text, fleet_text
from tests.system import chaos

FOR_EVER = ("--rounds", 1_000_000)


@pytest.fixture
def fleet(write):
    def fleet(gateways, workers, *events, tables=""):
        training = f'[training]\ntask = "{faulty.TASK}"\nrounds = 30\n{tables}'
        text = fleet_text(gateways, workers, training, "shard-ms = 2, transfer-ms = 10")
        return write(text + "".join(event_text(*event) for event in events))

    return fleet


def assert_exact(run, path):
    assert [line["round"] for line in run.rounds] == list(range(1, run.done + 1))
    expected = reference.logistic(load_fleet(path, {"rounds": run.done}))
    assert reference.distance(run.model, expected) < 1e-4


def stop(run):
    run.process.terminate()
    run.wait(130)


def test_within_the_tolerance_a_round_needs_no_new_plan(run, fleet):
    path = fleet(3, 3, (5, "g1", "kill"), (5, "g2/w-1", "freeze"), (5, "g3/w-2", "kill"))
    run.complete("emulate", path, "--scheme", "hgc", env=faulty.environment({}))
    assert len(run.notices("emulated")) == 3
    assert {(r["plan"], *sorted(r["gateways"])) for r in run.rounds[4:]} == {(1, "g2", "g3")}
    assert_exact(run, path)


def test_a_hung_worker_and_a_dead_site_get_backup_workers_within_their_rounds(run, fleet):
    path = fleet(3, 3, (12, "g3", "kill"), tables="[coding]\nreplan-every = 0")
    run.complete(
        "emulate", path, "--shards", 18, env=faulty.environment({"g1/w-1": ("hang", 5, 5)})
    )
    hung, dead = run.rounds[4], run.rounds[11]
    assert (hung["plan"], dead["plan"]) == (1, 1)
    assert min(hung["handed_on"] / 2, dead["handed_on"] / 6) >= 1
    assert "g3" not in dead["gateways"]
    assert not run.notices("fault")
    assert (
        reference.distance(run.model, reference.logistic(load_fleet(path, {"shards": 18}))) < 1e-4
    )


@pytest.mark.slow
def test_replicas_that_differ_end_the_roots_code_and_not_the_run(run, write):
    """Links this lossy make coded replicas pay. No worker holds all shards, so replies mix.

    Half of the workers double their gradients.
    """
    timings = "shard-ms = 5, jitter-ms = 1, transfer-ms = 10, failure-rate = 0.6, max-shards = 3"
    tables = f'[training]\ntask = "{faulty.TASK}"\nrounds = 25\n[coding]\ncode = "roots"'
    path = write(fleet_text(1, 6, tables, timings))
    assert make_plan((f := load_fleet(path)).profile(), f.shards, f.policy()).mixes_replicas
    run.complete("emulate", path, env=faulty.environment({"g1/w-[123]": ("disagree", 3, 25)}))
    assert any("plain sums" in notice["text"] for notice in run.notices("warning"))
    assert [plan["plan"]["code"] for plan in (run.plans[0], run.plans[-1])] == [
        "roots",
        "repetition",
    ]
    assert not run.notices("fault")


@pytest.mark.parametrize(("fault", "repair"), chaos.FAULTS_AND_REPAIRS)
@pytest.mark.slow
def test_beyond_the_tolerance_the_survivors_go_on_and_the_others_return(run, fleet, fault, repair):
    """A plan made for speed might give g3 all shards before the fault, so there is none."""
    events = (5, "g[12]", fault), (10, "g[12]", repair)
    path = fleet(3, 2, *events, tables="[coding]\nreplan-every = 0")
    with run.running("emulate", path, *FOR_EVER, env=faulty.environment({})):
        run.until(lambda: len(run.notices("joined")) >= 2, "their return")
        assert {notice["device"] for notice in run.notices("left")} == {"g1", "g2"}
        os.kill(run.processes()["g3"][-1], signal.SIGKILL)  # A new plan may have left it all work.
        run.until(lambda: "g3" not in run.rounds[-1]["gateways"], "a round of the others")
        stop(run)
    assert run.rounds[4]["plan"] > run.rounds[3]["plan"]
    (adopted,) = (plan for plan in run.plans if plan["number"] == run.rounds[4]["plan"])
    assert "too few" in adopted["reason"]
    assert "tolerance is lowered" in run.notices("warning")[0]["text"]
    assert run.rounds[4]["gateways"] == ["g3"]
    assert_exact(run, path)


@pytest.mark.slow
def test_with_nobody_left_it_saves_and_names_the_missing(run, fleet):
    path = fleet(2, 2, (4, "g1", "kill"), (4, "g2/*", "kill"))
    run.complete("emulate", path, "--patience-s", 1, env=faulty.environment({}), status=1)
    assert "missing: g1, g2/w-1, g2/w-2" in run.output.splitlines()[-1]
    assert run.done == 3
    assert_exact(run, path)


@pytest.mark.slow
def test_a_computation_of_many_keepalives_is_no_failure(run, fleet):
    path = fleet(1, 2, tables="[network]\nkeepalive-s = 5")
    run.complete("emulate", path, "--rounds", 2, env=faulty.environment({"*": ("slow", 1, 1)}))
    assert run.rounds[0]["seconds"] > 3 * 5
    assert not run.notices("left") + run.notices("fault")
    assert_exact(run, path)


@pytest.mark.slow
def test_a_hung_task_misses_the_deadline_though_its_heart_beats(run, fleet):
    path = fleet(1, 3)
    env = faulty.environment({"g1/w-1": ("hang", 5, 5)})
    run.complete("emulate", path, "--scheme", "uncoded", env=env)
    assert "has not replied" in run.notices("fault", "g1/w-1")[0]["text"]
    assert_exact(run, path)


@pytest.mark.parametrize(
    ("kind", "words"),
    [
        ("nan", "not finite"),
        pytest.param("infinite", "not finite", marks=pytest.mark.slow),
        pytest.param("shape", "2592 bytes, not 2600", marks=pytest.mark.slow),
        ("corrupt", "fails the round's check"),
        pytest.param("exception", "the camera is on fire", marks=pytest.mark.slow),
    ],
)
def test_a_bad_worker_is_named_and_the_round_repeated_without_it(run, fleet, kind, words):
    path, env = fleet(2, 2), faulty.environment({"g2/w-1": (kind, 5, 30)})
    run.complete("emulate", path, "--scheme", "uncoded", env=env)
    (notice,) = run.notices("fault")
    assert (notice["round"], notice["device"]) == (5, "g2/w-1")
    assert words in notice["text"]
    assert ("Traceback" in (run.out / "server.log").read_text()) == (kind == "exception")
    assert_exact(run, path)


def test_a_task_that_fails_everywhere_ends_the_run_with_its_cause(run, fleet):
    run.complete(
        "emulate", fleet(2, 3), env=faulty.environment({"*": ("exception", 3, 3)}), status=1
    )
    assert "the camera is on fire" in run.output.splitlines()[-1]
    assert run.done == 2


def test_a_diverging_model_leaves_the_last_good_one(run, fleet):
    flags = ("--learning-rate", 1e38, "--momentum", 0.99)
    run.complete("emulate", fleet(2, 2), *flags, env=faulty.environment({}), status=1)
    assert "diverged" in run.output.splitlines()[-1]
    assert 0 < run.done < 30
    assert all(np.isfinite(array).all() for array in run.model.values())


def test_slowed_workers_are_noticed_and_relieved(run, write):
    text = fleet_text(1, 4, "[training]\nshards = 12", "shard-ms = 5, transfer-ms = 2")
    path = write(text + event_text(10, "g1/w-[12]", "change", shard_ms=60))

    def relieved():
        loads = [len(w["shards"]) for w in run.plans[-1]["plan"]["gateways"][0]["workers"]]
        return min(loads[:2]) <= 1 and loads[2] + loads[3] >= 11

    def noticed():
        return load_fleet(run.out / "profile.toml").gateways[0].worker[0].shard_ms > 45

    with run.running("emulate", path, "--cold-start", *FOR_EVER):
        run.until_round(11)
        run.until(relieved, "a plan that leans on the fast workers")
        run.until(noticed, "the first worker's new speed in the profile")
        stop(run)
    assert "instead of" in run.plans[-1]["reason"]
    assert noticed()
    assert_exact(run, path)


@pytest.mark.slow
@pytest.mark.timeout(600)
def test_chaos(tmp_path):
    found = chaos.run_system_test(tmp_path, seed=1, rounds=160, each=8)
    assert min(found["events"][a] for a in ("kill", "restart", "freeze", "thaw", "change")) >= 8
    assert found["devices quarantined"]
    assert found["stalls"]
    assert found["deaths of backup workers"]
    assert found["late replies that raced their backup workers"]
