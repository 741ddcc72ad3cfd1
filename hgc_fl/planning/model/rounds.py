"""Whole rounds under a plan, from sampled delays, with the work that is handed on.

Handing on follows the agents' own rule. A child is overdue a margin after its typical time. Once
the others can no longer give the sum, its shards go to the holders that would finish them first,
and the sooner of its own reply and their pieces counts. Two things are left out: stand-ins that are
asked by two late children at once, and the choice of another stand-in when one is late itself.

When a layer has its sum, given when each of its nodes has replied.

What a plan makes of the sudden loss of one worker, or of one site.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from device_agents.protocol.names import device_name, is_worker
from device_agents.scheduling.list_scheduler import ListScheduler
from device_agents.scheduling.tuning import GATEWAY_SLACK, USUAL, margin_s
from hgc_fl.coding.allocation import Counts, Group
from hgc_fl.coding.layer import Layer
from hgc_fl.planning.model.delays import Delays, Rates, Times, all_but, sample_delays
from hgc_fl.planning.model.plan import Plan

Dealt = dict[int, list[int]]
"""The shards of each stand-in."""


@dataclass(frozen=True)
class Rounds:
    """Sampled rounds. A row's time is that of its own reply, or of its pieces if sooner."""

    ms: Times
    gateways_ms: Times
    sites_ms: list[Times]
    backup_shards: Times
    """The shards that were handed on in each."""


def simulate_rounds(plan: Plan, delays: Delays, lost: Collection[str] = ()) -> Rounds:
    """Return the rounds of `plan`, in each of which the `lost` devices fail without warning.

    Devices are matched by name. One that `delays` lacks is known to be gone.
    """
    count = len(next(iter(delays.values())).download)
    sites = [_Site(plan, i, delays, count) for i in range(len(plan.profile))]
    healthy, replies, sites_ms, backup_shards = [], [], [], np.zeros(count)
    for site in sites:
        decoded, rows, handed = site.decoded_ms(())
        healthy.append(decoded + site.link)
        if any(worker in lost for worker in site.workers):
            decoded, rows, handed = site.decoded_ms(lost)
        replies.append(decoded + (np.inf if site.name in lost else site.link))
        sites_ms.append(rows)
        backup_shards += handed
    times = np.column_stack(replies)
    if plan.uses_backups and len(sites) > 1:
        holders = _holders(plan, [site.name for site in sites])
        speeds = {i: site.speed for i, site in enumerate(sites) if np.isfinite(times[0, i])}

        def pieces_ms(node: int, start: Times, rounds: Counts) -> Times | None:
            dealt = _deal(plan, plan.top.coefficients(node), holders, speeds, node)
            ends = [
                np.maximum(start, times[rounds, i] - sites[i].piece_link[rounds])
                + sites[i].piece_ms(shards, rounds)
                for i, shards in dealt.items()
            ]
            return np.max(ends, axis=0) if ends else None

        due = _due_ms(np.column_stack(healthy), GATEWAY_SLACK)
        times, handed = _with_pieces(plan.top, plan.family, times, due, pieces_ms)
        backup_shards += handed
    return Rounds(layer_ms(plan.top, times, plan.family), times, sites_ms, backup_shards)


def round_ms(plan: Plan, delays: Delays) -> Times:
    """Return the length of each sampled round under `plan`."""
    return simulate_rounds(plan, delays).ms


class _Site:
    """One site's delays, in the order of the plan's workers."""

    def __init__(self, plan: Plan, index: int, delays: Delays, count: int) -> None:
        self.name, self.workers = plan.profile[index].name, plan.workers[index]
        self._plan, self._layer = plan, plan.sites[index]
        self.link = self.piece_link = np.full(count, np.inf)
        self._replies = np.full((count, len(self.workers)), np.inf)
        self._overhead = self._replies.copy()
        self._speeds: dict[int, tuple[float, float]] = {}
        self._holders = _holders(plan, self.workers) if plan.uses_backups else {}
        if not (site := delays.get(self.name)):
            return
        names = {
            device_name(self.name, w.name): column for column, w in enumerate(site.profile.workers)
        }
        nodes = [j for j, worker in enumerate(self.workers) if worker in names]
        columns = [names[self.workers[j]] for j in nodes]
        loads = np.zeros(len(names))
        loads[columns] = [plan.load(plan.computing.get(self.workers[j], ())) for j in nodes]
        rates = Rates.of(site.profile)
        self.link = site.download + site.upload
        self._replies[:, nodes] = site.workers_ms(loads)[:, columns]
        self._replies[:, [j for j in nodes if not self._layer.loads[j]]] = 0.0
        has_model = site.inbound[:, columns] * (loads[columns] > 0)
        self._overhead[:, nodes] = site.overhead[:, columns] - has_model
        self._overhead += max(rates.site_up, rates.uplink_up)
        self.piece_link = site.upload if self._layer.shards else self.link
        means = self._overhead.mean(axis=0)
        self._speeds = {
            j: (means[j], site.shard_ms[c]) for j, c in zip(nodes, columns, strict=True)
        }

    @property
    def speed(self) -> tuple[float, float]:
        """The site's mean overhead, and its time for each further shard."""
        rate = sum(1 / max(shard_ms, 1e-6) for _, shard_ms in self._speeds.values())
        return float(self.piece_link.mean()), 1 / rate

    def decoded_ms(self, lost: Collection[str]) -> tuple[Times, Times, Times]:
        """Return when the site has its sum, when it has each row, and how much it hands on."""
        layer, family, times = self._layer, self._plan.family, self._replies.copy()
        handed = np.zeros(len(times))
        if not layer.shards:
            return handed, times, handed
        times[:, [j for j, worker in enumerate(self.workers) if worker in lost]] = np.inf
        speeds = {j: speed for j, speed in self._speeds.items() if self.workers[j] not in lost}

        def pieces_ms(node: int, start: Times, rounds: Counts) -> Times | None:
            dealt = _deal(self._plan, layer.coefficients(node), self._holders, speeds, node)
            ends = [
                np.maximum(start, times[rounds, j] - self._overhead[rounds, j])
                + self._worker_ms(j, shards, rounds)
                for j, shards in dealt.items()
            ]
            return np.max(ends, axis=0) if ends else None

        if self._plan.uses_backups:
            times, handed = _with_pieces(layer, family, times, _due_ms(self._replies), pieces_ms)
        return layer_ms(layer, times, family), times, handed

    def piece_ms(self, shards: list[int], rounds: Counts) -> Times:
        """Return how long the site takes for shards that the server hands on to it."""
        dealt = _deal(self._plan, shards, self._holders, self._speeds, -1)
        ends = [self._worker_ms(j, own, rounds) for j, own in dealt.items()]
        ms: Times = self.piece_link[rounds - 1] + (np.max(ends, axis=0) if ends else np.inf)
        return ms

    def _worker_ms(self, node: int, shards: list[int], rounds: Counts) -> Times:
        """A piece meets other delays than the worker's own row, so it takes another round's."""
        ms: Times = self._overhead[rounds - 1, node] + self._speeds[node][1] * self._plan.load(
            shards
        )
        return ms


def _holders(plan: Plan, devices: list[str]) -> dict[int, list[int]]:
    holders = defaultdict(list)
    for node, device in enumerate(devices):
        for shard in plan.holdings.get(device, ()):
            holders[shard].append(node)
    return holders


def _deal(
    plan: Plan,
    shards: Iterable[int],
    holders: Mapping[int, list[int]],
    speeds: Mapping[int, tuple[float, float]],
    late: int,
) -> Dealt:
    """Give each shard to the holder that would finish it first. Nothing, if one has no holder."""
    dealt: Dealt = defaultdict(list)
    timings = [speeds.get(node, (np.inf, 0.0)) for node in range(max(speeds, default=0) + 1)]
    dealer = ListScheduler(*zip(*timings, strict=True))
    for shard in shards:
        if not (among := [node for node in holders[shard] if node != late and node in speeds]):
            return {}
        dealt[dealer.give(plan.load([shard]), among)].append(shard)
    return dealt


def _due_ms(times: Times, slack: float = 1.0) -> Times:
    """Return when each node is overdue. One that is gone is so from the start."""
    typical, usual = np.quantile(np.nan_to_num(times[:500], posinf=0.0), [0.5, USUAL], axis=0)
    margins = [1e3 * margin_s(t / 1e3, u / 1e3) for t, u in zip(typical, usual, strict=True)]
    return np.where(np.isfinite(times[0]), typical + slack * np.array(margins), 0.0)


def _with_pieces(
    layer: Layer,
    family: str,
    times: Times,
    due: Times,
    pieces_ms: Callable[[int, Times, Counts], Times | None],
) -> tuple[Times, Times]:
    """Return when each row is known, and the shards that are handed on, in each round."""
    overdue = np.where(times > due, due, np.inf)
    hopeless = -layer_ms(layer, -overdue, family)
    decoded, known, handed = layer_ms(layer, times, family), times.copy(), np.zeros(len(times))
    for node in np.flatnonzero(layer.loads).tolist():
        start = np.maximum(hopeless, overdue[:, node])
        rounds = np.flatnonzero(start < np.minimum(decoded, times[:, node]))
        if len(rounds) and (ends := pieces_ms(node, start[rounds], rounds)) is not None:
            known[rounds, node] = np.minimum(times[rounds, node], ends)
            handed[rounds] += layer.loads[node]
    return known, handed


def decoded_ms(times: Times, groups: Sequence[Group], stragglers: int, family: str) -> Times:
    """`times` is rounds x nodes. `repetition` takes its first whole group, `roots` any nodes."""
    if family == "repetition":
        first: Times = np.min([times[:, group.nodes].max(axis=1) for group in groups], axis=0)
        return first
    return all_but(times[:, [node for group in groups for node in group.nodes]], stragglers)


def layer_ms(layer: Layer, times: Times, family: str) -> Times:
    """A layer with a quorum takes any nodes too."""
    return decoded_ms(times, layer.groups, layer.stragglers, "roots" if layer.quorum else family)


def in_time(layer: Layer, times: Times, family: str) -> list[int]:
    """Return the nodes whose replies a layer has when it decodes, for the times of one round."""
    (decoded,) = layer_ms(layer, times[None], family)
    order = np.argsort(times, kind="stable").tolist()
    replied = [node for node in order if layer.loads[node] and times[node] <= decoded]
    return replied[: layer.quorum or None]


_CHECKED = 300
_TIMED = 16
"""In a large fleet only this many of the busiest devices are checked, and timed."""


@dataclass(frozen=True)
class Loss:
    """The dearest loss of its kind that the plan survives, and those that it does not survive."""

    device: str | None
    round_ms: float | None
    not_survived: list[str]


def losses(plan: Plan) -> dict[str, Loss]:
    """Return the loss of a "worker" and of a "site", for the round in which it happens."""
    delays = sample_delays(plan.profile, 500)
    busiest = sorted(plan.computing, key=lambda device: -plan.load(plan.computing[device]))
    found = {}
    for kind in ("worker", "site"):
        devices = [d for d in busiest if is_worker(d) == (kind == "worker")][:_CHECKED]
        survived = [device for device in devices if plan.decodes_without(frozenset([device]))]
        times = {
            d: round(float(simulate_rounds(plan, delays, [d]).ms.mean()), 1)
            for d in survived[:_TIMED]
        }
        times = {device: ms for device, ms in times.items() if ms < float("inf")}
        worst = max(times, key=times.__getitem__, default=None)
        found[kind] = Loss(worst, times.get(worst or ""), sorted(set(devices) - set(survived)))
    return found
