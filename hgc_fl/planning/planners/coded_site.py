"""The inner half of the coded search: the loads and tolerance of one site, for a given share."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hgc_fl.coding.allocation import Counts, Group, NoRoom, fill_order, replica_groups, take
from hgc_fl.planning.model.delays import SiteDelays, Times
from hgc_fl.planning.model.profile import Policy
from hgc_fl.planning.model.rounds import decoded_ms

_CAUTIONS = (0.0, 1.0)
"""Water-filling starts each node at its mean overhead plus this many standard deviations."""


@dataclass(frozen=True)
class Layout:
    """Loads of a layer's nodes, and when the layer is decoded in each sampled round."""

    loads: Counts
    groups: list[Group]
    stragglers: int
    times: Times
    surcharge: float
    """The factor on its times for the copies that it computes."""

    @cached_property
    def cost(self) -> float:
        return float(self.times.mean()) * self.surcharge


def lay_out(
    shards: int, loads: Counts, caps: Counts, policy: Policy, times: Callable[[Counts], Times]
) -> Layout | None:
    """Time `loads` as the code will really arrange them. None means that they do not fit."""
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


def fillings(costs: Times, caps: Counts, shards: int, least: int) -> Iterator[Iterator[Counts]]:
    """Yield series of water-filled loads. Along a series the tolerance rises from `least`.

    The tolerance that must be kept is cheapest when the slowest nodes provide it: they are given
    all that they can hold, and are waited for only when another node fails.
    """
    nodes = len(caps)
    typical = costs[:, min(shards - 1, shards * (least + 1) // nodes)]
    slowest = [node for node in np.argsort(-typical, kind="stable") if caps[node]]
    for spares in range(min(least, 2) + 1):
        filled = costs.copy()
        filled[slowest[: least if spares == 2 else spares]] = -np.inf
        order = fill_order(filled, caps)
        most = len(order) // shards - 1
        yield (take(order, shards * (s + 1), nodes) for s in _tolerances(least, most))


def _tolerances(least: int, most: int) -> Iterator[int]:
    while least <= most:
        yield least
        least = max(least + 1, min(most, least + 1 + least // 4))


class Site:
    """Finds and remembers good layouts of one site."""

    def __init__(self, delays: SiteDelays, shards: int, least: int, policy: Policy) -> None:
        self._delays = delays
        self._policy = policy
        self._link = delays.download + delays.upload
        self._slope = np.maximum(delays.shard_ms, 1e-6)
        self._mean, self._spread = delays.overhead.mean(axis=0), delays.overhead.std(axis=0)
        self._options: dict[int, list[Layout]] = {}
        self.least = least
        self.rounds = len(self._link)
        limits = (worker.max_shards for worker in delays.profile.workers)
        self.caps = np.array([shards if cap is None else min(cap, shards) for cap in limits])
        self.capacity = self._largest_share(shards)

    def options(self, share: int) -> list[Layout]:
        """Return layouts for `share` shards, the fastest first. Times include the uplink."""
        if share not in self._options:
            found: dict[bytes, Layout] = {}
            steps = self._slope[:, None] * np.arange(1, share + 1)
            for caution in _CAUTIONS:
                costs = (self._mean + caution * self._spread)[:, None] + steps
                for series in fillings(costs, np.minimum(self.caps, share), share, self.least):
                    self._walk(share, series, found)
            self._options[share] = sorted(found.values(), key=lambda o: o.cost)[:6]
        return self._options[share]

    def layout(self, share: int, loads: Counts) -> Layout | None:
        return lay_out(share, loads, self.caps, self._policy, self._replies_ms)

    def _replies_ms(self, loads: Counts) -> Times:
        return self._delays.workers_ms(loads, rough=True) + self._link[:, None]

    def _walk(self, share: int, series: Iterator[Counts], found: dict[bytes, Layout]) -> None:
        """Follow a series of rising tolerance until it has got worse twice."""
        best, misses = np.inf, 0
        for loads in series:
            layout = found.get(loads.tobytes()) or self.layout(share, loads)
            if layout is None:
                continue
            found[loads.tobytes()] = layout
            best, misses = (layout.cost, 0) if layout.cost < best else (best, misses + 1)
            if misses == 2:
                return

    def _largest_share(self, shards: int) -> int:
        shares = np.arange(1, shards + 1)
        room = np.minimum(self.caps[:, None], shares).sum(axis=0)
        largest = int(np.count_nonzero(room >= shares * (self.least + 1)))
        while largest and not self.options(largest):
            largest -= 1
        return largest
