"""Whole runs of gradient training in other bits than 32, and the commands that plan them."""

import json

import numpy as np
import pytest

from hgc_fl.fleet import load_fleet
from hgc_fl.planning.planners.schemes import make_plan
from hgc_fl.records.checkpoint import read_checkpoint
from hgc_fl.simulation.steady import train_virtually
from hgc_fl.training.problem import Problem
from tests.harness import reference
from tests.harness.runs import event_text, fleet_text
from tests.system import same_bits

RATES = "mbit = 50\nsite-mbit = 100"
TABLES = '[training]\ndataset = "wide.npz"\nlearning-rate = 0.01\nrounds = 8\nshards = 6\n'


@pytest.fixture
def wide(tmp_path):
    """Logistic regression on it has 320 KB, and so travels in blocks."""
    rng = np.random.default_rng(0)
    y = np.arange(120) % 10
    x = rng.normal(size=(120, 8000)) + 0.2 * rng.normal(size=(10, 8000))[y]
    np.savez(tmp_path / "wide.npz", x=x.astype(np.float32), y=y)


def summary_of(run):
    return json.loads((run.out / "summary.json").read_text())


@pytest.mark.parametrize("bits", [8, pytest.param(16, marks=pytest.mark.slow)])
def test_a_quantized_run_is_marked_and_is_what_simulate_trains(run, write, wide, bits):
    coding = f'[coding]\nscheme = "uncoded"\nbits = {bits}'
    path = write(fleet_text(2, 2, TABLES + coding, "", RATES))
    run.complete("emulate", path)
    fleet, summary = load_fleet(path), summary_of(run)
    assert 0.05 < reference.distance(run.model, reference.logistic(fleet)) * 2**bits < 8
    assert (summary["exact"], summary["rounded"], summary["bits"]) == (False, True, bits)
    assert all(line["bits"] == bits and line["residual"] < 1e-5 for line in run.rounds)
    for text in (run.output.splitlines()[-1], (run.out / "report.html").read_text()):
        assert f"uncoded (quantized to {bits} bits)" in text
    for site in json.loads((run.out / "measured.json").read_text())["profile"]:
        assert max(site["down_bytes"], site["up_bytes"]) < 80_000 * bits / 8 + 12_000

    plan, models = make_plan(fleet.profile(), fleet.shards, fleet.policy()), {}
    list(train_virtually(fleet, Problem.of(fleet), plan, watch=models.__setitem__))
    np.testing.assert_equal(run.model, models[8])
    np.testing.assert_equal(read_checkpoint(run.out / "checkpoint.npz").arrays, run.model)


@pytest.mark.slow
def test_a_quantized_run_goes_through_deaths_and_stays_marked_when_resumed(run, write, wide):
    events = event_text(3, "g1/w-1", "kill") + event_text(5, "g2", "kill")
    path = write(fleet_text(2, 2, TABLES, "shard-ms = 20", RATES) + events)
    run.complete("emulate", path, "--bits", 8)
    assert sum(line["handed_on"] for line in run.rounds) and len(run.plans) > 1
    assert not run.notices("fault")
    run.complete("emulate", path, "--resume", "--rounds", 10)
    assert "the checkpoint has bits = 8, and this run 32" in run.output
    assert [line.get("bits") for line in run.rounds] == [8] * 8 + [None] * 2
    assert summary_of(run)["rounded"] and not summary_of(run)["exact"]
    expected = reference.logistic(load_fleet(path, {"rounds": 10}))
    assert reference.distance(run.model, expected) < 0.03


@pytest.mark.slow
def test_with_64_bits_faults_change_no_bit(tmp_path):
    found = same_bits.run_system_test(tmp_path, rounds=60)
    assert found["elements that differ"] == 0


@pytest.mark.parametrize(
    ("keys", "flags", "words"),
    [
        ("bits = 4", (), "bits = 4 is not a choice; use 8, 16, 32 or 64"),
        ("bits = true", (), "is not a number"),
        ("", ("--bits", "eight"), "--bits"),
        ('bits = 8\ncode = "roots"', (), 'bits = 8 does not fit code = "roots"'),
        ('code = "roots"', ("--bits", 64), 'bits = 64 does not fit code = "roots"'),
    ],
)
def test_what_does_not_fit_is_refused_before_a_device_starts(cli, write, run, keys, flags, words):
    path = write(fleet_text(2, 2, f"[coding]\n{keys}"))
    status, _, said = cli("emulate", path, "--out", run.out, *flags)
    assert status == 2 and words in said and not run.out.exists()


@pytest.mark.parametrize("bits", [8, 64])
def test_every_scheme_takes_plain_sums_and_trains(cli, write, bits):
    path = write(fleet_text(3, 4, "[training]\nrounds = 4\nshards = 7", "jitter-ms = 50"))
    plan = json.loads(cli("plan", path, "--scheme", "hgc", "--bits", bits, "--json")[1])
    assert (plan["code"], plan["exact"], plan["rounded"]) == ("repetition", bits == 64, bits == 8)
    schemes = json.loads(cli("simulate", path, "--bits", bits, "--train", "--json")[1])["schemes"]
    assert len(schemes) == 8 and schemes["hgc"]["exact"] == (bits == 64)
    losses = {figures["loss"] for scheme, figures in schemes.items() if scheme != "greedy"}
    assert (len(losses) == 1) == (bits == 64) and max(losses) < 1.01 * min(losses)


def test_a_plan_counts_the_bytes_of_its_bits(cli, write, wide):
    path = write(fleet_text(1, 1, TABLES, "shard-ms = 0.001", "mbit = 8"))

    def planned(*flags):
        return json.loads(cli("plan", path, "--json", *flags)[1])

    usual = planned("--model-mb", 5)
    assert usual["mean_round_ms"] == pytest.approx(10_000, rel=0.01)
    others = {"8": 2540, "16": 5040, "64": 15_000}
    assert usual["other_bits_ms"] == pytest.approx(others, rel=0.01)
    assert planned("--bits", 8)["mean_round_ms"] == pytest.approx(163, rel=0.01)
    simulated = json.loads(cli("simulate", path, "--json", "--bits", 16, "--model-mb", 5)[1])
    assert simulated["schemes"]["uncoded"]["mean_round_ms"] == pytest.approx(5040, rel=0.01)
    assert cli("plan", path, "--model-mb", "nan")[0] == 2


@pytest.mark.parametrize(
    ("bits", "link", "shard_ms", "saving"),
    [
        (
            32,
            {"mbit": 8.0},
            100,
            "bits = 16 would save about 992 ms, and bits = 8 would save about 1492 ms",
        ),
        (16, {"mbit": 8.0}, 100, "Of that, bits = 8 would save about 992 ms."),
        (8, {"mbit": 8.0}, 100, ""),
        (32, {"mbit": 8.0}, 9000, ""),
        (32, {"mbit": 800.0, "transfer_ms": 500}, 100, ""),
    ],
)
def test_the_report_says_what_fewer_bits_would_save(bits, link, shard_ms, saving):
    from hgc_fl.report.traffic import traffic

    clean = {"transfer_ms": 0, "failure_rate": 0}
    worker = {"name": "w", "shard_ms": shard_ms, "jitter_ms": 0, **clean}
    site = {"name": "g", "workers": [worker], "down_bytes": 10**6, "up_bytes": 10**6}
    plan = {"gateways": [{"name": "g", "workers": [{"name": "w", "shards": [0]}]}]}
    found = traffic([site | clean | link], plan, bits=bits).saving
    assert saving in found and bool(found) == bool(saving)
