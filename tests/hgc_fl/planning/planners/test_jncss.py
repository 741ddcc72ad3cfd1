"""Algorithm 2, against a search of every choice."""

from itertools import combinations, product

import numpy as np
import pytest

from hgc_fl import analysis
from hgc_fl.planning.model.profile import GatewayProfile, WorkerProfile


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
