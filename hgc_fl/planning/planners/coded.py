"""Searches for `auto`'s coded plan, with unequal loads and a tolerance for each site.

A gateway's *share* is its number of shards, and a worker's *load* is its own.
The search minimises the mean round over sampled delays, in three steps:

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
from hgc_fl.planning import tuning
from hgc_fl.planning.model.delays import Delays, Times
from hgc_fl.planning.model.profile import Policy
from hgc_fl.planning.planners.coded_site import Layout, SiteSearch, lay_out, load_series


class CodedSearch:
    """A local search for the code with the shortest mean round.

    The code tolerates at least `min_gateway` gateways, and `min_workers[i]` workers in site i. The
    constructor finds the starting points, and raises `NoRoom` if `max-shards` allows no code.
    """

    def __init__(
        self,
        delays: Delays,
        shards: int,
        min_gateway: int,
        min_workers: Sequence[int],
        policy: Policy,
    ) -> None:
        """Find the starting points of a search for the fastest gradient code of `shards` shards.

        The code must survive the loss of `min_gateway` gateways, and of `min_workers[i]` workers in
        site i. It is timed on the sampled `delays`. Raise `NoRoom` if `max-shards` allows none.
        """
        self.family, self._policy = policy.code, policy
        self._sites = [
            SiteSearch(site, shards, least, policy)
            for site, least in zip(delays.values(), min_workers, strict=True)
        ]
        self._shards = shards
        self._caps = np.array([site.capacity for site in self._sites])
        self._chosen: dict[int, Layout] = {}
        starts = (self._top_layout(shares) for shares in self._starting_shares(min_gateway))
        self._starts = sorted(filter(None, starts), key=_cost)
        if not self._starts:
            raise NoRoom("the workers' max-shards leave too little room")

    @property
    def start_ms(self) -> float:
        """The mean round time of the search's best starting point, before `finish` refines it."""
        return self._starts[0].cost

    def finish(self) -> HierarchicalCode:
        """Refine the search's starting points by moving shards; return the best gradient code."""
        best_by_tolerance = {top.stragglers: top for top in reversed(self._starts)}
        finalists = sorted(best_by_tolerance.values(), key=_cost)[: tuning.FINALISTS]
        close = [top for top in finalists if top.cost <= tuning.FINALIST_SLACK * finalists[0].cost]
        top = min(map(self._move_shares, close), key=_cost)
        active = np.flatnonzero(top.loads).tolist()
        for i in active:
            top = self._move_loads(top, i, tuning.MAX_MOVES // len(active))
        return self._build(top)

    def _site_layout(self, i: int, share: int) -> Layout | None:
        """Return the workers' loads and times for site `i` when it has `share` shards.

        That is the layout already chosen for the site, or else its fastest, or None if none fits.
        """
        return self._chosen.get(i) or next(iter(self._sites[i].layouts(share)), None)

    def _top_layout(self, shares: Counts) -> Layout | None:
        """Return the gateways' loads and the round's times when gateway i has `shares[i]` shards.

        Return None if that does not fit the workers' `max-shards`.
        """
        top = lay_out(self._shards, shares, self._caps, self._policy, self._replies_ms)
        if top is None:
            return None
        laid = (self._site_layout(i, share) for i, share in enumerate(top.loads.tolist()) if share)
        return top if all(laid) else None

    def _replies_ms(self, shares: Counts) -> Times:
        """Return when each gateway's reply reaches the server (sampled rounds x gateways).

        Gateway i has `shares[i]` shards. A site's times are raised by a penalty for computing
        shards several times, and are infinite if it is idle.
        """
        times = np.full((self._sites[0].rounds, len(shares)), np.inf)
        for i, share in enumerate(shares.tolist()):
            if share and (layout := self._site_layout(i, share)):
                times[:, i] = layout.times * layout.replica_penalty
        return times

    def _starting_shares(self, least: int) -> Iterator[Counts]:
        """Yield numbers of shards for the gateways that balance the sites' times.

        Each survives the loss of `least` gateways or more.
        """
        shares = np.arange(1, self._shards + 1)
        for jitter_weight in tuning.JITTER_WEIGHTS:
            costs = np.full((len(self._sites), self._shards), np.inf)
            for i, site in enumerate(self._sites):
                spaced = np.geomspace(1, max(site.capacity, 1), tuning.SHARES_TIMED)
                knots = np.unique(spaced.round().astype(int))
                known = [(k, site.layouts(k)[0].times) for k in knots.tolist() if site.layouts(k)]
                if known:
                    levels = [times.mean() + jitter_weight * times.std() for _, times in known]
                    rising = np.maximum.accumulate(levels)
                    costs[i] = np.interp(shares, [k for k, _ in known], rising)
            for series in load_series(costs, self._caps, self._shards, least):
                yield from islice(series, tuning.CANDIDATES_KEPT)

    def _move_shares(self, top: Layout) -> Layout:
        """Move shards between gateways, in ever smaller steps, while the round gets faster.

        `top` has the gateways' loads to start from. Return the fastest such layout found.
        """
        step = max(1, int(np.median(top.loads[top.loads > 0])) // tuning.FIRST_STEP_DIVISOR)
        tries = 0
        while step and tries < tuning.MAX_MOVES:
            before = top
            for giver, taker in self._gateway_pairs(top):
                tries += 1
                shares = _after_move(top.loads, self._caps, giver, taker, step)
                if (
                    shares is not None
                    and (moved := self._top_layout(shares))
                    and _is_faster(moved, top)
                ):
                    top = moved
            if top is before:
                step //= 2
        return top

    def _gateway_pairs(self, top: Layout) -> list[tuple[int, int]]:
        """Return (giver, taker) pairs of gateway indices between which to try moving shards.

        The pairs whose giver is slowest, compared with its taker under the loads `top`, come first.
        """
        means = np.nan_to_num(self._replies_ms(top.loads).mean(axis=0), posinf=0.0)
        pairs = permutations(range(len(means)), 2)
        by_gap = sorted(pairs, key=lambda pair: means[pair[1]] - means[pair[0]])
        return by_gap[: tuning.MAX_GATEWAY_PAIRS]

    def _move_loads(self, top: Layout, i: int, budget: int) -> Layout:
        """Move single shards between site `i`'s workers while that makes the whole round faster.

        Try at most `budget` moves, and remember the workers' best loads. `top` has the gateways'
        loads, and is returned with its new round times.
        """
        site, share = self._sites[i], int(top.loads[i])
        self._chosen[i] = site.layouts(share)[0]

        def keep_if_faster(layout: Layout | None) -> bool:
            """Choose `layout` for the site if it shortens the round, and return whether it does."""
            nonlocal top
            kept, self._chosen[i] = self._chosen[i], layout or self._chosen[i]
            if layout and (changed := self._top_layout(top.loads)) and _is_faster(changed, top):
                top = changed
                return True
            self._chosen[i] = kept
            return False

        for option in site.layouts(share)[1:]:
            keep_if_faster(option)
        caps = np.minimum(site.caps, share)
        pairs = list(permutations(range(len(caps)), 2))
        np.random.default_rng(i).shuffle(pairs)
        for giver, taker in (pairs * tuning.WORKER_PASSES)[:budget]:
            loads = _after_move(self._chosen[i].loads, caps, giver, taker, 1)
            if loads is not None:
                keep_if_faster(site.layout(share, loads))
        return top

    def _build(self, top: Layout) -> HierarchicalCode:
        """Return the gradient code with the gateways' loads `top` and the workers' chosen loads."""
        layer = Layer.of_groups(range(self._shards), len(self._sites), top.groups)
        sites = []
        for i, site in enumerate(self._sites):
            groups = self._chosen[i].groups if top.loads[i] else []
            sites.append(Layer.of_groups(list(layer.coefficients(i)), len(site.caps), groups))
        return HierarchicalCode(layer, tuple(sites))


_cost = attrgetter("cost")


def _is_faster(new: Layout, old: Layout) -> bool:
    """Return whether the loads `new` beat `old` by more than the noise of the sampled delays.

    Each is judged by its mean time, raised by a penalty for computing shards several times.
    """
    return new.cost < old.cost * (1 - tuning.MIN_MOVE_GAIN)


def _after_move(loads: Counts, caps: Counts, giver: int, taker: int, step: int) -> Counts | None:
    """Return `loads` with up to `step` shards moved from index `giver` to index `taker`.

    `loads` is each node's number of shards, and `caps` the most that it may hold. Return None if no
    shard can move.
    """
    amount = min(step, loads[giver], caps[taker] - loads[taker])
    if amount <= 0:
        return None
    moved = loads.copy()
    moved[giver] -= amount
    moved[taker] += amount
    return moved
