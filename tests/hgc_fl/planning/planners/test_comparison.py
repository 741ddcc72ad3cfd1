"""The paper's schemes side by side, against figures that were found separately."""

import json

import pytest

from tests.harness.runs import ROOT

SCHEMES = ("uncoded", "greedy", "cgc-w", "cgc-e", "standard-gc", "hgc", "jncss")
# Mean rounds in ms from another implementation; the limit; `auto`'s target; Algorithm 2's result.
FLEETS = {
    "paper-mnist": ((1915, 625, 1652, 1076, 1215, 792, 528), 304, 400, (1, 5, 463.3)),
    "paper-mnist-200": ((2063, 755, 2166, 1408, 2215, 1920, 1008), 428, 625, (1, 5, 943.3)),
    "paper-cifar10": ((2284, 955, 2908, 1896, 3065, 3421, 1691), 540, 870, (1, 3, 1432.2)),
}


@pytest.mark.parametrize("name", FLEETS)
def test_simulate_gives_the_expected_times(cli, name):
    means, limit, target, _ = FLEETS[name]
    document = json.loads(cli("simulate", ROOT / "examples" / f"{name}.toml", "--json")[1])
    schemes = document["schemes"]
    assert [schemes[s]["mean_round_ms"] for s in SCHEMES] == pytest.approx(means, rel=0.02)
    assert document["limit_ms"] == pytest.approx(limit, rel=0.02)
    assert limit < schemes["auto"]["mean_round_ms"] <= target
    assert [schemes[s]["server_messages"] for s in SCHEMES] == [4, 3, 4, 3, 24, 3, 3]
    assert [s for s in schemes if not schemes[s]["exact"]] == ["greedy"]


@pytest.mark.parametrize("name", FLEETS)
def test_plan_shows_algorithm_2s_choice_and_theorem_3s_bound(cli, name):
    path = ROOT / "examples" / f"{name}.toml"
    plan = json.loads(cli("plan", path, "--scheme", "jncss", "--json")[1])
    found = plan["gateway_stragglers"], plan["gateways"][0]["worker_stragglers"]
    assert (*found, plan["estimate_ms"]) == FLEETS[name][3]
    assert abs(plan["mean_round_ms"] - plan["estimate_ms"]) < plan["gap_bound_ms"]
    assert "Theorem 3" in cli("plan", path, "--scheme", "jncss")[1]


def test_greedy_is_labelled_inexact(cli):
    path = ROOT / "examples" / "paper-mnist.toml"
    assert "greedy (inexact)" in cli("plan", path, "--scheme", "greedy")[1]
    assert "greedy (inexact)" in cli("simulate", path)[1]


def test_simulated_training_is_exact_unless_it_is_greedy(cli, write):
    from hgc_fl.fleet.reading import starter_text

    output = cli("simulate", write(starter_text()), "--train", "--rounds", 20, "--json")[1]
    schemes = json.loads(output)["schemes"]
    greedy, uncoded = schemes.pop("greedy"), schemes["uncoded"]
    assert [s["loss"] for s in schemes.values()] == pytest.approx([uncoded["loss"]] * 7, rel=1e-4)
    assert greedy["loss"] != pytest.approx(uncoded["loss"], rel=1e-3)
    assert uncoded["accuracy"] > 0.85
    assert schemes["auto"]["seconds"] < uncoded["seconds"] / 3
