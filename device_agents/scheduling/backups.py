"""Backup execution, also called speculative execution: late work also goes to other holders.

A *part* is what one child owes: its row of the round, or a backup task. It has four states:

    on time    its child is present, and its deadline has not passed
    overdue    its deadline has passed, or its child is suspect; its reply counts if it is first
    lost       its child is gone, has failed on it, or has sent a bad reply
    answered

Nothing is backed up while the parts that are on time or answered can still give the sum. Otherwise
as few rows as will do are split into backup tasks, and each shard goes to the holder that would
finish it first. `BackupBudget` lengthens the deadlines where backups keep losing their races.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from statistics import median_low
from typing import NamedTuple

from device_agents.protocol.messages import OWN, Work
from device_agents.scheduling.estimates import Forecast, RoundEstimates, Speed, child_of
from device_agents.scheduling.list_scheduler import ListScheduler
from device_agents.scheduling.tuning import (
    BUDGET_CAPACITY,
    BUDGET_REFILL,
    MAX_BACKOFF_DOUBLINGS,
    MIN_MARGIN_S,
)
from device_agents.sums.collector import Collector
from device_agents.sums.part import Part

_UNKNOWN_SPEED = Speed(0.0, 0.0, 1e-3)
"""Any speed will do where no worker has one, since only their order matters."""


@dataclass
class Availability:
    """What a parent's children can do for a round, at one moment."""

    able: set[str] = field(default_factory=set)
    """The children that can take the round's work."""
    take_backups: set[str] = field(default_factory=set)
    """The able children whose agents can compute a backup task."""
    allow_stealing: set[str] = field(default_factory=set)
    """The able children whose agents can give up queued shards."""
    suspect: set[str] = field(default_factory=set)
    failed: set[tuple[str, int]] = field(default_factory=set)
    """Each child that has given up on a part, with that part's number."""
    promised: dict[str, float] = field(default_factory=dict)
    """When a child should be done by its own account: from its queue, or its reply's progress."""


class Straggler(NamedTuple):
    """Late or lost work of one child, which needs backup tasks."""

    part: Part
    tried: frozenset[str]
    """The children that have been asked for its shards before, including its own."""
    may_answer: bool
    """Whether one of those may still answer."""


class Deadlines:
    """When each request of a round should be answered, and which are late, as seen at `now`.

    `parts` are all requests to children, and `wanted` those whose replies would still help. Each
    gets `backoff` times as long as it should need, and for ever if that is infinite.
    """

    def __init__(
        self,
        parts: Iterable[Part],
        wanted: Iterable[Part],
        work: Work,
        estimates: RoundEstimates,
        children: Availability,
        backoff: float,
        now: float,
    ) -> None:
        self.now, self.children, self.backoff = now, children, backoff
        self.late = set(children.suspect)
        """The children that are suspect, or that owe a part which is overdue, lost or backed up."""
        self._work, self._estimates = work, estimates
        self._due: dict[Part, float] = {}
        self._free: dict[str, float] = {}
        """When each worker should have answered all that it has been asked for."""
        self._busy: set[str] = set()
        asked = [part for part in parts if part.child and part.terms]
        rows = self._forecast_rows([part for part in asked if part.number == OWN])
        owed = set(wanted)
        for part in sorted(asked, key=lambda part: part.number):
            if part in owed:
                forecast = rows.get(part) if part.number == OWN else self._forecast_from_costs(part)
                self._set_deadline(part, forecast)
            if self.is_lost(part) or self.is_overdue(part) or (part.backups and not part.reply):
                self.late.add(part.child)

    @property
    def next_due(self) -> float:
        """When a deadline, or a child's own estimate of its finish, next passes; or infinity."""
        promises = (max(due, self._promised_at(part)) for part, due in self._due.items())
        return min((t for t in (*self._due.values(), *promises) if t > self.now), default=math.inf)

    @property
    def done_at(self) -> float:
        """When the children that are on time should all have answered."""
        times = (time for worker, time in self._free.items() if child_of(worker) not in self.late)
        return max(times, default=self.now)

    def has_backups(self, child: str) -> bool:
        """Say whether backup tasks are running for any work that `child` owes."""
        return any(part.backups for part in self._due if part.child == child)

    def is_lost(self, part: Part) -> bool:
        """Say whether the request `part` cannot be answered: its child is gone, or failed on it."""
        given_up = part.rejected or (part.child, part.number) in self.children.failed
        return not part.reply and (given_up or part.child not in self.children.able)

    def is_overdue(self, part: Part) -> bool:
        """Say whether the request `part` is past its deadline, or its child has missed a ping.

        A missed ping does not count while the backup budget has lengthened the deadlines.
        """
        if part.child in self.children.suspect and not part.reply and self.backoff == 1:
            return True
        return self.now >= self._due.get(part, math.inf)

    def is_covered(self, part: Part, allow_overdue: bool = False) -> bool:
        """Say whether all shards first asked for in `part` are answered or on time somewhere.

        That may be at the child that was asked, at backup workers, or at workers that stole them.
        With `allow_overdue`, work that is late but may still be answered counts too.
        """
        stolen = all(self.is_covered(other, allow_overdue) for other in part.stolen)
        return stolen and self.own_shards_covered(part, allow_overdue)

    def own_shards_covered(self, part: Part, allow_overdue: bool = False) -> bool:
        """Say whether the shards still in the request `part` are answered or on time.

        That may be at its child or at backup workers. Shards that were stolen from it are left out.
        With `allow_overdue`, work that is late but may still be answered counts too.
        """
        if part.reply or not part.terms:
            return True
        if not self.is_lost(part) and (allow_overdue or not self.is_overdue(part)):
            return True
        return bool(part.backups) and all(self.is_covered(b, allow_overdue) for b in part.backups)

    def choose_backups(
        self, straggler: Straggler, avoid: Mapping[int, str]
    ) -> dict[int, str] | None:
        """Return a backup worker for each shard of a straggler, and count those workers as busy.

        Return None if some shard has no other holder, or if the straggler has reported that it will
        be done before the backup workers would be. While the straggler may still answer, holders
        that are late themselves are not used. `avoid` names, for some shards, a worker whose child
        is used only if there is no other.
        """
        part, tried, may_answer = straggler
        estimates = self._estimates
        fit = self.children.take_backups - (tried | self.late if may_answer else tried)
        holders = {k: [w for w in estimates.holders(k) if child_of(w) in fit] for k in part.terms}
        if not all(holders.values()):
            return None
        names = sorted(set().union(*holders.values()))
        nodes = {name: node for node, name in enumerate(names)}
        speeds = [estimates.speed(name) or _UNKNOWN_SPEED for name in names]
        starts = [self._earliest_start(name, speed) for name, speed in zip(names, speeds)]
        scheduler, chosen = ListScheduler(starts, [speed.shard_s for speed in speeds]), {}
        for shard in sorted(holders, key=lambda k: (len(holders[k]), -estimates.load([k]))):
            allowed = [w for w in holders[shard] if child_of(w) != child_of(avoid.get(shard, ""))]
            on_time = [w for w in allowed if child_of(w) not in self.late]
            among = sorted(nodes[w] for w in on_time or allowed or holders[shard])
            chosen[shard] = names[scheduler.give(estimates.load([shard]), among)]
        free = {worker: float(scheduler.free[nodes[worker]]) for worker in chosen.values()}
        backups_done_at = self._plus_margin(max(free.values()))
        is_done_sooner = self.now < self._promised_at(part) < self._plus_margin(backups_done_at)
        if is_done_sooner and not self.is_lost(part):
            return None
        self._free.update(free)
        return chosen

    def _earliest_start(self, worker: str, speed: Speed) -> float:
        """Return when a worker could start a backup task, counting its round trip.

        A busy worker that is past its expected finish is taken to run over by as much again.
        """
        free = self._free.get(worker, self.now)
        if worker in self._busy and free < self.now:
            free = self.now + (self.now - free)
        return max(free, self.now + speed.trip_s)

    def _forecast_rows(self, rows: list[Part]) -> dict[Part, Forecast]:
        """Return how long each child should take over `rows`, its work from the round's start.

        That comes from the shards' costs, the child's earlier replies, or its peers'; a child with
        none of these is left out. If those that have answered took longer than forecast, the
        forecasts from costs and earlier replies are stretched by their median ratio, since the work
        is then longer for everyone.
        """
        estimates, history, plan = self._estimates, self._estimates.history, self._work.plan
        if estimates.is_scheduled:
            known = {row: self._forecast_from_costs(row) for row in rows}
        else:
            known = {
                row: history.forecast_from_history(row.child, plan, estimates.load(row.terms))
                for row in rows
            }
        ratios = [
            (row.answered_at - row.asked_at) / forecast.seconds
            for row, forecast in known.items()
            if forecast and row.reply
        ]
        stretch = max(1.0, median_low(ratios or [1.0]))
        from_peers = lru_cache(None)(
            lambda load: history.forecast_from_peers(estimates.replies, len(rows) - 1, load)
        )
        forecasts = {}
        for row, own in known.items():
            if own:
                forecasts[row] = Forecast(stretch * own.seconds, stretch * own.margin_s)
            elif not estimates.is_scheduled and (guess := from_peers(estimates.load(row.terms))):
                forecasts[row] = guess
        return forecasts

    def _forecast_from_costs(self, part: Part) -> Forecast | None:
        """Return how long the request `part` should take, and its margin before it is late.

        That comes from its shards' costs, its workers' speeds, and their queued work. Return None
        if the speed of one of its workers is unknown.
        """
        estimates, seconds, due_s = self._estimates, 0.0, 0.0
        for worker, shards in part.shards_by_worker().items():
            if not (speed := estimates.speed(worker)):
                return None
            queued_s = self._free.get(worker, 0.0) - part.asked_at
            own_s = max(speed.trip_s, queued_s) + speed.shard_s * estimates.load(shards) + 1e-6
            seconds = max(seconds, own_s)
            due_s = max(due_s, own_s + estimates.margin_s(speed, shards, own_s))
        return Forecast(seconds, due_s - seconds)

    def _set_deadline(self, part: Part, forecast: Forecast | None) -> None:
        """Record when the request `part` is due, and when its workers are free.

        With no `forecast` of its time it is never due. A short request is not due while a backup
        task could still end before the rest of the round.
        """
        shards_by_worker = part.shards_by_worker()
        self._busy.update(shards_by_worker)
        if not forecast:
            return
        largest = self._estimates.largest_load(part)
        for worker, shards in shards_by_worker.items():
            share = self._estimates.load(shards) / largest
            free = part.asked_at + share * forecast.seconds
            self._free[worker] = max(self._free.get(worker, 0.0), free)
        spare_s = self._work.expected_ms / 1e3 - forecast.seconds - MIN_MARGIN_S
        due = part.asked_at + self.backoff * (forecast.seconds + forecast.margin_s)
        self._due[part] = max(due, self._work.sent_at + spare_s, self._queued_ahead_due(part))

    def _queued_ahead_due(self, task: Part) -> float:
        """Return the latest deadline of the work that is queued ahead of a backup task.

        It is 0 for a child's own work, and in a round that has no schedule from the server.
        """
        if task.number == OWN or not self._estimates.is_scheduled:
            return 0.0
        ahead = (due for part, due in self._due.items() if part.child == task.child)
        return max(ahead, default=0.0)

    def _promised_at(self, part: Part) -> float:
        """Return when the child that owes `part` expects to be done, plus a margin; else 0."""
        promised = self.children.promised.get(part.child, 0.0)
        return self._plus_margin(promised) if promised else 0.0

    def _plus_margin(self, time: float) -> float:
        """Return `time` plus the smallest margin that this parent allows."""
        return time + self._estimates.history.slack * MIN_MARGIN_S


def stragglers(collector: Collector, deadlines: Deadlines) -> Iterator[Straggler]:
    """Yield the late or lost requests to back up, until the rest suffice for the collector's sum.

    Give each its backup tasks before asking for the next, since that changes what else is needed.
    """
    rows = collector.rows
    for name in _uncovered_rows(collector, deadlines):
        if collector.weights([n for n, row in rows.items() if deadlines.is_covered(row)]):
            return
        yield from _stragglers_within(rows[name], deadlines, frozenset(), False)


def is_stuck(collector: Collector, deadlines: Deadlines) -> bool:
    """Say whether so much work is lost that the collector's sum needs a child to come back."""
    rows = collector.rows.items()
    alive = [name for name, row in rows if deadlines.is_covered(row, allow_overdue=True)]
    return collector.weights(alive) is None


def _uncovered_rows(collector: Collector, deadlines: Deadlines) -> list[str]:
    """Return the children whose own work is late or lost, in the order in which to back them up.

    First comes a small set with which the sum could be decoded, and then the rest. The list is
    empty if the gradient code can decode without any of them.
    """
    rows = collector.rows
    covered = [name for name, row in rows.items() if deadlines.is_covered(row)]
    if collector.weights(covered):
        return []
    late = sorted(
        rows.keys() - covered, key=lambda n: (bool(rows[n].backups), -len(rows[n].terms), n)
    )
    needed = list(late)
    for name in late:
        if collector.weights([*covered, *(other for other in needed if other != name)]):
            needed.remove(name)
    return needed + [name for name in reversed(late) if name not in needed]


def _stragglers_within(
    part: Part, deadlines: Deadlines, tried: frozenset[str], may_answer: bool
) -> Iterator[Straggler]:
    """Yield the late or lost requests with no backups yet: `part`, or tasks split from it.

    `tried` are the children that were asked for these shards before `part` was, and `may_answer`
    says whether one of them may still reply.
    """
    for other in part.stolen:
        yield from _stragglers_within(other, deadlines, tried, may_answer)
    if deadlines.own_shards_covered(part):
        return
    tried, may_answer = tried | {part.child}, may_answer or not deadlines.is_lost(part)
    if not part.backups:
        yield Straggler(part, tried, may_answer)
        return
    for backup in part.backups:
        yield from _stragglers_within(backup, deadlines, tried, may_answer)


class BackupBudget:
    """Limits the work that a parent wastes on backup tasks which the late child then beats.

    Backups help if a child is late for a cause of its own. If the cause is shared they add load,
    and make more children late. So each race between a late part and its backups has a stake: the
    part's share of the round. It is repaid twice if the backups win, and not at all if they lose.
    """

    def __init__(self) -> None:
        self._balance = BUDGET_CAPACITY
        self._lost_races = 0
        """Since the budget was last full."""

    @property
    def backoff(self) -> float:
        """The factor on every deadline: 1, or while the budget is overdrawn 2, 4 or 8."""
        if self._balance > 0:
            return 1.0
        return 2.0 ** min(1 + math.floor(-self._balance / BUDGET_CAPACITY), MAX_BACKOFF_DOUBLINGS)

    @property
    def is_exhausted(self) -> bool:
        """Whether backups have overdrawn the budget by being beaten more than once.

        Once alone may be bad luck.
        """
        return self._balance <= 0 and self._lost_races > 1

    def refill(self) -> None:
        """Add one round's allowance of work that may be wasted on backup tasks."""
        self._credit(BUDGET_REFILL)

    def stake(self, share: float) -> None:
        """Charge for backup tasks that repeat `share` of the round's work, which may be wasted."""
        self._balance -= share

    def settle(self, share: float, won: bool) -> None:
        """Account for backup tasks that have ended, and were charged `share` of a round's work.

        If they `won`, by answering before the late child, twice that is repaid. Otherwise nothing
        is.
        """
        if won:
            self._credit(2 * share)
        else:
            self._lost_races += 1
            self._balance = max(self._balance, -MAX_BACKOFF_DOUBLINGS * BUDGET_CAPACITY)

    def _credit(self, amount: float) -> None:
        """Add `amount`, a share of a round's work, to the balance, up to its capacity.

        A full budget forgets how often backups were beaten.
        """
        self._balance = min(self._balance + amount, BUDGET_CAPACITY)
        if self._balance == BUDGET_CAPACITY:
            self._lost_races = 0
