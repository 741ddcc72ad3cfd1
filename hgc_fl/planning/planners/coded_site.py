"""The inner half of the search for a coded plan: the loads and the tolerance of one site.

A site's *share* is the number of shards that its gateway answers for.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hgc_fl.coding.allocation import Counts, Group, NoRoom, fill_order, replica_groups, take
from hgc_fl.planning import tuning
from hgc_fl.planning.model.delays import MIN_SHARD_MS, SiteDelays, Times
from hgc_fl.planning.model.profile import Policy
from hgc_fl.planning.model.rounds import decoded_ms


@dataclass(frozen=True)
class Layout:
    """A candidate for one layer: its nodes' loads, and when it decodes in each sampled round."""

    loads: Counts
    groups: list[Group]
    stragglers: int
    times: Times
    replica_penalty: float
    """The factor by which its times are raised, as the price of its coded replicas."""

    @cached_property
    def cost(self) -> float:
        """What the search minimises: the mean time in ms, raised by the price of the replicas."""
        return float(self.times.mean()) * self.replica_penalty


def lay_out(
    shards: int, loads: Counts, caps: Counts, policy: Policy, times: Callable[[Counts], Times]
) -> Layout | None:
    """Arrange one parent's children in a gradient code, and time it over the sampled rounds.

    `shards` is the parent's number of shards, `loads` each child's, and `caps` the most that each
    may hold. Return None if they do not fit. Grouping may shift the loads, as it will in the real
    code. `times(loads)` gives each child's reply time in each sampled round.
    """
    stragglers, family = int(loads.sum()) // shards - 1, policy.code
    try:
        groups = replica_groups(shards, loads.tolist(), family, caps.tolist())
    except NoRoom:
        return None
    if len(groups) > 1:
        loads = np.zeros_like(loads)
        for group in groups:
            loads[list(group.nodes)] = group.loads
    decoded = decoded_ms(times(loads), groups, stragglers, family)
    return Layout(loads, groups, stragglers, decoded, 1 + policy.replica_price * stragglers)


def load_series(costs: Times, caps: Counts, shards: int, least: int) -> Iterator[Iterator[Counts]]:
    """Yield series of balanced loads for the children of a parent that has `shards` shards.

    The first loads of a series tolerate `least` stragglers, and later ones ever more. `costs[j, d]`
    is child j's time with d + 1 shards, and `caps[j]` the most that it may hold.

    The stragglers that must be tolerated cost least when the slowest children are spares: they are
    given all that they can hold, and are waited for only when another child fails. The series
    differ in how many such spares they have: none, one, or `least`.
    """
    nodes = len(caps)
    typical = costs[:, min(shards - 1, shards * (least + 1) // nodes)]
    slowest = [node for node in np.argsort(-typical, kind="stable") if caps[node]]
    for spares in sorted({0, min(least, 1), least}):
        filled = costs.copy()
        filled[slowest[:spares]] = -np.inf
        order = fill_order(filled, caps)
        most = len(order) // shards - 1
        yield (take(order, shards * (s + 1), nodes) for s in _tolerances_to_try(least, most))


def _tolerances_to_try(least: int, most: int) -> Iterator[int]:
    """Yield numbers of stragglers from `least` to `most`, in steps that grow by a quarter."""
    while least <= most:
        yield least
        least = max(least + 1, min(most, least + 1 + least // 4))


class SiteSearch:
    """Finds and caches the fastest layouts of one site that tolerate at least `least` workers.

    `caps` is the most shards that each worker may hold, and `capacity` the site's largest share.
    """

    def __init__(self, delays: SiteDelays, shards: int, least: int, policy: Policy) -> None:
        """Prepare to search for the workers' loads in one site, timed on its sampled `delays`.

        `shards` is the whole fleet's number of shards. The site must survive the loss of `least`
        workers.
        """
        self._delays = delays
        self._policy = policy
        self._link = delays.download + delays.upload
        self._shard_ms = np.maximum(delays.shard_ms, MIN_SHARD_MS)
        self._mean, self._spread = delays.overhead.mean(axis=0), delays.overhead.std(axis=0)
        self._layouts: dict[int, list[Layout]] = {}
        self.least = least
        self.rounds = len(self._link)
        limits = (worker.max_shards for worker in delays.profile.workers)
        self.caps = np.array([shards if cap is None else min(cap, shards) for cap in limits])
        self.capacity = self._largest_share(shards)

    def layouts(self, share: int) -> list[Layout]:
        """Return the best few ways to load the workers when the site has `share` shards.

        The fastest comes first, and the list is empty if none fits. Times include the uplink.
        """
        if share not in self._layouts:
            found: dict[bytes, Layout] = {}
            steps = self._shard_ms[:, None] * np.arange(1, share + 1)
            for jitter_weight in tuning.JITTER_WEIGHTS:
                costs = (self._mean + jitter_weight * self._spread)[:, None] + steps
                for series in load_series(costs, np.minimum(self.caps, share), share, self.least):
                    self._try_series(share, series, found)
            fastest_first = sorted(found.values(), key=lambda layout: layout.cost)
            self._layouts[share] = fastest_first[: tuning.CANDIDATES_KEPT]
        return self._layouts[share]

    def layout(self, share: int, loads: Counts) -> Layout | None:
        """Time the site with `share` shards, of which worker j computes `loads[j]`.

        Return None if that does not fit the workers' `max-shards`.
        """
        return lay_out(share, loads, self.caps, self._policy, self._replies_ms)

    def _replies_ms(self, loads: Counts) -> Times:
        """Return when each worker's reply would reach the server (sampled rounds x workers).

        `loads` is each worker's number of shards.
        """
        return self._delays.workers_ms(loads, rough=True) + self._link[:, None]

    def _try_series(self, share: int, series: Iterator[Counts], found: dict[bytes, Layout]) -> None:
        """Time each set of workers' loads in `series` in turn, until they stop getting faster.

        `share` is the site's number of shards. The results are added to `found`, by the loads'
        bytes.
        """
        best, misses = np.inf, 0
        for loads in series:
            layout = found.get(loads.tobytes()) or self.layout(share, loads)
            if layout is None:
                continue
            found[loads.tobytes()] = layout
            best, misses = (layout.cost, 0) if layout.cost < best else (best, misses + 1)
            if misses == tuning.MAX_WORSE_TOLERANCES:
                return

    def _largest_share(self, shards: int) -> int:
        """Return the most shards, up to `shards`, that the site can take within `max-shards`.

        Each needs enough replicas to survive the loss of the required number of workers.
        """
        shares = np.arange(1, shards + 1)
        room = np.minimum(self.caps[:, None], shares).sum(axis=0)
        largest = int(np.count_nonzero(room >= shares * (self.least + 1)))
        while largest and not self.layouts(largest):
            largest -= 1
        return largest
