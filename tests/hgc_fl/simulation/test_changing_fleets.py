"""`simulate --train` under events, traces and a quorum, and beside `emulate`."""

import json
import subprocess

import numpy as np
import pytest

import hgc_fl
from tests.harness.runs import HGC_FL, event_text, fleet_text


def sites(count=2, workers=2, **keys):
    """Return a fleet whose first gateway has these keys, and whose shards take 100 ms."""
    boards = {"name": "w", "count": workers, "shard-ms": 100}
    gateways = [{"name": f"g{n}", "worker": dict(boards)} for n in range(1, count + 1)]
    gateways[0] |= keys
    return {"gateway": gateways}


def times_ms(run):
    return [1e3 * line["seconds"] for line in run.rounds]


def test_a_trace_by_rounds_and_the_same_events_give_one_run():
    traced, changed = sites(), sites()
    traced["gateway"][0]["worker"]["trace"] = {"round": [3, 5], "shard-ms": [700, 200]}
    changed["event"] = [
        {"round": round_, "device": "g1/*", "action": "change", "shard-ms": ms}
        for round_, ms in ((3, 700), (5, 200))
    ]
    one, other = (hgc_fl.simulate(fleet, scheme="uncoded", rounds=6) for fleet in (traced, changed))
    assert times_ms(one) == pytest.approx([100, 100, 700, 700, 200, 200], abs=6)
    assert one.rounds == other.rounds


def test_a_trace_by_seconds_acts_on_the_work_that_begins_then():
    fleet = sites(trace={"seconds": [0.25, 1], "transfer-ms": [200, 0]})
    run = hgc_fl.simulate(fleet, scheme="uncoded", rounds=7)
    assert times_ms(run) == pytest.approx([100, 100, 100, 500, 500, 100, 100], abs=6)


def test_a_long_model_streams_through_a_gateway_at_the_slower_rate():
    x = np.random.default_rng(0).normal(size=(40, 12_499))
    fleet = sites(1, 1, trace={"round": [1, 3], "mbit": [80, 8]}, **{"site-mbit": 16})
    run = hgc_fl.simulate(fleet, dataset=(x, np.arange(40) % 10), scheme="uncoded", rounds=4)
    # The model and the sum have 4 Mbit each. A last chunk of 0.5 Mbit crosses the other link after.
    assert times_ms(run) == pytest.approx([606, 606, 1133, 1133], rel=0.01)
    assert [line["bytes"] for line in run.rounds] == pytest.approx([1e6] * 4, rel=0.01)


def test_the_model_is_exact_through_kills_and_stalls():
    fleet, calm = sites(3, 3), hgc_fl.simulate(sites(3, 3), scheme="uncoded", rounds=80)
    faults = [(3, "g1/w-1", "kill"), (6, "g2", "kill"), (12, "g2", "restart")]
    faults += [(20, "g3/w-2", "freeze"), (70, "g3/w-2", "thaw")]
    fleet["event"] = [dict(zip(("round", "device", "action"), f, strict=True)) for f in faults]
    run = hgc_fl.simulate(fleet, rounds=80)
    log = (run.path / "server.log").read_text()
    assert all(f"left: {device}:" in log for device in ("g1/w-1", "g2", "g3/w-2"))
    assert all(f"joined: {device}:" in log for device in ("g2", "g3/w-2"))
    assert run.summary["handed_on"] and run.summary["exact"]
    assert [line["round"] for line in run.rounds if line["accuracy"]] == list(range(10, 81, 10))
    np.testing.assert_allclose(run.model["weight"], calm.model["weight"], atol=1e-5)


def test_a_quorum_waits_less_for_a_slow_site():
    fleet = sites(3, trace={"round": [4], "transfer-ms": [1000]})
    waiting, quick = (hgc_fl.simulate(fleet, scheme="uncoded", quorum=q) for q in (1, 0.6))
    assert quick.summary["seconds"] < 0.6 * waiting.summary["seconds"]
    assert {d for line in quick.rounds for d in line.get("stale", ())} == {"g1/w-1", "g1/w-2"}
    assert not quick.summary["exact"] and quick.summary["accuracy"] > 0.9


@pytest.mark.parametrize("trace", [None, {"round": [1], "transfer-ms": [1]}])
def test_greedy_records_whom_it_left_out(trace):
    fleet = sites(1, trace=trace)
    fleet["gateway"][0]["worker"] = [{"name": f"w{ms}", "shard-ms": ms} for ms in (10, 900, 20)]
    keys = {"gateway_stragglers": 0, "worker_stragglers": 1, "rounds": 3}
    run = hgc_fl.simulate(fleet, scheme="greedy", **keys)
    assert [(line["partial"], line["missing"]) for line in run.rounds] == [(True, ["g1/w900"])] * 3
    assert hgc_fl.simulate(fleet, scheme="hgc", **keys).summary["partial_rounds"] == 0


def test_the_command_gives_only_figures_that_follow_the_events(cli, write, tmp_path):
    slow = event_text(2, "*/*", "change", shard_ms=1000)
    path = write(fleet_text(2, 3, "[training]\nrounds = 5", "shard-ms = 10") + slow)
    status, printed, said = cli("simulate", path, "--train", "--json", "--out", tmp_path / "all")
    document = json.loads(printed)
    assert not status and "leave out" not in said and document["limit_ms"] is None
    assert document["schemes"]["uncoded"]["mean_round_ms"] == pytest.approx(806, abs=3)
    assert "cannot follow events" in document["skipped"]["standard-gc"]
    for scheme, figures in document["schemes"].items():
        recorded = hgc_fl.read_run(tmp_path / "all" / scheme).summary
        assert recorded["seconds"] == pytest.approx(figures["seconds"], abs=1e-3)
    assert "lower bound" not in cli("simulate", path, "--train", "--scheme", "hgc")[1]
    assert cli("simulate", path, "--train", "--scheme", "standard-gc")[0] == 2


def test_a_fleet_that_dies_ends_the_simulation(cli, write):
    path = write(fleet_text(1, 2, "", "shard-ms = 10") + event_text(3, "*/*", "kill"))
    status, _, said = cli("simulate", path, "--train", "--scheme", "auto")
    assert status == 1 and "missing: g1/w-1, g1/w-2" in said


def test_a_simulation_repeats_in_any_process(write, monkeypatch):
    write("seconds,shard-ms\n0.3,400\n2,20\n", "t.csv")
    text = fleet_text(3, 3, "", "shard-ms = 20, jitter-ms = 9", "transfer-ms = 5")
    path = write(text.replace("shard-ms", 'trace = "t.csv", shard-ms', 1))
    printed = set()
    for seed in "12":
        monkeypatch.setenv("PYTHONHASHSEED", seed)
        flags = "--train", "--scheme", "auto", "--rounds", "60", "--json"
        printed.add(subprocess.check_output([*HGC_FL, "simulate", path, *flags]))
    assert len(printed) == 1


def test_an_emulation_follows_the_traces_and_trains_the_same_model(run, write):
    """Emulated delays are lower bounds, so this holds on a busy machine too."""
    write("round,shard-ms\n3,400\n4,0\n", "w.csv"), write("round,mbit\n5,0.1\n6,100\n", "g.csv")
    write("seconds,transfer-ms\n0.8,150\n", "s.csv")
    text = fleet_text(2, 1, "[training]\nrounds = 6", 'trace = "w.csv"', 'trace = "g.csv"')
    path = write(text.replace("g.csv", "s.csv", 1))
    run.complete("emulate", path, "--scheme", "uncoded", "--rounds", 4)
    run.complete("emulate", path, "--scheme", "uncoded", "--resume")
    simulated = hgc_fl.simulate(path, scheme="uncoded")
    seconds = [line["seconds"] for line in run.rounds]
    assert seconds[2] > 0.4 and seconds[4] > 0.4 and seconds[5] > 0.3
    np.testing.assert_allclose(run.model["weight"], simulated.model["weight"], atol=1e-6)
    assert run.summary["bytes"] == pytest.approx(simulated.summary["bytes"], rel=0.2)
    assert "trace" not in (run.out / "profile.toml").read_text() and "trace" not in run.output


def test_a_quorum_sends_no_more_than_the_sum_where_replies_stream(tmp_path):
    x = np.random.default_rng(0).normal(size=(40, 12_499))
    fleet = sites(1, 3, **{"site-mbit": 40})
    keys = {"dataset": (x, np.arange(40) % 10), "scheme": "uncoded", "quorum": 0.5, "rounds": 5}
    with hgc_fl.MqttGrid.emulated(fleet, out=tmp_path) as grid:
        hgc_fl.CodedDescent(**keys).start(grid)
    per_round = [line["bytes"] for line in hgc_fl.read_run(tmp_path).rounds[1:]]
    assert np.median(per_round) == pytest.approx(1e6, rel=0.3)


OUTAGE = {"seconds": [0.05, 1], "mbit": [0.001, 100]}


def test_a_transfer_goes_on_when_an_outage_ends():
    run = hgc_fl.simulate(sites(1, 1, trace=OUTAGE), scheme="uncoded", rounds=2)
    assert times_ms(run) == pytest.approx([1000, 100], abs=60)


def test_an_emulated_transfer_goes_on_when_an_outage_ends(tmp_path):
    """At the outage's rate, the first sum would take minutes."""
    fleet = sites(1, 1, trace={"seconds": [0.05, 1], "mbit": [1e-5, 100]})
    with hgc_fl.MqttGrid.emulated(fleet, out=tmp_path) as grid:
        hgc_fl.CodedDescent(scheme="uncoded", rounds=2).start(grid, timeout=60)
    assert hgc_fl.read_run(tmp_path).summary["seconds"] > 1


def test_greedy_goes_on_without_a_dead_worker_whatever_the_quorum():
    fleet = sites(1, 3) | {"event": {"round": 2, "device": "g1/w-1", "action": "kill"}}
    keys = {"gateway_stragglers": 0, "worker_stragglers": 1, "rounds": 4}
    run = hgc_fl.simulate(fleet, scheme="greedy", quorum=0.5, **keys)
    assert run.rounds[1]["missing"] == ["g1/w-1"] and max(times_ms(run)) < 400
    assert "the quorum is not used" in (run.path / "server.log").read_text()
