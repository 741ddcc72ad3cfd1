"""Turns a round of an app into hands: what each worker does, and how long that should take.

Deals one round: which of its holders computes each shard, and in which order.

The largest shards go first, each to the worker that would finish it soonest. Then the deal is tried
again with shards left where their data is warm, and that one is taken if it is as quick. Where a
site's link has a rate, each further worker costs a model, so deals to fewer are tried too.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from device_agents.protocol.messages import Assignment, Cost, Work
from device_agents.protocol.names import device_name, gateway_of, is_worker
from device_agents.scheduling.list_scheduler import STAYS, ListScheduler, Nodes
from hgc_fl.planning.estimators.costs import CostEstimator, Forecasts
from hgc_fl.planning.model.delays import Delays, mean_delays
from hgc_fl.planning.model.plan import Plan
from hgc_fl.planning.model.profile import Profile
from hgc_fl.planning.planners.uncoded import busy_worker_limits, starts_ms

_GUESSED_MS = 1000.0
"""A typical call, until one has been timed. It only weighs computing against the links."""

_CURIOUS = 0.95
"""A worker that has never run is preferred to a typical one, so that real work times it soon."""

_SLOW = 1.3
"""A worker that is believed to be this much slower than the typical one may never get work."""

_FIRST_TRIAL, _LONGEST_PAUSE = 8, 64
"""Such a worker gets a trial after this many idle rounds, and again whenever they have doubled."""


class Dealing:
    def __init__(self, costs: CostEstimator, pinned: bool) -> None:
        self._costs, self._pinned = costs, pinned
        self._idle: Counter[tuple[str, str]] = Counter()
        """For how many rounds of each kind each worker has had no work."""

    def dealt(self, work: Work, plan: Plan, links: Profile, ready: Collection[str]) -> Work:
        """Return `work` with hands. Only the `ready` workers get shards, if they can take all."""
        known = self._costs.forecasts(work.kind)
        shards = sorted(set(plan.top.shards).intersection(work.shards or plan.top.shards))
        shards.sort(key=lambda k: -known.load(k) * math.exp(known.sigma(k)))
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
        assignments = tuple(
            Assignment(
                name, tuple(own[name]), shard_ms[name] if known.loads else 0.0, trials.get(name, -1)
            )
            for name in names
        )
        costs = tuple(self._cost(k, hand, known) for hand in assignments for k in hand.shards)
        queued = not self._pinned and any(len(hand.shards) > 1 for hand in assignments)
        expected_ms = deal.ms if known.loads else 0.0
        return replace(
            work, assignments=assignments, costs=costs, queued=queued, expected_ms=expected_ms
        )

    def _profile(self, plan: Plan, links: Profile, known: Forecasts) -> Profile:
        """Return the plan's devices, with the latest links, and their paces for this work."""
        sites, typical_ms = {site.name: site for site in links}, known.typical_ms or _GUESSED_MS
        found = []
        for planned in plan.profile:
            workers = []
            measured = {worker.name: worker for worker in sites[planned.name].workers}
            for worker in planned.workers:
                name = device_name(planned.name, worker.name)
                shard_ms = known.shard_ms.get(name) or typical_ms * self._costs.relative_time(name)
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
            cards.append(Card(shard, known.load(shard), among, warm, math.exp(known.sigma(shard))))
        return sorted(cards, key=lambda card: len(card.holders) > 1)

    def _cost(self, shard: int, hand: Assignment, known: Forecasts) -> Cost:
        load, sigma, cold_ms = known.load(shard), known.sigma(shard), self._costs.cold_ms
        if self._costs.warm.get(shard) == hand.worker:
            return Cost(shard, round(load, 4) or load, round(sigma, 3), round(cold_ms, 1))
        load += cold_ms / hand.shard_ms if hand.shard_ms else 0.0
        return Cost(shard, round(load, 4) or load, round(sigma, 3))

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


class Card(NamedTuple):
    """A shard to be dealt. Workers are numbered in the order of the profile."""

    shard: int
    load: float
    holders: Nodes
    warm: int | None = None
    risk: float = 1.0
    """It may well be this many times larger, which would hurt most on a slow worker."""


@dataclass(frozen=True)
class Deal:
    owners: Mapping[int, int]
    ms: float


def deal_round(profile: Profile, cards: Sequence[Card], cold_ms: float = 0.0) -> Deal:
    """Deal `cards` in their order. A shard takes `cold_ms` longer where it is not warm."""
    delays, load = mean_delays(profile), sum(card.load for card in cards)
    paces = [max(worker.shard_ms, 1e-6) for site in profile for worker in site.workers]
    deals = []
    for limit in busy_worker_limits(profile):
        starts = starts_ms(profile, delays, load, limit)
        owners, ideal_ms = _dealt(cards, starts, paces, 0.0, 0.0)
        tries = [_dealt(cards, starts, paces, cold_ms, 0.0)[0] if cold_ms else owners]
        if any(card.warm not in (None, owners[card.shard]) for card in cards):
            for until_ms in sorted({STAYS * ideal_ms, STAYS * ideal_ms + cold_ms}):
                tries.append(_dealt(cards, starts, paces, cold_ms, until_ms)[0])
        deals += [Deal(own, _round_ms(delays, cards, own, paces, cold_ms)) for own in tries]
    best_ms = min(deal.ms for deal in deals)

    def rank(deal: Deal) -> tuple[int, float]:
        return sum(card.warm not in (None, deal.owners[card.shard]) for card in cards), deal.ms

    return min((deal for deal in deals if deal.ms <= STAYS * best_ms), key=rank)


def _dealt(
    cards: Sequence[Card],
    starts: Sequence[float],
    paces: Sequence[float],
    cold_ms: float,
    until_ms: float,
) -> tuple[dict[int, int], float]:
    """Shards stay where they are warm, as long as that worker is done by `until_ms`."""
    dealer, owners = ListScheduler(starts, paces), {}
    for card in cards:
        if card.warm is not None and dealer.end(card.warm, card.load) <= until_ms:
            owners[card.shard] = dealer.give(card.load, [card.warm])
    for card in cards:
        if card.shard not in owners:
            safest = dealer.first(card.risk * card.load, card.holders)
            node = owners[card.shard] = dealer.give(card.load, [safest], card.warm)
            if node != card.warm:
                dealer.free[node] += cold_ms
    return owners, float(dealer.free[list(owners.values())].max())


def _round_ms(
    delays: Delays,
    cards: Sequence[Card],
    owners: Mapping[int, int],
    paces: Sequence[float],
    cold_ms: float,
) -> float:
    loads = np.zeros(len(paces))
    for card in cards:
        node = owners[card.shard]
        loads[node] += card.load if node == card.warm else card.load + cold_ms / paces[node]
    longest_ms = 0.0
    for site in delays.values():
        own, loads = loads[: len(site.shard_ms)], loads[len(site.shard_ms) :]
        if own.any():
            ms = site.workers_ms(own)[0, own > 0].max() + site.download[0] + site.upload[0]
            longest_ms = max(longest_ms, float(ms))
    return longest_ms
