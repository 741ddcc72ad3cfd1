"""Adds the standby copies that bring a plan up to its minimum tolerance.

A device's shards are spread over many stand-ins, in proportion to their speed, so that together
they finish its work in a part of a round. Each site that holds a shard gives it to enough workers
to survive its own losses, so the two tolerances hold at once. A shard's reach comes first: one that
may not leave its site or its device gets no copies beyond it.

Lets every worker hold all the shards that it may, where that costs little.

A round is dealt among the holders of its shards, and the standby copies of a tolerance leave too
little choice for that. A partition without `data` is loaded by the app, so holding it is free.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

from hgc_fl.coding.allocation import NoRoom
from hgc_fl.planning.model.plan import Plan
from hgc_fl.planning.model.profile import ShardFacts, mean_transfer_ms

_CACHED = 0.9
"""A device that has the shard already counts as this much quicker."""


@dataclass
class _Node:
    """A possible stand-in. A piece takes `start_ms`, and `shard_ms` for each shard."""

    name: str
    start_ms: float
    shard_ms: float
    room: float


def with_standby_replicas(
    plan: Plan, gateways: int, workers: Sequence[int], facts: ShardFacts
) -> Plan:
    """Return `plan` so that it survives that many gateways, and `workers[i]` in site i.

    Raise `NoRoom` if `max-shards` does not allow that.
    """
    try:
        standby = _copies(plan, gateways, workers, facts, tight=False)
    except NoRoom:
        standby = _copies(plan, gateways, workers, facts, tight=True)
    return replace(plan, uses_backups=True, standby=standby)


def _copies(
    plan: Plan, gateways: int, workers: Sequence[int], facts: ShardFacts, tight: bool
) -> dict[str, tuple[int, ...]]:
    crews = [_crew(plan, i) for i in range(len(plan.profile))]
    sites = [_site(plan, i, crew, workers[i]) for i, crew in enumerate(crews)]
    standby = _spread(plan.top.shards, sites, gateways + 1, plan, facts, tight)
    for site, crew, least, layer in zip(sites, crews, workers, plan.sites, strict=True):
        shards = (*layer.shards, *standby.get(site.name, ()))
        standby |= _spread(shards, crew, least + 1, plan, facts, tight)
    return {device: tuple(sorted(shards)) for device, shards in standby.items()}


def _crew(plan: Plan, site: int) -> list[_Node]:
    return [
        _Node(
            name,
            worker.jitter_ms + 2 * mean_transfer_ms(worker),
            max(worker.shard_ms, 1e-6),
            float("inf") if worker.max_shards is None else worker.max_shards - load,
        )
        for name, worker, load in zip(
            plan.workers[site], plan.profile[site].workers, plan.sites[site].loads, strict=True
        )
    ]


def _site(plan: Plan, site: int, crew: list[_Node], least: int) -> _Node:
    """A site's room is what its workers have left, once its own shards have their copies."""
    gateway, layer = plan.profile[site], plan.sites[site]
    owed = len(layer.shards) * max(least - layer.stragglers, 0)
    rooms = [min(node.room, len(plan.top.shards)) for node in crew]
    fits = sum(room > 0 for room in rooms) > least
    return _Node(
        gateway.name,
        min(node.start_ms + node.shard_ms for node in crew) + 2 * mean_transfer_ms(gateway),
        1 / sum(1 / node.shard_ms for node in crew),
        (sum(rooms) - owed) // (least + 1) if fits else 0,
    )


def _spread(
    shards: Iterable[int],
    nodes: list[_Node],
    replicas: int,
    plan: Plan,
    facts: ShardFacts,
    tight: bool,
) -> dict[str, list[int]]:
    """Give each shard to `replicas` of the nodes. With `tight`, room counts and speed does not."""
    holders = _holders(nodes, plan.computing)
    sites = {k: g.name for g in plan.profile for k in plan.computing.get(g.name, ())}
    standby: dict[str, list[int]] = defaultdict(list)
    burden: Counter[tuple[str, str]] = Counter()  # What a node gets if one other is lost.
    for shard in shards:
        have = holders[shard]
        allowed = [node for node in nodes if facts.allows(shard, node.name)]
        while len(have) < min(replicas, len(allowed)):
            if not (able := [n for n in allowed if n.room >= 1 and n.name not in have]):
                raise NoRoom("the workers' max-shards leave no room for standby copies")
            lost = have[-1] if have else sites[shard]

            def rank(node: _Node, shard: int = shard, lost: str = lost) -> tuple[float, ...]:
                end_ms = node.start_ms + node.shard_ms * (burden[lost, node.name] + 1)
                end_ms *= _CACHED if shard in facts.cached.get(node.name, ()) else 1
                return -node.room if tight else 0, end_ms, len(standby.get(node.name, ()))

            node = min(able, key=rank)
            node.room -= 1
            burden[lost, node.name] += 1
            have.append(node.name)
            standby[node.name].append(shard)
    return standby


def _holders(nodes: list[_Node], computing: Mapping[str, frozenset[int]]) -> dict[int, list[str]]:
    holders = defaultdict(list)
    for node in nodes:
        for shard in computing.get(node.name, ()):
            holders[shard].append(node.name)
    return holders


_SPARE_BYTES = 50_000_000
"""For each worker. A Pi copies this over Wi-Fi in about the time that it takes to import torch."""

_SPARE_SHARDS = 256
"""For each worker, so that the plan of a large fleet stays small."""


def with_extra_replicas(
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
