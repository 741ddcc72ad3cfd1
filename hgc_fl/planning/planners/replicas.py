"""Adds standby replicas to a plan: shards that a device holds, and computes only when asked.

`with_standby_replicas` adds those that the minimum tolerance needs. A device's shards are spread
over many backup workers, in proportion to their speed, so that together they finish its work in a
part of a round. Each site that holds a shard gives it to enough workers to survive its own losses,
so the two tolerances hold at once. A shard's reach comes first: one that may not leave its site or
its device gets no replicas beyond it.

`with_extra_replicas` adds more where that costs little. An app's round is scheduled among the
holders of its shards, and the replicas of a tolerance leave too little choice for that. A partition
without `data` is loaded by the app, so holding it is free.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

from hgc_fl.coding.allocation import NoRoom
from hgc_fl.planning import tuning
from hgc_fl.planning.model.delays import MIN_SHARD_MS
from hgc_fl.planning.model.plan import Plan
from hgc_fl.planning.model.profile import ShardFacts, mean_transfer_ms


@dataclass
class _Candidate:
    """A worker or a site that may be given standby replicas, and has `room` for that many more.

    A backup task takes it `start_ms`, plus `shard_ms` for each shard.
    """

    name: str
    start_ms: float
    shard_ms: float
    room: float


def with_standby_replicas(
    plan: Plan, gateways: int, workers: Sequence[int], facts: ShardFacts
) -> Plan:
    """Return `plan` with backup execution on, and the standby replicas that it needs for that.

    It then survives the loss of `gateways` gateways, and of `workers[i]` workers in site i. `facts`
    says where each shard may go, and where it is cached. Raise `NoRoom` if `max-shards` does not
    allow those replicas.
    """
    try:
        standby = _standby_replicas(plan, gateways, workers, facts, by_room=False)
    except NoRoom:
        standby = _standby_replicas(plan, gateways, workers, facts, by_room=True)
    return replace(plan, uses_backups=True, standby=standby)


def _standby_replicas(
    plan: Plan, gateways: int, workers: Sequence[int], facts: ShardFacts, by_room: bool
) -> dict[str, tuple[int, ...]]:
    """Return each device's standby shards, placed first among the sites and then inside each.

    They let `plan` survive the loss of `gateways` gateways, and of `workers[i]` workers in site i.
    `facts` says where each shard may go, and where it is cached. A replica goes to the quickest
    backup worker, or with `by_room` to the one that `max-shards` leaves the most room.
    """
    site_workers = [_worker_candidates(plan, i) for i in range(len(plan.profile))]
    sites = [
        _site_candidate(plan, i, candidates, workers[i])
        for i, candidates in enumerate(site_workers)
    ]
    standby = _place_replicas(plan.top.shards, sites, gateways + 1, plan, facts, by_room)
    for site, candidates, least, layer in zip(
        sites, site_workers, workers, plan.sites, strict=True
    ):
        shards = (*layer.shards, *standby.get(site.name, ()))
        standby |= _place_replicas(shards, candidates, least + 1, plan, facts, by_room)
    return {device: tuple(sorted(shards)) for device, shards in standby.items()}


def _worker_candidates(plan: Plan, site: int) -> list[_Candidate]:
    """Return the workers of site number `site`, each with its speed and its room for replicas."""
    return [
        _Candidate(
            name,
            worker.jitter_ms + 2 * mean_transfer_ms(worker),
            max(worker.shard_ms, MIN_SHARD_MS),
            float("inf") if worker.max_shards is None else worker.max_shards - load,
        )
        for name, worker, load in zip(
            plan.workers[site], plan.profile[site].workers, plan.sites[site].loads, strict=True
        )
    ]


def _site_candidate(plan: Plan, site: int, candidates: list[_Candidate], least: int) -> _Candidate:
    """Return the plan's site number `site` as one candidate for holding standby replicas.

    It has the combined speed of its workers, `candidates`, and the room that they have left once
    its own shards have their replicas. Each further shard takes `least` + 1 places, as the site
    must survive the loss of `least` workers.
    """
    gateway, layer = plan.profile[site], plan.sites[site]
    owed = len(layer.shards) * max(least - layer.stragglers, 0)
    rooms = [min(node.room, len(plan.top.shards)) for node in candidates]
    fits = sum(room > 0 for room in rooms) > least
    return _Candidate(
        gateway.name,
        min(node.start_ms + node.shard_ms for node in candidates) + 2 * mean_transfer_ms(gateway),
        1 / sum(1 / node.shard_ms for node in candidates),
        (sum(rooms) - owed) // (least + 1) if fits else 0,
    )


def _place_replicas(
    shards: Iterable[int],
    nodes: list[_Candidate],
    replicas: int,
    plan: Plan,
    facts: ShardFacts,
    by_room: bool,
) -> dict[str, list[int]]:
    """Add holders until each shard has `replicas` among `nodes`, and return each node's additions.

    `nodes` are the sites, or one site's workers, and `facts` says which of them may hold a shard or
    have it cached. A replica goes to the node that would finish it first if the shard's previous
    holder were lost. With `by_room` it goes to the node with the most room, which fits more under a
    tight `max-shards`. The nodes' `room` is used up, and `NoRoom` is raised when there is none.
    """
    holders = _computed_by(nodes, plan.computing)
    sites = {k: g.name for g in plan.profile for k in plan.computing.get(g.name, ())}
    standby: dict[str, list[int]] = defaultdict(list)
    # By (lost node, backup node): the shards that the second takes over from the first.
    backup_load: Counter[tuple[str, str]] = Counter()
    for shard in shards:
        have = holders[shard]
        allowed = [node for node in nodes if facts.allows(shard, node.name)]
        while len(have) < min(replicas, len(allowed)):
            if not (able := [n for n in allowed if n.room >= 1 and n.name not in have]):
                raise NoRoom("the workers' max-shards leave no room for standby replicas")
            lost = have[-1] if have else sites[shard]

            def rank(node: _Candidate, shard: int = shard, lost: str = lost) -> tuple[float, ...]:
                """Return a sort key by which the best node for a replica of `shard` comes first.

                `lost` is the holder whose work the node would take over.
                """
                end_ms = node.start_ms + node.shard_ms * (backup_load[lost, node.name] + 1)
                end_ms *= (
                    tuning.CACHED_SHARD_DISCOUNT if shard in facts.cached.get(node.name, ()) else 1
                )
                return -node.room if by_room else 0, end_ms, len(standby.get(node.name, ()))

            node = min(able, key=rank)
            node.room -= 1
            backup_load[lost, node.name] += 1
            have.append(node.name)
            standby[node.name].append(shard)
    return standby


def _computed_by(
    nodes: list[_Candidate], computing: Mapping[str, frozenset[int]]
) -> dict[int, list[str]]:
    """Return, for each shard, the names of those of `nodes` that compute it in every round."""
    holders = defaultdict(list)
    for node in nodes:
        for shard in computing.get(node.name, ()):
            holders[shard].append(node.name)
    return holders


def with_extra_replicas(
    plan: Plan, facts: ShardFacts, sizes: Mapping[int, int], homes: Mapping[int, str]
) -> Plan:
    """Return `plan` with more standby replicas, so that a round's scheduler has more choice.

    Each worker gets as many as a budget of bytes and its `max-shards` allow. Shards that are
    already in its site come first, then those that it has cached. `facts` says which those are, and
    where a shard may go. `sizes` are the shards' bytes. A shard in `homes` is held by the worker
    named there, whatever that costs.
    """
    standby, everything = dict(plan.standby), plan.top.shards
    at_home: dict[str, set[int]] = {}
    for shard in homes.keys() & everything:
        at_home.setdefault(homes[shard], set()).add(shard)
    count, position = sum(map(len, plan.workers)), 0
    for site, names in zip(plan.profile, plan.workers, strict=True):
        in_site_before, in_site = plan.holdings.get(site.name, frozenset()), set[int]()
        for worker, name in zip(site.workers, names, strict=True):
            # Each worker starts elsewhere in the list, so that the shards get equally many holders.
            start, position = position * len(everything) // count, position + 1
            held = plan.holdings.get(name, frozenset()) | at_home.get(name, set())
            wanted = [k for k in everything[start:] + everything[:start] if k not in held]
            cached = facts.cached.get(name, frozenset())
            wanted.sort(key=lambda k: (k not in in_site_before, k not in cached))
            room = tuning.MAX_EXTRA_REPLICAS
            if worker.max_shards is not None:
                room = min(room, worker.max_shards - len(held))
            held |= _within_budget(wanted, name, facts, sizes, room)
            standby[name] = tuple(sorted(held - plan.computing.get(name, frozenset())))
            in_site |= held
        standby[site.name] = tuple(sorted(in_site - plan.computing.get(site.name, frozenset())))
    return replace(plan, standby={device: own for device, own in standby.items() if own})


def _within_budget(
    wanted: Sequence[int], worker: str, facts: ShardFacts, sizes: Mapping[int, int], room: int
) -> set[int]:
    """Return the first of the `wanted` shards that `worker` can take, at most `room` of them.

    A shard is skipped if `facts` confines it elsewhere, or if its bytes in `sizes` would take the
    total past `MAX_EXTRA_REPLICA_BYTES`.
    """
    found, left = set[int](), tuning.MAX_EXTRA_REPLICA_BYTES
    for shard in wanted:
        if len(found) >= room:
            break
        if sizes.get(shard, 0) <= left and facts.allows(shard, worker):
            found.add(shard)
            left -= sizes.get(shard, 0)
    return found
