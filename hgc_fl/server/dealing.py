"""Turns a round of an app into hands: what each worker does, and how long that should take."""

import math
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from device_agents.protocol.messages import Cost, Hand, Work
from device_agents.protocol.names import device_name, gateway_of, is_worker
from device_agents.roles.dealer import Nodes
from hgc_fl.planning.costs import Costs, Forecasts
from hgc_fl.planning.deal import Card, deal_round
from hgc_fl.planning.plan import Plan
from hgc_fl.planning.profile import Profile

_GUESSED_MS = 1000.0
"""A typical call, until one has been timed. It only weighs computing against the links."""

_CURIOUS = 0.95
"""A worker that has never run is preferred to a typical one, so that real work times it soon."""

_SLOW = 1.3
"""A worker that is believed to be this much slower than the typical one may never get work."""

_FIRST_TRIAL, _LONGEST_PAUSE = 8, 64
"""Such a worker gets a trial after this many idle rounds, and again whenever they have doubled."""


class Dealing:
    def __init__(self, costs: Costs, pinned: bool) -> None:
        self._costs, self._pinned = costs, pinned
        self._idle: Counter[tuple[str, str]] = Counter()
        """For how many rounds of each kind each worker has had no work."""

    def dealt(self, work: Work, plan: Plan, links: Profile, ready: Collection[str]) -> Work:
        """Return `work` with hands. Only the `ready` workers get shards, if they can take all."""
        known = self._costs.forecasts(work.kind)
        shards = sorted(set(plan.top.shards).intersection(work.shards or plan.top.shards))
        shards.sort(key=lambda k: -known.load(k) * math.exp(known.doubt(k)))
        names = tuple(worker for site in plan.workers for worker in site)
        profile = self._profile(plan, links, known)
        cards = self._cards(shards, plan, frozenset(ready), known)
        deal = deal_round(profile, cards, self._costs.cold_ms)
        own: dict[str, list[int]] = {name: [] for name in names}
        for shard in shards:
            own[names[deal.owners[shard]]].append(shard)
        paces = [worker.shard_ms for site in profile for worker in site.workers]
        shard_ms = dict(zip(names, paces, strict=True))
        trials = self._trials(work.kind, own, shard_ms, plan, ready)
        hands = tuple(
            Hand(
                name, tuple(own[name]), shard_ms[name] if known.loads else 0.0, trials.get(name, -1)
            )
            for name in names
        )
        costs = tuple(self._cost(k, hand, known) for hand in hands for k in hand.shards)
        queued = not self._pinned and any(len(hand.shards) > 1 for hand in hands)
        expected_ms = deal.ms if known.loads else 0.0
        return replace(work, hands=hands, costs=costs, queued=queued, expected_ms=expected_ms)

    def _profile(self, plan: Plan, links: Profile, known: Forecasts) -> Profile:
        """Return the plan's devices, with the latest links, and their paces for this work."""
        sites, typical_ms = {site.name: site for site in links}, known.typical_ms or _GUESSED_MS
        found = []
        for planned in plan.profile:
            workers = []
            measured = {worker.name: worker for worker in sites[planned.name].workers}
            for worker in planned.workers:
                name = device_name(planned.name, worker.name)
                shard_ms = known.shard_ms.get(name) or typical_ms * self._costs.pace(name)
                if not self._costs.has_run(name):
                    shard_ms *= _CURIOUS
                workers.append(replace(measured[worker.name], shard_ms=shard_ms))
            found.append(replace(sites[planned.name], workers=tuple(workers)))
        return tuple(found)

    def _cards(
        self, shards: Sequence[int], plan: Plan, ready: frozenset[str], known: Forecasts
    ) -> list[Card]:
        """A shard that has no choice is dealt before those that have."""
        nodes, holders, planned = _seats(plan, ready)
        cards = []
        for shard in shards:
            among, warm = holders[shard], nodes.get(self._costs.warm.get(shard, ""))
            warm = warm if warm in among else None
            if self._pinned and (warm is not None or planned[shard] in among):
                among = [planned[shard] if warm is None else warm]
            cards.append(Card(shard, known.load(shard), among, warm, math.exp(known.doubt(shard))))
        return sorted(cards, key=lambda card: len(card.holders) > 1)

    def _cost(self, shard: int, hand: Hand, known: Forecasts) -> Cost:
        load, doubt, cold_ms = known.load(shard), known.doubt(shard), self._costs.cold_ms
        if self._costs.warm.get(shard) == hand.worker:
            return Cost(shard, round(load, 4) or load, round(doubt, 3), round(cold_ms, 1))
        load += cold_ms / hand.shard_ms if hand.shard_ms else 0.0
        return Cost(shard, round(load, 4) or load, round(doubt, 3))

    def _trials(
        self,
        kind: str,
        own: Mapping[str, Sequence[int]],
        shard_ms: Mapping[str, float],
        plan: Plan,
        ready: Collection[str],
    ) -> dict[str, int]:
        """Choose a shard for at most one worker in each site that real work would never time."""
        trials: dict[str, int] = {}
        working_ms = [shard_ms[name] for name, shards in own.items() if shards]
        slow_ms = _SLOW * float(np.median(working_ms))
        for name, shards in own.items():
            idle = self._idle[kind, name] = 0 if shards else self._idle[kind, name] + 1
            due = idle % _LONGEST_PAUSE == 0 or idle.bit_count() == 1
            if self._pinned or idle < _FIRST_TRIAL or not due or name not in ready:
                continue
            near = [k for w, ks in own.items() if gateway_of(w) == gateway_of(name) for k in ks]
            held = plan.holdings.get(name, frozenset())
            choice = [k for k in near or [k for ks in own.values() for k in ks] if k in held]
            if choice and shard_ms[name] > slow_ms:
                trials[name] = choice[-1]
        return trials


@lru_cache(maxsize=2)
def _seats(
    plan: Plan, ready: frozenset[str]
) -> tuple[dict[str, int], dict[int, Nodes], dict[int, int]]:
    """Return each worker's number, each shard's ready holders, and the worker that the plan has.

    A shard without a ready holder is dealt as planned, and is then lost like any other row.
    """
    nodes = {name: node for node, name in enumerate(w for site in plan.workers for w in site)}
    planned = {k: nodes[d] for d, shards in plan.computing.items() if is_worker(d) for k in shards}
    holders: dict[int, list[int]] = {shard: [] for shard in planned}
    for name, node in nodes.items():
        for shard in plan.holdings.get(name, ()) if name in ready else ():
            holders[shard].append(node)
    return nodes, {k: np.array(own or [planned[k]]) for k, own in holders.items()}, planned
