"""Plans in which every shard is computed once. They alone know single shards' sizes and reach.

The most confined and then the largest shards go first, each to the worker that would finish it
soonest. Where a site's link has a rate, plans that leave some of its workers idle are tried too.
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
from hgc_fl.planning.model.delays import Delays, Rates
from hgc_fl.planning.model.profile import Profile, ShardFacts, within

_CAUTIONS = (0.0, 1.0)
"""A worker is taken to start at its mean overhead plus this many standard deviations."""


def candidates(
    profile: Profile, shards: Sequence[int], delays: Delays, facts: ShardFacts, room: float = 1.0
) -> Iterator[HierarchicalCode]:
    """Yield distinct plain codes that take at most the share `room` of any `max-shards`."""
    seen = set()
    for limit, caution in product(busy_worker_limits(profile), _CAUTIONS):
        owners = _schedule(profile, shards, delays, facts, room, limit, caution)
        if owners and (key := tuple(owners[shard] for shard in shards)) not in seen:
            seen.add(key)
            yield code_of(profile, _kept_in_place(owners, profile, facts))


def busy_worker_limits(profile: Profile) -> list[int]:
    """Return the numbers of busy workers a site that are worth trying."""
    largest = max(len(gateway.workers) for gateway in profile)
    if not any(Rates.of(gateway).site_down for gateway in profile):
        return [largest]
    return sorted({round(limit) for limit in np.geomspace(1, largest, 8)})


def starts_ms(
    profile: Profile, delays: Delays, load: float, limit: int, caution: float = 0.0
) -> list[float]:
    """Return what each worker needs besides computing. Only `limit` in a site get a fair start."""
    starts, share = [], load / sum(min(len(g.workers), limit) for g in profile)
    for gateway in profile:
        site, rates = delays[gateway.name], Rates.of(gateway)
        overhead = site.overhead + (site.download + site.upload)[:, None]
        start = overhead.mean(axis=0) + caution * overhead.std(axis=0)
        turns = np.argsort(np.argsort(start + share * site.shard_ms, kind="stable")) + 1
        start += np.maximum(rates.uplink_down, turns * rates.site_down) + rates.uplink_up
        starts += np.where(turns > limit, start + 1e12, start).tolist()
    return starts


def code_of(profile: Profile, owners: dict[int, str]) -> HierarchicalCode:
    """Return the code in which each shard is computed by its owner alone."""
    held = defaultdict(list)
    for shard, worker in sorted(owners.items()):
        held[worker].append(shard)
    sites = [plain_layer([held[device_name(g.name, w.name)] for w in g.workers]) for g in profile]
    return HierarchicalCode(plain_layer([site.shards for site in sites]), tuple(sites))


def plain_layer(rows: Sequence[Sequence[int]]) -> Layer:
    """Return the layer in which node j alone has the shards `rows[j]`."""
    shards = sorted(shard for row in rows for shard in row)
    matrix = np.zeros((len(rows), len(shards)))
    for node, row in enumerate(rows):
        matrix[node, np.searchsorted(shards, row)] = 1
    busy = tuple(node for node, row in enumerate(rows) if row)
    groups = (Group(busy, tuple(len(rows[node]) for node in busy), 1),) if busy else ()
    return Layer(tuple(shards), matrix, groups, 0)


def _schedule(
    profile: Profile,
    shards: Sequence[int],
    delays: Delays,
    facts: ShardFacts,
    room: float,
    limit: int,
    caution: float,
) -> dict[int, str] | None:
    """Return each shard's worker, with at most `limit` busy ones in a site, or None if none fit."""
    starts = starts_ms(profile, delays, len(shards), limit, caution)
    workers = {device_name(g.name, w.name): w for g in profile for w in g.workers}
    names, slopes = list(workers), [max(w.shard_ms, 1e-6) for w in workers.values()]
    caps = [np.inf if w.max_shards is None else room * w.max_shards for w in workers.values()]
    left, nodes = np.ceil(caps), {name: n for n, name in enumerate(names)}
    dealer = ListScheduler(np.where(left > 0, starts, np.inf).tolist(), slopes)
    allowed = {
        scope: np.flatnonzero([within(scope, name) for name in names])
        for scope in {facts.scope(shard) for shard in shards}
    }
    owners = {}
    for shard in sorted(
        shards, key=lambda k: (not is_worker(facts.scope(k)), not facts.scope(k), -facts.cost(k))
    ):
        among, warm = allowed[facts.scope(shard)], facts.computed_by.get(shard, "")
        if not len(among):
            return None
        stays = facts.costs and facts.allows(shard, warm)
        node = dealer.give(facts.cost(shard), among, nodes.get(warm) if stays else None)
        if dealer.free[node] == np.inf:
            return None
        owners[shard], left[node] = names[node], left[node] - 1
        if not left[node]:
            dealer.free[node] = np.inf
    return owners


def _kept_in_place(owners: dict[int, str], profile: Profile, facts: ShardFacts) -> dict[int, str]:
    """Swap shards that are alike, so that workers keep what they compute, or at least hold."""
    names = (
        device_name(gateway.name, worker.name) for gateway in profile for worker in gateway.workers
    )
    order = {name: number for number, name in enumerate(names)}
    kinds: dict[tuple[str, float], list[int]] = defaultdict(list)
    for shard in sorted(owners):
        kinds[facts.scope(shard), facts.cost(shard)].append(shard)
    placed: dict[int, str] = {}
    for shards in kinds.values():
        places = sorted((owners[shard] for shard in shards), key=order.__getitem__)
        warm = defaultdict(list)
        for shard in shards:
            warm[facts.computed_by.get(shard, "")].append(shard)
        left = set(shards)
        for wishes in (warm, facts.cached):
            places = [w for w in places if not _grant(w, wishes.get(w, ()), left, placed)]
        placed.update(zip(sorted(left), places, strict=True))
    return placed


def _grant(worker: str, wishes: Iterable[int], left: set[int], placed: dict[int, str]) -> bool:
    """Give `worker` the first shard of its `wishes` that is left, and say whether there was one."""
    for shard in wishes:
        if shard in left:
            left.remove(shard)
            placed[shard] = worker
            return True
    return False
