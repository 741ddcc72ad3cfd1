"""Joint node and coding scheme selection: the paper's Algorithm 2 and Theorem 3."""

from collections.abc import Iterator
from math import sqrt

import numpy as np

from hgc_fl.planning.model.delays import Rates, Times, all_but, sample_delays
from hgc_fl.planning.model.plan import Selection
from hgc_fl.planning.model.profile import Profile, mean_transfer_ms


def jncss(
    profile: Profile, shards: int, min_gateway_stragglers: int = 0, min_worker_stragglers: int = 0
) -> Selection:
    """Return how many stragglers to tolerate, and which nodes to wait for, for the shortest round.

    This is the paper's Algorithm 2, which solves its problem P1. `profile` has the devices'
    timings, and `shards` is the number of shards. The choice tolerates at least
    `min_gateway_stragglers` late gateways, and `min_worker_stragglers` late workers in each site;
    `ValueError` is raised if that leaves none to wait for. Of equally fast choices, the one with
    the least load wins.
    """
    for selection in ranked(profile, shards, min_gateway_stragglers, min_worker_stragglers):
        return selection
    raise ValueError(
        "the minimum tolerance leaves no gateway or no worker to wait for; "
        "lower min_gateway_stragglers or min_worker_stragglers"
    )


def ranked(profile: Profile, shards: int, min_gateway: int, min_worker: int) -> Iterator[Selection]:
    """Yield every choice of how many stragglers to tolerate, the shortest expected round first.

    Each tolerates at least `min_gateway` late gateways, and `min_worker` late workers in each site,
    and names the nodes that are expected in time. `shards` is the number of shards.
    """
    sizes = [len(gateway.workers) for gateway in profile]
    uplink = np.array([mean_transfer_ms(gateway) for gateway in profile])
    slope = np.zeros((len(profile), max(sizes)))
    offset = np.full_like(slope, -np.inf)
    for i, gateway in enumerate(profile):
        rates = Rates.of(gateway)
        uplink[i] += (rates.uplink_down + rates.uplink_up) / 2
        turn_ms = rates.site_down * (sizes[i] - 1)
        for j, worker in enumerate(gateway.workers):
            slope[i, j] = worker.shard_ms
            offset[i, j] = worker.jitter_ms + 2 * mean_transfer_ms(worker) + uplink[i] + turn_ms

    def expected_ms(s_e: int, s_w: int) -> tuple[float, Times, Times]:
        """Return a worker's load, and the expected times of the workers and of the gateways.

        The gradient code tolerates `s_e` late gateways, and `s_w` late workers in each site.
        """
        load = shards * (s_e + 1) * (s_w + 1) / sum(sizes)
        workers = slope * load + offset
        return load, workers, uplink + all_but(workers, s_w)

    scored = []
    for s_e in range(min_gateway, len(profile)):
        for s_w in range(min_worker, min(sizes)):
            load, _, gateways = expected_ms(s_e, s_w)
            scored.append((round(float(all_but(gateways, s_e)), 9), load, s_e, s_w))
    for estimate, load, s_e, s_w in sorted(scored):
        _, workers, gateways = expected_ms(s_e, s_w)
        nodes = {
            profile[i].name: tuple(
                profile[i].workers[j].name for j in _fastest(workers[i, : sizes[i]], s_w)
            )
            for i in _fastest(gateways, s_e)
        }
        yield Selection(s_e, s_w, load, estimate, nodes)


def gap_bound_ms(profile: Profile, selection: Selection) -> float:
    """Return how far the true mean round may be from `selection.estimate_ms`, by Theorem 3.

    `selection` is what `jncss` chose for the devices' timings in `profile`. The moments of the
    gateways' times have no closed form, so all moments are sampled.
    """
    gateways, worst = [], 0.0
    for site in sample_delays(profile).values():
        workers = site.workers_ms(selection.load) + site.download[:, None]
        worst = max(worst, _order_statistic_gap(workers, selection.worker_stragglers))
        gateways.append(all_but(workers, selection.worker_stragglers) + site.upload)
    return _order_statistic_gap(np.column_stack(gateways), selection.gateway_stragglers) + worst


def _order_statistic_gap(times: Times, stragglers: int) -> float:
    """Return Lemma 1's bound on the error of predicting a wait from the nodes' mean times.

    The wait is for all but the `stragglers` slowest nodes, and `times` is sampled rounds x nodes.
    The bound is f(n, r) * Delta, where Delta squared is the mean of sum((X_i - mean X) ** 2).
    """
    n = times.shape[1]
    r = n - stragglers
    factor = sqrt((r - 1) / (n * (n - r + 1))) + sqrt((n - r) / (n * r))
    return factor * sqrt(n * times.var(axis=1).mean())


def _fastest(times: Times, stragglers: int) -> list[int]:
    """Return the indices of all but the `stragglers` slowest nodes, in ascending order."""
    return sorted(np.argsort(times, kind="stable")[: len(times) - stragglers].tolist())
