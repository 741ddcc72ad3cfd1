"""Gradient training on data that lives on the devices, beside one process on all of it."""

import json

import numpy as np
import pytest

from tests.harness import reference, sensors
from tests.harness.runs import event_text

TRAINING = "[training]\nbatch-size = 0\nrounds = 12\n"
SLOW = "shard-ms = 20"


def site(name, keys="", worker_keys=SLOW, count=3):
    worker = f'{{ name = "w", count = {count}, {worker_keys} }}'
    return f'[[gateway]]\nname = "{name}"\n{keys}\nworker = {worker}\n'


@pytest.fixture
def tables(tmp_path):
    """Write tables of unequal sizes and classes. One has its columns in another order."""
    write = sensors.write_table
    return {
        "a": write(tmp_path / "a.csv", 300, ("idle", "walking"), 1),
        "b": write(tmp_path / "b.csv", 41, ("sitting",), 2, sensors.COLUMNS[::-1], offset=1),
        "c/w-1": write(tmp_path / "c1.csv", 150, ("running", "idle"), 3),
        "c/w-2": write(tmp_path / "c2" / "monday.csv", 70, seed=4),
    }


@pytest.mark.parametrize("scheme", ["auto", pytest.param("jncss", marks=pytest.mark.slow)])
def test_three_sites_give_the_pooled_weights_with_a_worker_killed_in_each(
    run, write, tables, scheme
):
    sensors.write_table(tables["a"].with_name("test.csv"), 200, seed=9)
    text = (
        TRAINING
        + 'dataset = "test.csv"\n'
        + site("a", 'data = "a.csv"')
        + site("b", 'data = "b.csv"')
    )
    text += """[[gateway]]
name = "c"
worker = [
  { name = "w-1", shard-ms = 20, data = "c1.csv", share = "site" },
  { name = "w-2", shard-ms = 20, data = "c2", share = "site" },
  { name = "w-3", shard-ms = 20 },
]
"""
    run.complete("emulate", write(text + event_text(4, "*/w-1", "kill")), "--scheme", scheme)
    assert reference.distance(run.model, sensors.pooled(tables, 12)) < 1e-4
    before, killed = run.rounds[2:4]
    assert [notice["round"] for notice in run.notices("emulated")] == [4]
    if scheme == "auto":
        assert killed["handed_on"] >= 3
    else:  # The plan's own replicas make up for the dead workers.
        assert (before["computed"], killed["handed_on"]) == (18, 0)
        assert killed["plan"] == before["plan"]
        sites = run.plans[0]["plan"]["gateways"]
        assert all(site["workers"][0]["shards"] for site in sites)
    assert not any(line.get("partial") for line in run.rounds)
    assert run.rounds[-1]["accuracy"] > 0.7
    assert json.loads((run.out / "model.json").read_text())["class_names"] == [*sensors.ACTIVITIES]
    for plan in run.plans:
        held = [{*g["shards"], *g["standby"]} for g in plan["plan"]["gateways"]]
        assert held == [{0, 1, 2}, {3, 4, 5}, {6, 7, 8}]


@pytest.fixture
def boards(tmp_path):
    rows = {"g/w-1": 60, "g/w-2": 200, "g/w-3": 140}
    return {d: sensors.write_table(tmp_path / f"{d[-1]}.csv", n, seed=n) for d, n in rows.items()}


BOARDS = site("g", "", f'{SLOW}, data = "{{n}}.csv"')


@pytest.mark.slow
def test_data_without_a_holder_stops_the_run_and_is_named(run, write, boards):
    path = write(TRAINING + "min-coverage = 0.6\n" + BOARDS + event_text(4, "g/w-2", "kill"))
    run.complete("emulate", path, "--patience-s", 1, status=1)
    last = run.output.splitlines()[-1]
    assert all(part in last for part in ("the data of g/w-2", "50%", "min-coverage is 0.6"))
    assert reference.distance(run.model, sensors.pooled(boards, 3)) < 1e-4


@pytest.mark.slow
def test_below_full_coverage_rounds_are_partial_until_the_device_returns(run, write, boards):
    events = event_text(4, "g/w-1", "kill") + event_text(7, "g/w-1", "restart")
    with run.running(
        "emulate", write(TRAINING + BOARDS + events), "--min-coverage", 0.8, "--rounds", 10_000
    ):
        run.until(lambda: any(not line.get("missing") for line in run.rounds[7:]), "its return")
        run.process.terminate()
        run.wait(130)
    missing = {line["round"]: line.get("missing", []) for line in run.rounds}
    assert [missing[number] for number in (3, 4, 6, run.done)] == [[], ["g/w-1"], ["g/w-1"], []]
    assert (
        reference.distance(run.model, sensors.pooled(boards, run.done, left_out=missing.get)) < 1e-4
    )
    summary = json.loads((run.out / "summary.json").read_text())
    assert (summary["exact"], summary["partial_rounds"]) == (
        False,
        sum(map(bool, missing.values())),
    )
    assert "partial, without g/w-1" in run.output
    assert "g/w-1 was left out" in (run.out / "report.html").read_text()


@pytest.mark.slow
def test_data_that_is_shared_through_the_fleet_outlives_its_site(run, write, tables):
    text = (
        TRAINING
        + site("a", 'data = "a.csv"\nshare = "fleet"')
        + site("b", 'data = "b.csv"')
        + site("c")
    )
    run.complete("emulate", write(text + event_text(4, "a", "kill")))
    assert "a" not in run.rounds[3]["gateways"]
    both = {device: tables[device] for device in "ab"}
    assert reference.distance(run.model, sensors.pooled(both, 12)) < 1e-4


@pytest.mark.slow
def test_a_resumed_run_says_that_data_has_changed_and_keeps_its_standardization(run, write, boards):
    path = write(TRAINING + BOARDS)
    before = (run.complete("emulate", path).out / "model.json").read_text()
    sensors.write_table(boards["g/w-3"], 90, offset=2)
    run.complete("emulate", path, "--rounds", 14, "--resume")
    assert [n["text"].split(" =")[0] for n in run.notices("warning")] == [
        "the checkpoint has data of g/w-3"
    ]
    assert (run.out / "model.json").read_text() == before


def test_data_that_does_not_match_is_refused_with_both_devices_named(run, write, tmp_path):
    for number, width in ((1, 3), (2, 4)):
        np.savez(tmp_path / f"{number}.npz", x=np.ones((9, width)), y=np.arange(9) % 2)
    run.complete("emulate", write(site("g", "", 'data = "{n}.npz"', 2)), status=2)
    last = run.output.splitlines()[-1]
    assert all(part in last for part in ("(3,) on g/w-1", "(4,) on g/w-2"))
