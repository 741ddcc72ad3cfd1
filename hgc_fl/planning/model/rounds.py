"""Simulates whole rounds under a plan from sampled delays, with backup execution and lost devices.

Backup execution follows the agents' own rule. A child is overdue a margin after its typical time.
Once the others can no longer give the sum, its shards go to the holders that would finish them
first, and the sooner of its own reply and their backup tasks counts. Two things are left out:
backup workers that serve two late children at once, and the choice of another backup worker when
one is late itself.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from device_agents.protocol.names import device_name, is_worker
from device_agents.scheduling.list_scheduler import ListScheduler
from device_agents.scheduling.tuning import GATEWAY_SLACK, HIGH_QUANTILE, margin_s
from hgc_fl.coding.allocation import Counts, Group
from hgc_fl.coding.layer import Layer
from hgc_fl.planning import tuning
from hgc_fl.planning.model.delays import MIN_SHARD_MS, Delays, Rates, Times, all_but, sample_delays
from hgc_fl.planning.model.plan import Plan

BackupTasks = dict[int, list[int]]
"""The shards that each backup worker, or backup site, is asked for."""


@dataclass(frozen=True)
class Rounds:
    """The times of simulated rounds, in ms.

    A child's result is there with its own reply, or with the replies of its backups if sooner.
    """

    ms: Times
    """The length of each round."""
    gateways_ms: Times
    """When the server has each gateway's result (rounds x gateways)."""
    sites_ms: list[Times]
    """For each site, when its gateway has each worker's result (rounds x workers)."""
    backup_shards: Times
    """How many shards were sent to backup workers in each round."""


def simulate_rounds(plan: Plan, delays: Delays, lost: Collection[str] = ()) -> Rounds:
    """Simulate one round of `plan` for each sample in `delays`, and return the rounds' times.

    In each round the `lost` devices fail without warning. Devices are matched by name, and one that
    `delays` lacks is known to be gone.
    """
    count = len(next(iter(delays.values())).download)
    sites = [_SiteModel(plan, i, delays, count) for i in range(len(plan.profile))]
    healthy, replies, sites_ms, backup_shards = [], [], [], np.zeros(count)
    for site in sites:
        decoded, rows, in_site = site.decoded_ms(())
        healthy.append(decoded + site.link)
        if any(worker in lost for worker in site.workers):
            decoded, rows, in_site = site.decoded_ms(lost)
        replies.append(decoded + (np.inf if site.name in lost else site.link))
        sites_ms.append(rows)
        backup_shards += in_site
    times = np.column_stack(replies)
    if plan.uses_backups and len(sites) > 1:
        holders = _holders(plan, [site.name for site in sites])
        speeds = {i: site.speed for i, site in enumerate(sites) if np.isfinite(times[0, i])}

        def backups_done_ms(node: int, start: Times, rounds: Counts) -> Times | None:
            """Return when other sites have computed gateway `node`'s shards, or None if none can.

            They are asked at the times `start`, in the simulated rounds with the indices `rounds`.
            """
            tasks = _assign_backups(plan, plan.top.coefficients(node), holders, speeds, node)
            ends = [
                np.maximum(start, times[rounds, i] - sites[i].backup_link[rounds])
                + sites[i].backup_ms(shards, rounds)
                for i, shards in tasks.items()
            ]
            return np.max(ends, axis=0) if ends else None

        deadlines = _deadlines_ms(np.column_stack(healthy), GATEWAY_SLACK)
        times, across_sites = _with_backups(
            plan.top, plan.family, times, deadlines, backups_done_ms
        )
        backup_shards += across_sites
    return Rounds(layer_ms(plan.top, times, plan.family), times, sites_ms, backup_shards)


def round_ms(plan: Plan, delays: Delays) -> Times:
    """Return how long a round of `plan` takes, for each sampled round in `delays`."""
    return simulate_rounds(plan, delays).ms


class _SiteModel:
    """Simulates one site under a plan, with its delays in the order of the plan's workers.

    `link` is the uplink's time there and back in each round, and `backup_link` what a backup task
    from the server pays of that. Both are infinite if the site is gone.
    """

    def __init__(self, plan: Plan, index: int, delays: Delays, count: int) -> None:
        """Prepare to simulate the plan's site number `index`, over `count` sampled rounds."""
        self.name, self.workers = plan.profile[index].name, plan.workers[index]
        self._plan, self._layer = plan, plan.sites[index]
        self.link = self.backup_link = np.full(count, np.inf)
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
        self.backup_link = site.upload if self._layer.shards else self.link
        means = self._overhead.mean(axis=0)
        self._speeds = {
            j: (means[j], site.shard_ms[c]) for j, c in zip(nodes, columns, strict=True)
        }

    @property
    def speed(self) -> tuple[float, float]:
        """The site's speed as a backup site: its mean overhead in ms, and its ms for each shard."""
        rate = sum(1 / max(shard_ms, MIN_SHARD_MS) for _, shard_ms in self._speeds.values())
        return float(self.backup_link.mean()), 1 / rate

    def decoded_ms(self, lost: Collection[str]) -> tuple[Times, Times, Times]:
        """Simulate the site's rounds, in which the `lost` workers never reply.

        Return, for each round: when the gateway has its sum, when it has each worker's result, and
        how many shards it sends to backup workers.
        """
        layer, family, times = self._layer, self._plan.family, self._replies.copy()
        backup_shards = np.zeros(len(times))
        if not layer.shards:
            return backup_shards, times, backup_shards
        times[:, [j for j, worker in enumerate(self.workers) if worker in lost]] = np.inf
        speeds = {j: speed for j, speed in self._speeds.items() if self.workers[j] not in lost}

        def backups_done_ms(node: int, start: Times, rounds: Counts) -> Times | None:
            """Return when other workers have computed worker `node`'s shards, or None if none can.

            They are asked at the times `start`, in the simulated rounds with the indices `rounds`.
            """
            tasks = _assign_backups(
                self._plan, layer.coefficients(node), self._holders, speeds, node
            )
            ends = [
                np.maximum(start, times[rounds, j] - self._overhead[rounds, j])
                + self._backup_task_ms(j, shards, rounds)
                for j, shards in tasks.items()
            ]
            return np.max(ends, axis=0) if ends else None

        if self._plan.uses_backups:
            times, backup_shards = _with_backups(
                layer, family, times, _deadlines_ms(self._replies), backups_done_ms
            )
        return layer_ms(layer, times, family), times, backup_shards

    def backup_ms(self, shards: list[int], rounds: Counts) -> Times:
        """Return how long this site takes for a backup task of `shards` from the server.

        There is one time for each simulated round whose index is in `rounds`. It is infinite if the
        site's workers do not hold all of the shards.
        """
        tasks = _assign_backups(self._plan, shards, self._holders, self._speeds, -1)
        ends = [self._backup_task_ms(j, own, rounds) for j, own in tasks.items()]
        ms: Times = self.backup_link[rounds - 1] + (np.max(ends, axis=0) if ends else np.inf)
        return ms

    def _backup_task_ms(self, node: int, shards: list[int], rounds: Counts) -> Times:
        """Return how long the site's worker number `node` takes for a backup task of `shards`.

        There is one time for each simulated round whose index is in `rounds`. The task meets other
        delays than the worker's own work, so it takes the previous round's.
        """
        _, shard_ms = self._speeds[node]
        ms: Times = self._overhead[rounds - 1, node] + shard_ms * self._plan.load(shards)
        return ms


def _holders(plan: Plan, devices: list[str]) -> dict[int, list[int]]:
    """Return, for each shard, the indices of those of `devices` that hold it."""
    holders = defaultdict(list)
    for node, device in enumerate(devices):
        for shard in plan.holdings.get(device, ()):
            holders[shard].append(node)
    return holders


def _assign_backups(
    plan: Plan,
    shards: Iterable[int],
    holders: Mapping[int, list[int]],
    speeds: Mapping[int, tuple[float, float]],
    late: int,
) -> BackupTasks:
    """Give each of a late child's `shards` to the other holder that would finish it first.

    Children are indices, and `late` is the late one's, or -1 for none. `holders` has each shard's
    holders, and `speeds` each living child's overhead in ms and its ms for a shard. Return the
    shards of each backup worker, or {} if some shard has no other living holder.
    """
    tasks: BackupTasks = defaultdict(list)
    timings = [speeds.get(node, (np.inf, 0.0)) for node in range(max(speeds, default=0) + 1)]
    scheduler = ListScheduler(*zip(*timings, strict=True))
    for shard in shards:
        if not (among := [node for node in holders[shard] if node != late and node in speeds]):
            return {}
        tasks[scheduler.give(plan.load([shard]), among)].append(shard)
    return tasks


def _deadlines_ms(times: Times, slack: float = 1.0) -> Times:
    """Return when each child counts as late: its median time plus a margin for its spread.

    `times` has the children's reply times (rounds x children), and `slack` multiplies the margin. A
    child that is gone, with infinite times, is late from the start.
    """
    sample = np.nan_to_num(times[: tuning.ROUGH_ROUNDS], posinf=0.0)
    typical, usual = np.quantile(sample, [0.5, HIGH_QUANTILE], axis=0)
    margins = [1e3 * margin_s(t / 1e3, u / 1e3) for t, u in zip(typical, usual, strict=True)]
    return np.where(np.isfinite(times[0]), typical + slack * np.array(margins), 0.0)


def _with_backups(
    layer: Layer,
    family: str,
    times: Times,
    deadlines: Times,
    backups_done_ms: Callable[[int, Times, Counts], Times | None],
) -> tuple[Times, Times]:
    """Simulate backup execution for one parent, whose children reply at `times` (rounds x nodes).

    `layer` is the gradient code over those children, `family` its kind, and `deadlines` say when
    each is late. `backups_done_ms(node, start, rounds)` says when backups that begin at `start`
    would be done, or None if there are none. Return when each child's result is known, from itself
    or its backups, and how many shards went to backups in each round.
    """
    overdue = np.where(times > deadlines, deadlines, np.inf)
    # From this time on, so many nodes are overdue that the others cannot give the sum.
    blocked_at = -layer_ms(layer, -overdue, family)
    decoded = layer_ms(layer, times, family)
    known, backup_shards = times.copy(), np.zeros(len(times))
    for node in np.flatnonzero(layer.loads).tolist():
        start = np.maximum(blocked_at, overdue[:, node])
        rounds = np.flatnonzero(start < np.minimum(decoded, times[:, node]))
        if len(rounds) and (ends := backups_done_ms(node, start[rounds], rounds)) is not None:
            known[rounds, node] = np.minimum(times[rounds, node], ends)
            backup_shards[rounds] += layer.loads[node]
    return known, backup_shards


def decoded_ms(times: Times, groups: Sequence[Group], stragglers: int, family: str) -> Times:
    """Return when enough children have replied for their parent to decode the sum, in each round.

    `times` has the reply times (rounds x children), and `groups` are the sets of children that can
    each give the sum. The gradient code's `family` "repetition" needs one whole group, and "roots"
    all children but any `stragglers` of them.
    """
    if family == "repetition":
        first: Times = np.min([times[:, group.nodes].max(axis=1) for group in groups], axis=0)
        return first
    return all_but(times[:, [node for group in groups for node in group.nodes]], stragglers)


def layer_ms(layer: Layer, times: Times, family: str) -> Times:
    """Return when a parent has its sum in each round, given reply `times` (rounds x children).

    `layer` is the gradient code over its children, and `family` its kind, "roots" or "repetition".
    A layer with a quorum takes whichever children are first, as "roots" does.
    """
    return decoded_ms(times, layer.groups, layer.stragglers, "roots" if layer.quorum else family)


def nodes_in_time(layer: Layer, times: Times, family: str) -> list[int]:
    """Return the indices of the children that have replied when their parent decodes its sum.

    `times` has their reply times in one round, and the earliest child comes first in the result.
    `layer` is the gradient code over them, and `family` its kind, "roots" or "repetition".
    """
    (decoded,) = layer_ms(layer, times[None], family)
    order = np.argsort(times, kind="stable").tolist()
    replied = [node for node in order if layer.loads[node] and times[node] <= decoded]
    return replied[: layer.quorum or None]


@dataclass(frozen=True)
class Loss:
    """What losing one worker, or one site, does to a plan.

    `device` is the survivable loss that slows a round most, and `round_ms` that round's mean.
    `not_survived` are the devices without which a round cannot finish.
    """

    device: str | None
    round_ms: float | None
    not_survived: list[str]


def losses(plan: Plan) -> dict[str, Loss]:
    """Return what the sudden loss of one device does to a round, by the keys "worker" and "site".

    Each has the survivable loss that slows the round most, and the losses that it cannot survive.
    In a large fleet only the busiest devices are tried.
    """
    delays = sample_delays(plan.profile, tuning.ROUGH_ROUNDS)
    busiest = sorted(plan.computing, key=lambda device: -plan.load(plan.computing[device]))
    found = {}
    for kind in ("worker", "site"):
        devices = [d for d in busiest if is_worker(d) == (kind == "worker")][
            : tuning.LOSSES_CHECKED
        ]
        survived = [device for device in devices if plan.decodes_without(frozenset([device]))]
        times = {
            d: round(float(simulate_rounds(plan, delays, [d]).ms.mean()), 1)
            for d in survived[: tuning.LOSSES_TIMED]
        }
        times = {device: ms for device, ms in times.items() if ms < float("inf")}
        worst = max(times, key=times.__getitem__, default=None)
        found[kind] = Loss(worst, times.get(worst or ""), sorted(set(devices) - set(survived)))
    return found
