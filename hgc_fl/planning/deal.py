"""Deals one round: which of its holders computes each shard, and in which order.

The largest shards go first, each to the worker that would finish it soonest. Then the deal is tried
again with shards left where their data is warm, and that one is taken if it is as quick. Where a
site's link has a rate, each further worker costs a model, so deals to fewer are tried too.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from device_agents.roles.dealer import STAYS, Dealer, Nodes
from hgc_fl.planning.plain import crowd_limits, starts_ms
from hgc_fl.planning.profile import Profile
from hgc_fl.planning.runtime import Delays, mean_delays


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
    for limit in crowd_limits(profile):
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
    dealer, owners = Dealer(starts, paces), {}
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
