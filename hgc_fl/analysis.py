"""The paper's analysis, as functions.

Timings are given as a tuple of `GatewayProfile`; `read_profile` takes them from a fleet file.
"""

from collections.abc import Mapping, Sequence
from fractions import Fraction
from math import log, prod
from os import PathLike
from typing import Any

from hgc_fl.coding import HierarchicalCode
from hgc_fl.planning.model.delays import sample_delays
from hgc_fl.planning.model.plan import Plan, Selection
from hgc_fl.planning.model.profile import GatewayProfile, Profile, WorkerProfile
from hgc_fl.planning.model.rounds import round_ms
from hgc_fl.planning.planners.comparison import flat_stragglers
from hgc_fl.planning.planners.jncss import gap_bound_ms, jncss

__all__ = [
    "GatewayProfile",
    "Selection",
    "WorkerProfile",
    "communication_dominated_ms",
    "computation_dominated_ms",
    "gap_bound_ms",
    "jncss",
    "least_load",
    "multilayer_least_load",
    "read_profile",
    "simulated_ms",
    "single_layer_load",
]


def read_profile(fleet_file: str | PathLike[str] | Mapping[str, Any]) -> Profile:
    """Return the timings of a fleet file, or of a dict of its tables."""
    from hgc_fl.fleet.python_values import fleet_from

    return fleet_from(fleet_file, {}).profile()


def least_load(workers: Sequence[int], gateway_stragglers: int, worker_stragglers: int) -> Fraction:
    """Theorem 1: the least D / K with which a hierarchical code survives that many stragglers."""
    _check_tolerance(workers, gateway_stragglers, worker_stragglers)
    return Fraction((gateway_stragglers + 1) * (worker_stragglers + 1), sum(workers))


def single_layer_load(
    workers: Sequence[int], gateway_stragglers: int, worker_stragglers: int
) -> Fraction:
    """Corollary 1: the D / K of one code over all workers. It is at least `least_load`."""
    _check_tolerance(workers, gateway_stragglers, worker_stragglers)
    stragglers = flat_stragglers(list(workers), gateway_stragglers, worker_stragglers)
    return Fraction(stragglers + 1, sum(workers))


def multilayer_least_load(fan_outs: Sequence[int], stragglers: Sequence[int]) -> Fraction:
    """Corollary 2: the least D / K in a tree with `fan_outs[l]` children a node in layer l."""
    if not all(0 <= s < n for s, n in zip(stragglers, fan_outs, strict=True)):
        raise ValueError("each layer needs fewer stragglers than its fan-out")
    return Fraction(prod(s + 1 for s in stragglers), prod(fan_outs))


def computation_dominated_ms(
    profile: Profile, shards: int, gateway_stragglers: int, worker_stragglers: int
) -> float:
    """Case 1: the paper's approximate mean round for a homogeneous fleet with lossless links."""
    n, m, _, worker = _homogeneous(profile)
    waited = (n - gateway_stragglers) * (m - worker_stragglers)
    fixed = _fixed_ms(profile, shards, gateway_stragglers, worker_stragglers)
    return fixed + 2 * profile[0].transfer_ms + worker.jitter_ms * log(waited)


def communication_dominated_ms(
    profile: Profile, shards: int, gateway_stragglers: int, worker_stragglers: int
) -> float:
    """Case 2: the paper's approximate mean round for a homogeneous fleet if only uplinks vary."""
    n, _, gateway, _ = _homogeneous(profile)
    if gateway.failure_rate == 0:
        raise ValueError("case 2 needs gateways with a failure rate above 0")
    fixed = _fixed_ms(profile, shards, gateway_stragglers, worker_stragglers)
    retries = -2 * log(n - gateway_stragglers) / log(gateway.failure_rate)
    return fixed + gateway.transfer_ms * (1 + retries)


def simulated_ms(
    profile: Profile, shards: int, gateway_stragglers: int, worker_stragglers: int
) -> float:
    """Return the model's mean round for the paper's code, to set beside the two approximations."""
    sizes = [len(gateway.workers) for gateway in profile]
    code = HierarchicalCode.balanced(sizes, shards, gateway_stragglers, worker_stragglers)
    return float(round_ms(Plan("hgc", "roots", profile, code), sample_delays(profile)).mean())


def _fixed_ms(profile: Profile, shards: int, s_e: int, s_w: int) -> float:
    """Return the part of a round that both cases share: a worker's shards and two transfers."""
    n, m, _, worker = _homogeneous(profile)
    load = shards * least_load([m] * n, s_e, s_w)
    return worker.shard_ms * float(load) + 2 * worker.transfer_ms


def _homogeneous(profile: Profile) -> tuple[int, int, GatewayProfile, WorkerProfile]:
    """Return the numbers of gateways and of workers a site, and the timings of one of each.

    Raise `ValueError` if the fleet is not homogeneous.
    """
    sites = {(g.transfer_ms, g.failure_rate, len(g.workers)) for g in profile}
    workers = {
        (w.shard_ms, w.jitter_ms, w.transfer_ms, w.failure_rate) for g in profile for w in g.workers
    }
    if len(sites) != 1 or len(workers) != 1:
        raise ValueError(
            "this approximation needs a homogeneous fleet: all gateways with the same timings "
            "and number of workers, and all workers with the same timings"
        )
    return len(profile), len(profile[0].workers), profile[0], profile[0].workers[0]


def _check_tolerance(
    workers: Sequence[int], gateway_stragglers: int, worker_stragglers: int
) -> None:
    if not (0 <= gateway_stragglers < len(workers) and 0 <= worker_stragglers < min(workers)):
        raise ValueError("each layer needs fewer stragglers than it has nodes")
