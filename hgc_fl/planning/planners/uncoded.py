"""Makes uncoded plans, in which every shard is computed once, by list scheduling.

The most confined and then the largest shards go first, each to the worker that would finish it
soonest. Where a site's link has a rate, plans that leave some of its workers idle are tried too.
This is the only planner that looks at the cost and the reach of single shards.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import product

import numpy as np

from device_agents.protocol.names import device_name, is_worker
from device_agents.scheduling.list_scheduler import ListScheduler
from hgc_fl.coding import HierarchicalCode
from hgc_fl.coding.allocation import Group
from hgc_fl.coding.layer import Layer
from hgc_fl.planning import tuning
from hgc_fl.planning.model.delays import MIN_SHARD_MS, Delays, Rates
from hgc_fl.planning.model.profile import Profile, ShardFacts, is_in_scope

_LAST_RESORT_MS = 1e12
"""Added to a worker's start, so that it gets only the shards that no other may take."""


def candidates(
    profile: Profile, shards: Sequence[int], delays: Delays, facts: ShardFacts, room: float = 1.0
) -> Iterator[HierarchicalCode]:
    """Yield a few distinct ways to give each of `shards` to one worker, for the caller to time.

    Each is a gradient code without redundancy, balanced on the sampled `delays`. `facts` has the
    shards' costs, and where they may be and are. At most the fraction `room` of a worker's
    `max-shards` is filled.
    """
    seen = set()
    for limit, jitter_weight in product(busy_worker_limits(profile), tuning.JITTER_WEIGHTS):
        owners = _assign_shards(profile, shards, delays, facts, room, limit, jitter_weight)
        if owners and (key := tuple(owners[shard] for shard in shards)) not in seen:
            seen.add(key)
            yield code_of(profile, _minimise_moves(owners, profile, facts))


def busy_worker_limits(profile: Profile) -> list[int]:
    """Return the limits on the number of busy workers in a site that are worth trying.

    Fewer workers can be faster only where they share a link of limited bandwidth. Otherwise the
    only limit is the size of the largest site.
    """
    largest = max(len(gateway.workers) for gateway in profile)
    if not any(Rates.of(gateway).site_down for gateway in profile):
        return [largest]
    return sorted({round(limit) for limit in np.geomspace(1, largest, tuning.BUSY_WORKER_LIMITS)})


def overheads_ms(
    profile: Profile, delays: Delays, load: float, limit: int, jitter_weight: float = 0.0
) -> list[float]:
    """Return each worker's time in a round besides computing: its transfers, queueing and jitter.

    The order is that of `profile`. `load` is the whole round's work, in typical shards. Only the
    `limit` quickest workers of a site get their real time, and the others a huge one, which keeps
    them idle. `jitter_weight` standard deviations are added to each mean of the sampled `delays`.
    """
    starts, share = [], load / sum(min(len(g.workers), limit) for g in profile)
    for gateway in profile:
        site, rates = delays[gateway.name], Rates.of(gateway)
        overhead = site.overhead + (site.download + site.upload)[:, None]
        start = overhead.mean(axis=0) + jitter_weight * overhead.std(axis=0)
        turns = np.argsort(np.argsort(start + share * site.shard_ms, kind="stable")) + 1
        start += np.maximum(rates.uplink_down, turns * rates.site_down) + rates.uplink_up
        starts += np.where(turns > limit, start + _LAST_RESORT_MS, start).tolist()
    return starts


def code_of(profile: Profile, owners: dict[int, str]) -> HierarchicalCode:
    """Return the gradient code in which each shard is computed only by its worker in `owners`."""
    held = defaultdict(list)
    for shard, worker in sorted(owners.items()):
        held[worker].append(shard)
    sites = [plain_layer([held[device_name(g.name, w.name)] for w in g.workers]) for g in profile]
    return HierarchicalCode(plain_layer([site.shards for site in sites]), tuple(sites))


def plain_layer(rows: Sequence[Sequence[int]]) -> Layer:
    """Return one parent's gradient code in which child j alone computes the shards `rows[j]`."""
    shards = sorted(shard for row in rows for shard in row)
    matrix = np.zeros((len(rows), len(shards)))
    for node, row in enumerate(rows):
        matrix[node, np.searchsorted(shards, row)] = 1
    busy = tuple(node for node, row in enumerate(rows) if row)
    groups = (Group(busy, tuple(len(rows[node]) for node in busy), 1),) if busy else ()
    return Layer(tuple(shards), matrix, groups, 0)


def _assign_shards(
    profile: Profile,
    shards: Sequence[int],
    delays: Delays,
    facts: ShardFacts,
    room: float,
    limit: int,
    jitter_weight: float,
) -> dict[int, str] | None:
    """Give each shard to the worker that would finish it first, and return each shard's worker.

    Return None if some shard fits nowhere. `facts` has the shards' costs, and where they may be and
    are. At most the fraction `room` of a worker's `max-shards` is filled, and a site's workers
    beyond its `limit` quickest are a last resort. A worker's overhead counts as its mean in
    `delays` plus `jitter_weight` standard deviations.
    """
    starts = overheads_ms(profile, delays, len(shards), limit, jitter_weight)
    workers = {device_name(g.name, w.name): w for g in profile for w in g.workers}
    names, shard_ms = list(workers), [max(w.shard_ms, MIN_SHARD_MS) for w in workers.values()]
    caps = [np.inf if w.max_shards is None else room * w.max_shards for w in workers.values()]
    left, nodes = np.ceil(caps), {name: n for n, name in enumerate(names)}
    scheduler = ListScheduler(np.where(left > 0, starts, np.inf).tolist(), shard_ms)
    allowed = {
        scope: np.flatnonzero([is_in_scope(scope, name) for name in names])
        for scope in {facts.scope(shard) for shard in shards}
    }
    owners = {}
    for shard in sorted(shards, key=lambda shard: _placing_order(shard, facts)):
        among, warm = allowed[facts.scope(shard)], facts.computed_by.get(shard, "")
        if not len(among):
            return None
        stays = facts.costs and facts.allows(shard, warm)
        node = scheduler.give(facts.cost(shard), among, nodes.get(warm) if stays else None)
        if scheduler.free[node] == np.inf:
            return None
        owners[shard], left[node] = names[node], left[node] - 1
        if not left[node]:
            scheduler.free[node] = np.inf
    return owners


def _placing_order(shard: int, facts: ShardFacts) -> tuple[bool, bool, float]:
    """Return a sort key: shards confined to a worker first, then to a site, then the largest."""
    scope = facts.scope(shard)
    return not is_worker(scope), not scope, -facts.cost(shard)


def _minimise_moves(owners: dict[int, str], profile: Profile, facts: ShardFacts) -> dict[int, str]:
    """Return `owners`, each shard's worker, with equal shards swapped so that few must move.

    Shards are equal if `facts` gives them the same cost and lets them go to the same devices. A
    worker first keeps the shards that it computes already, and then those that it has cached.
    """
    names = (
        device_name(gateway.name, worker.name) for gateway in profile for worker in gateway.workers
    )
    order = {name: number for number, name in enumerate(names)}
    interchangeable: dict[tuple[str, float], list[int]] = defaultdict(list)
    for shard in sorted(owners):
        interchangeable[facts.scope(shard), facts.cost(shard)].append(shard)
    placed: dict[int, str] = {}
    for shards in interchangeable.values():
        places = sorted((owners[shard] for shard in shards), key=order.__getitem__)
        warm = defaultdict(list)
        for shard in shards:
            warm[facts.computed_by.get(shard, "")].append(shard)
        left = set(shards)
        for preferred in (warm, facts.cached):
            places = [
                w for w in places if not _place_preferred(w, preferred.get(w, ()), left, placed)
            ]
        placed.update(zip(sorted(left), places, strict=True))
    return placed


def _place_preferred(
    worker: str, preferred: Iterable[int], left: set[int], placed: dict[int, str]
) -> bool:
    """Give `worker` the first of its `preferred` shards that is `left`; return whether any was.

    The shard is removed from `left`, the unplaced shards, and entered in `placed` with its worker.
    """
    for shard in preferred:
        if shard in left:
            left.remove(shard)
            placed[shard] = worker
            return True
    return False
