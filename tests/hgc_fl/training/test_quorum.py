"""Gradient training under a quorum, on boards with tables of their own."""

import json

import pytest

from tests.harness import reference, sensors

SIZES = {"a/w-1": 200, "a/w-2": 240, "a/w-3": 160, "b/w-1": 200}


@pytest.fixture
def fleet(tmp_path, write):
    """Return a function that writes the fleet file, and the devices' tables by their names."""
    tables = {
        name: sensors.write_table(tmp_path / f"{n}.csv", rows, seed=n)
        for n, (name, rows) in enumerate(SIZES.items())
    }

    def fleet(slow_ms=30, uplink_ms=0, keys="batch-size = 0\nrounds = 30"):
        workers = (f'{{ name = "w-{n + 1}", shard-ms = 30, data = "{n}.csv" }}' for n in range(3))
        return write(
            f"[training]\nquorum = 0.6\n{keys}\n"
            f'[[gateway]]\nname = "a"\nworker = [{", ".join(workers)}]\n'
            f'[[gateway]]\nname = "b"\ntransfer-ms = {uplink_ms}\n'
            f'worker = [{{ name = "w-1", shard-ms = {slow_ms}, data = "3.csv" }}]\n'
        )

    return fleet, tables


def test_whole_rounds_give_the_pooled_weights(run, fleet):
    write_fleet, tables = fleet
    run.complete("emulate", write_fleet(), "--max-staleness", 0)
    assert not any("stale" in line or "partial" in line for line in run.rounds)
    whole = next((n for n, line in enumerate(run.rounds) if "batches" in line), 30)
    assert whole == 30 and reference.distance(run.model, sensors.pooled(tables, 30)) < 1e-4


def test_a_slow_board_computes_a_smaller_batch_at_its_full_weight(run, fleet):
    write_fleet, tables = fleet
    run.complete("emulate", write_fleet(slow_ms=450))
    fresh = [line["batches"]["b/w-1"] for line in run.rounds[12:] if "batches" in line]
    assert len(fresh) > 12 and max(fresh) < 50
    assert reference.distance(run.model, sensors.pooled(tables, 30)) < 0.2
    assert json.loads((run.out / "summary.json").read_text())["exact"] is False


def test_a_gradient_from_behind_a_slow_link_is_never_old(run, fleet):
    write_fleet, tables = fleet
    run.complete("emulate", write_fleet(uplink_ms=300, keys="batch-size = 0\nrounds = 16"))
    assert {line["stale"]["b/w-1"] for line in run.rounds if "b/w-1" in line.get("stale", ())} == {
        1,
        2,
    }
    assert not any("b/w-1" in line.get("batches", ()) for line in run.rounds)
    assert reference.distance(run.model, sensors.pooled(tables, 16)) < 0.2
