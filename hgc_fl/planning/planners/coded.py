"""The coded half of `auto`: unequal shares and loads, and a tolerance for each gateway.

It minimises the mean round over sampled delays, in three steps:

1. Water-fill the gateways' shares on each site's time for a share, for each gateway tolerance.
2. Move shards between gateways, in ever smaller steps, while the round gets faster.
3. Move shards between the workers of each site, now judged by the whole round.
"""

from collections.abc import Iterator, Sequence
from itertools import islice, permutations
from operator import attrgetter

import numpy as np

from hgc_fl.coding import HierarchicalCode
from hgc_fl.coding.allocation import Counts, NoRoom
from hgc_fl.coding.layer import Layer
from hgc_fl.planning.model.delays import Delays, Times
from hgc_fl.planning.model.profile import Policy
from hgc_fl.planning.planners.coded_site import Layout, Site, fillings, lay_out

_GAIN = 2e-4
"""A move must gain this part of the round. Less is noise of the sample."""

_MOVES = 1500
"""Moves that each of steps 2 and 3 may try. A count, not a time, keeps the search repeatable."""


class Search:
    """The constructor does step 1, and raises `NoRoom` if `max-shards` allows no code."""

    def __init__(
        self,
        delays: Delays,
        shards: int,
        min_gateway: int,
        min_workers: Sequence[int],
        policy: Policy,
    ) -> None:
        self.family, self._policy = policy.code, policy
        self._sites = [
            Site(site, shards, least, policy)
            for site, least in zip(delays.values(), min_workers, strict=True)
        ]
        self._shards = shards
        self._caps = np.array([site.capacity for site in self._sites])
        self._chosen: dict[int, Layout] = {}
        starts = (self._top(shares) for shares in self._water_filled(min_gateway))
        self._starts = sorted(filter(None, starts), key=_cost)
        if not self._starts:
            raise NoRoom("the workers' max-shards leave too little room")

    @property
    def first_ms(self) -> float:
        """The mean round after step 1."""
        return self._starts[0].cost

    def finish(self) -> HierarchicalCode:
        """Do steps 2 and 3, and return the fastest code found."""
        best_by_tolerance = {top.stragglers: top for top in reversed(self._starts)}
        leaders = sorted(best_by_tolerance.values(), key=_cost)[:2]
        close = [top for top in leaders if top.cost <= 1.1 * leaders[0].cost]
        top = min(map(self._move_shares, close), key=_cost)
        active = np.flatnonzero(top.loads).tolist()
        for i in active:
            top = self._move_loads(top, i, _MOVES // len(active))
        return self._build(top)

    def _site_layout(self, i: int, share: int) -> Layout | None:
        return self._chosen.get(i) or next(iter(self._sites[i].options(share)), None)

    def _top(self, shares: Counts) -> Layout | None:
        top = lay_out(self._shards, shares, self._caps, self._policy, self._replies_ms)
        if top is None:
            return None
        laid = (self._site_layout(i, share) for i, share in enumerate(top.loads.tolist()) if share)
        return top if all(laid) else None

    def _replies_ms(self, shares: Counts) -> Times:
        times = np.full((self._sites[0].rounds, len(shares)), np.inf)
        for i, share in enumerate(shares.tolist()):
            if share and (layout := self._site_layout(i, share)):
                times[:, i] = layout.times * layout.surcharge
        return times

    def _water_filled(self, least: int) -> Iterator[Counts]:
        shares = np.arange(1, self._shards + 1)
        for caution in (0.0, 1.0):
            costs = np.full((len(self._sites), self._shards), np.inf)
            for i, site in enumerate(self._sites):
                knots = np.unique(np.geomspace(1, max(site.capacity, 1), 6).round().astype(int))
                known = [(k, site.options(k)[0].times) for k in knots.tolist() if site.options(k)]
                if known:
                    levels = [times.mean() + caution * times.std() for _, times in known]
                    rising = np.maximum.accumulate(levels)
                    costs[i] = np.interp(shares, [k for k, _ in known], rising)
            for series in fillings(costs, self._caps, self._shards, least):
                yield from islice(series, 6)

    def _move_shares(self, top: Layout) -> Layout:
        step = max(1, int(np.median(top.loads[top.loads > 0])) // 3)
        tries = 0
        while step and tries < _MOVES:
            before = top
            for giver, taker in self._pairs(top):
                tries += 1
                shares = _moved(top.loads, self._caps, giver, taker, step)
                if shares is not None and (moved := self._top(shares)) and _better(moved, top):
                    top = moved
            if top is before:
                step //= 2
        return top

    def _pairs(self, top: Layout) -> list[tuple[int, int]]:
        """Return the pairs of gateways to try: all, or those whose times differ most."""
        means = np.nan_to_num(self._replies_ms(top.loads).mean(axis=0), posinf=0.0)
        pairs = permutations(range(len(means)), 2)
        return sorted(pairs, key=lambda pair: means[pair[1]] - means[pair[0]])[:150]

    def _move_loads(self, top: Layout, i: int, budget: int) -> Layout:
        site, share = self._sites[i], int(top.loads[i])
        self._chosen[i] = site.options(share)[0]

        def attempt(layout: Layout | None) -> bool:
            nonlocal top
            kept, self._chosen[i] = self._chosen[i], layout or self._chosen[i]
            if layout and (changed := self._top(top.loads)) and _better(changed, top):
                top = changed
                return True
            self._chosen[i] = kept
            return False

        for option in site.options(share)[1:]:
            attempt(option)
        caps = np.minimum(site.caps, share)
        pairs = list(permutations(range(len(caps)), 2))
        np.random.default_rng(i).shuffle(pairs)
        for giver, taker in (pairs * 3)[:budget]:
            loads = _moved(self._chosen[i].loads, caps, giver, taker, 1)
            if loads is not None:
                attempt(site.layout(share, loads))
        return top

    def _build(self, top: Layout) -> HierarchicalCode:
        layer = Layer.of_groups(range(self._shards), len(self._sites), top.groups)
        sites = []
        for i, site in enumerate(self._sites):
            groups = self._chosen[i].groups if top.loads[i] else []
            sites.append(Layer.of_groups(list(layer.coefficients(i)), len(site.caps), groups))
        return HierarchicalCode(layer, tuple(sites))


_cost = attrgetter("cost")


def _better(new: Layout, old: Layout) -> bool:
    return new.cost < old.cost * (1 - _GAIN)


def _moved(loads: Counts, caps: Counts, giver: int, taker: int, step: int) -> Counts | None:
    amount = min(step, loads[giver], caps[taker] - loads[taker])
    if amount <= 0:
        return None
    moved = loads.copy()
    moved[giver] -= amount
    moved[taker] += amount
    return moved
