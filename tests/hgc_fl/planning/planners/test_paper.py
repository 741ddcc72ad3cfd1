"""The paper's schemes and analysis, against figures and solutions that were found separately."""

import json
from fractions import Fraction
from itertools import combinations, product

import numpy as np
import pytest

from hgc_fl import analysis
from hgc_fl.analysis import GatewayProfile, WorkerProfile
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


def slowest_ms(profile, load, nodes):
    """The objective of P1: the expected time of the slowest selected worker."""
    return max(
        w.shard_ms * load
        + w.jitter_ms
        + 2 * w.transfer_ms / (1 - w.failure_rate)
        + 2 * g.transfer_ms / (1 - g.failure_rate)
        for g in profile
        for w in g.workers
        if w.name in nodes.get(g.name, ())
    )


def brute_force(profile, shards):
    sizes = [len(gateway.workers) for gateway in profile]
    for s_e, s_w in product(range(len(profile)), range(min(sizes))):
        load = shards * (s_e + 1) * (s_w + 1) / sum(sizes)
        for sites in combinations(profile, len(profile) - s_e):
            teams = (combinations([w.name for w in g.workers], len(g.workers) - s_w) for g in sites)
            for team in product(*teams):
                yield slowest_ms(
                    profile, load, {g.name: t for g, t in zip(sites, team, strict=True)}
                )


@pytest.mark.parametrize("seed", range(60))
def test_algorithm_2_solves_p1(seed):
    rng = np.random.default_rng(seed)

    def time():  # With so few values, ties are common.
        return float(rng.choice([1, 10, 100])) if seed % 3 else rng.uniform(1, 100)

    profile = tuple(
        GatewayProfile(
            f"g{i}",
            time(),
            rng.choice([0, 0.5]),
            tuple(
                WorkerProfile(f"w{j}", time(), 1, time(), 0.5) for j in range(rng.integers(1, 5))
            ),
        )
        for i in range(rng.integers(1, 4))
    )
    found = analysis.jncss(profile, 6)
    assert found.estimate_ms == pytest.approx(min(brute_force(profile, 6)))
    assert found.estimate_ms == pytest.approx(slowest_ms(profile, found.load, found.nodes))
    assert len(found.nodes) == len(profile) - found.gateway_stragglers
    for gateway in (g for g in profile if g.name in found.nodes):
        assert len(found.nodes[gateway.name]) == len(gateway.workers) - found.worker_stragglers


def test_the_bounds_on_the_load():
    assert analysis.least_load([10] * 4, 1, 2) == Fraction(6, 40)
    assert analysis.single_layer_load([10] * 4, 1, 2) == Fraction(17, 40)
    assert analysis.multilayer_least_load([4, 10], [1, 2]) == Fraction(6, 40)
    assert analysis.multilayer_least_load([2, 3, 4], [1, 1, 0]) == Fraction(4, 24)
    for workers, s_e, s_w in product(([3, 5, 4], [4, 4, 4]), range(3), range(3)):
        assert analysis.single_layer_load(workers, s_e, s_w) >= analysis.least_load(
            workers, s_e, s_w
        )


def alike(jitter_ms, failure_rate):
    workers = tuple(WorkerProfile(f"w{j}", 10, jitter_ms, 5, 0) for j in range(5))
    return tuple(GatewayProfile(f"g{i}", 20, failure_rate, workers) for i in range(4))


def test_the_homogeneous_cases_approximate_the_model():
    computing, sending = alike(30, 0), alike(0, 0.3)
    fixed = 10 + 2 * 5 + 2 * 20
    assert analysis.computation_dominated_ms(computing, 20, 0, 0) == pytest.approx(
        fixed + 30 * np.log(20)
    )
    harmonic = sum(1 / k for k in range(1, 21))
    assert analysis.simulated_ms(computing, 20, 0, 0) == pytest.approx(fixed + 30 * harmonic, 0.01)
    assert analysis.communication_dominated_ms(sending, 20, 0, 0) == pytest.approx(
        analysis.simulated_ms(sending, 20, 0, 0), rel=0.2
    )


def test_simulated_training_is_exact_unless_it_is_greedy(cli, write):
    from hgc_fl.fleet.reading import starter_text

    output = cli("simulate", write(starter_text()), "--train", "--rounds", 20, "--json")[1]
    schemes = json.loads(output)["schemes"]
    greedy, uncoded = schemes.pop("greedy"), schemes["uncoded"]
    assert [s["loss"] for s in schemes.values()] == pytest.approx([uncoded["loss"]] * 7, rel=1e-4)
    assert greedy["loss"] != pytest.approx(uncoded["loss"], rel=1e-3)
    assert uncoded["accuracy"] > 0.85
    assert schemes["auto"]["seconds"] < uncoded["seconds"] / 3
