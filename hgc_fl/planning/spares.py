"""Lets every worker hold all the shards that it may, where that costs little.

A round is dealt among the holders of its shards, and the standby copies of a tolerance leave too
little choice for that. A partition without `data` is loaded by the app, so holding it is free.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from hgc_fl.planning.plan import Plan
from hgc_fl.planning.shards import ShardFacts

_SPARE_BYTES = 50_000_000
"""For each worker. A Pi copies this over Wi-Fi in about the time that it takes to import torch."""

_SPARE_SHARDS = 256
"""For each worker, so that the plan of a large fleet stays small."""


def with_spares(
    plan: Plan, facts: ShardFacts, sizes: Mapping[int, int], homes: Mapping[int, str]
) -> Plan:
    """`sizes` are in bytes. A shard in `homes` is held there, whatever that costs."""
    standby, everything = dict(plan.standby), plan.top.shards
    at_home: dict[str, set[int]] = {}
    for shard in homes.keys() & everything:
        at_home.setdefault(homes[shard], set()).add(shard)
    count, seat = sum(map(len, plan.workers)), 0
    for site, names in zip(plan.profile, plan.workers, strict=True):
        near, in_site = plan.holdings.get(site.name, frozenset()), set[int]()
        for worker, name in zip(site.workers, names, strict=True):
            start, seat = seat * len(everything) // count, seat + 1
            held = plan.holdings.get(name, frozenset()) | at_home.get(name, set())
            wishes = [k for k in everything[start:] + everything[:start] if k not in held]
            cached = facts.cached.get(name, frozenset())
            wishes.sort(key=lambda k: (k not in near, k not in cached))
            room = _SPARE_SHARDS if worker.max_shards is None else worker.max_shards - len(held)
            held |= _affordable(wishes, name, facts, sizes, min(room, _SPARE_SHARDS))
            standby[name] = tuple(sorted(held - plan.computing.get(name, frozenset())))
            in_site |= held
        standby[site.name] = tuple(sorted(in_site - plan.computing.get(site.name, frozenset())))
    return replace(plan, standby={device: own for device, own in standby.items() if own})


def _affordable(
    wishes: Sequence[int], worker: str, facts: ShardFacts, sizes: Mapping[int, int], room: int
) -> set[int]:
    found, left = set[int](), _SPARE_BYTES
    for shard in wishes:
        if len(found) >= room:
            break
        if sizes.get(shard, 0) <= left and facts.allows(shard, worker):
            found.add(shard)
            left -= sizes.get(shard, 0)
    return found
