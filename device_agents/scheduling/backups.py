"""Decides, within a round, which late shards go to which other holders.

A part that a child owes is in one of four states:

    hopeful    its child is present, and it is not yet due
    overdue    its due time has passed, or its child is suspect; its reply counts if it is first
    lost       its child is gone, has failed on it, or has sent a bad reply
    answered

Nothing is handed on while the hopeful and answered parts can still give the sum. Otherwise as few
rows as will do are cut into pieces, and each shard goes to the holder that would finish it first.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from statistics import median_low

from device_agents.protocol.capabilities import Capability
from device_agents.protocol.messages import OWN, Work
from device_agents.roles.child_state import ChildState
from device_agents.scheduling.list_scheduler import ListScheduler
from device_agents.scheduling.speeds import Forecast, Speed
from device_agents.scheduling.tuning import LEAST_MARGIN_S
from device_agents.scheduling.workers import Crew, child_of
from device_agents.sums.collector import Collector
from device_agents.sums.part import Part

_UNKNOWN = Speed(0.0, 0.0, 1e-3)


@dataclass
class Children:
    """What a parent knows of its children at this moment."""

    able: set[str] = field(default_factory=set)
    """Those that can take work."""
    standing_by: set[str] = field(default_factory=set)
    """Those of them that understand `BackupTask`."""
    giving: set[str] = field(default_factory=set)
    """Those of them that understand `Release`."""
    suspect: set[str] = field(default_factory=set)
    failed: set[tuple[str, int]] = field(default_factory=set)
    """Each child and part that it has given up on."""
    promised: dict[str, float] = field(default_factory=dict)
    """When each site that is repairing itself, or reply that is arriving, should be done."""

    def add(self, name: str, child: ChildState, able: bool, work: int, now: float) -> None:
        if able:
            self.able.add(name)
            if Capability.BACKUPS in child.status.capabilities:
                self.standing_by.add(name)
            if Capability.SCHEDULING in child.status.capabilities:
                self.giving.add(name)
        if child.suspect:
            self.suspect.add(name)
        if child.status.holding == work:
            self.failed.update((name, number) for number in child.status.failed)
        if child.holding == work:
            self.promised[name] = child.expected_at(now)


class Outlook:
    """When each part of a round is expected and due, as seen at one moment.

    Each part gets `caution` times as long as it should need, and for ever if that is infinite.
    """

    def __init__(
        self,
        parts: Iterable[Part],
        wanted: Iterable[Part],
        work: Work,
        crew: Crew,
        children: Children,
        caution: float,
        now: float,
    ) -> None:
        self.now, self.children, self.caution = now, children, caution
        self._work, self._crew = work, crew
        self._due: dict[Part, float] = {}
        self._free: dict[str, float] = {}
        """When each worker should have answered all that it has been asked for."""
        self._owing: set[str] = set()
        self.late = set(children.suspect)
        asked = [part for part in parts if part.child and part.terms]
        forecasts = self._rows([part for part in asked if part.number == OWN])
        owed = set(wanted)
        for part in sorted(asked, key=lambda part: part.number):
            if part in owed:
                self._expect(part, forecasts.get(part) if part.number == OWN else self._ahead(part))
            if self.lost(part) or self.overdue(part) or (part.pieces and not part.reply):
                self.late.add(part.child)

    @property
    def next_due(self) -> float:
        times = (max(due, self._promised(part)) for part, due in self._due.items())
        return min((t for t in (*self._due.values(), *times) if t > self.now), default=math.inf)

    @property
    def done_at(self) -> float:
        """When the children that are in time should all have answered."""
        times = (time for worker, time in self._free.items() if child_of(worker) not in self.late)
        return max(times, default=self.now)

    def is_cut(self, child: str) -> bool:
        return any(part.pieces for part in self._due if part.child == child)

    def lost(self, part: Part) -> bool:
        given_up = part.refused or (part.child, part.number) in self.children.failed
        return not part.reply and (given_up or part.child not in self.children.able)

    def overdue(self, part: Part) -> bool:
        if part.child in self.children.suspect and not part.reply and self.caution == 1:
            return True
        return self.now >= self._due.get(part, math.inf)

    def viable(self, part: Part, patient: bool = False) -> bool:
        """Say whether `part` is on its way. With `patient`, one that is merely overdue is."""
        released = all(self.viable(other, patient) for other in part.released)
        return released and self.own_viable(part, patient)

    def own_viable(self, part: Part, patient: bool = False) -> bool:
        if part.reply or not part.terms:
            return True
        if not self.lost(part) and (patient or not self.overdue(part)):
            return True
        return bool(part.pieces) and all(self.viable(piece, patient) for piece in part.pieces)

    def deal(
        self, part: Part, tried: set[str], avoid: Mapping[int, str], waiting: bool
    ) -> dict[int, str] | None:
        """Return each shard's stand-in, or None if handing `part` on would not help.

        `tried` have been asked for these shards before. If one of them may yet answer, which
        `waiting` says, then a holder that is late itself is of no use.
        """
        crew, unfit = self._crew, tried | self.late if waiting else tried
        fit = self.children.standing_by - unfit
        holders = {k: [w for w in crew.holders(k) if child_of(w) in fit] for k in part.terms}
        if not all(holders.values()):
            return None
        names = sorted(set().union(*holders.values()))
        nodes = {name: node for node, name in enumerate(names)}
        speeds = [crew.speed(name) or _UNKNOWN for name in names]
        starts = [self._start(name, speed) for name, speed in zip(names, speeds)]
        dealer, dealt = ListScheduler(starts, [speed.shard_s for speed in speeds]), {}
        for shard in sorted(holders, key=lambda k: (len(holders[k]), -crew.load([k]))):
            wanted = [w for w in holders[shard] if child_of(w) != child_of(avoid.get(shard, ""))]
            among = [w for w in wanted if child_of(w) not in self.late] or wanted or holders[shard]
            dealt[shard] = names[dealer.give(crew.load([shard]), sorted(nodes[w] for w in among))]
        free = {worker: float(dealer.free[nodes[worker]]) for worker in dealt.values()}
        done_at = self._with_margin(max(free.values()))
        repairs_itself_sooner = self.now < self._promised(part) < self._with_margin(done_at)
        if repairs_itself_sooner and not self.lost(part):
            return None
        self._free.update(free)
        return dealt

    def _start(self, worker: str, speed: Speed) -> float:
        """A worker that has run over is taken to need as long again."""
        free = self._free.get(worker, self.now)
        if worker in self._owing and free < self.now:
            free = self.now + (self.now - free)
        return max(free, self.now + speed.trip_s)

    def _rows(self, rows: list[Part]) -> dict[Part, Forecast]:
        """If those who have answered were all slow, the work is longer, and nobody is late."""
        crew = self._crew
        if crew.is_dealt:
            known = {row: self._ahead(row) for row in rows}
        else:
            known = {
                r: crew.pace.of_row(r.child, self._work.plan, crew.load(r.terms)) for r in rows
            }
        ratios = [
            (r.answered_at - r.asked_at) / f.seconds for r, f in known.items() if f and r.reply
        ]
        slowdown = max(1.0, median_low(ratios or [1.0]))
        like_peers = lru_cache(None)(
            lambda load: crew.pace.like_peers(crew.laps, len(rows) - 1, load)
        )
        forecasts = {}
        for row, own in known.items():
            if own:
                forecasts[row] = Forecast(slowdown * own.seconds, slowdown * own.margin_s)
            elif not crew.is_dealt and (guess := like_peers(crew.load(row.terms))):
                forecasts[row] = guess
        return forecasts

    def _ahead(self, part: Part) -> Forecast | None:
        """Forecast a part from its shards' costs, and from what its workers must do first."""
        seconds = due_s = 0.0
        for worker, shards in part.assignments().items():
            if not (speed := self._crew.speed(worker)):
                return None
            queued_s = self._free.get(worker, 0.0) - part.asked_at
            own_s = max(speed.trip_s, queued_s) + speed.shard_s * self._crew.load(shards) + 1e-6
            seconds = max(seconds, own_s)
            due_s = max(due_s, own_s + self._crew.margin_s(speed, shards, own_s))
        return Forecast(seconds, due_s - seconds)

    def _expect(self, part: Part, forecast: Forecast | None) -> None:
        """A part is not late while a stand-in could still end before the rest of the round."""
        assignments = part.assignments()
        self._owing.update(assignments)
        if not forecast:
            return
        longest = self._crew.longest_load(part)
        for worker, shards in assignments.items():
            share = self._crew.load(shards) / longest
            self._free[worker] = max(
                self._free.get(worker, 0.0), part.asked_at + share * forecast.seconds
            )
        spare_s = self._work.expected_ms / 1e3 - forecast.seconds - LEAST_MARGIN_S
        due = part.asked_at + self.caution * (forecast.seconds + forecast.margin_s)
        self._due[part] = max(due, self._work.sent_at + spare_s, self._behind(part))

    def _behind(self, piece: Part) -> float:
        """Nor is a piece late while what its child must do first is not."""
        if piece.number == OWN or not self._crew.is_dealt:
            return 0.0
        before = (due for part, due in self._due.items() if part.child == piece.child)
        return max(before, default=0.0)

    def _promised(self, part: Part) -> float:
        promised = self.children.promised.get(part.child, 0.0)
        return self._with_margin(promised) if promised else 0.0

    def _with_margin(self, time: float) -> float:
        return time + self._crew.pace.slack * LEAST_MARGIN_S


def to_cut(collector: Collector, outlook: Outlook) -> Iterator[tuple[Part, set[str], bool]]:
    """Yield the parts to hand on, each with the arguments `tried` and `waiting` of `deal`.

    Cutting one changes what else is needed, so do that before asking for the next.
    """
    rows = collector.rows
    for name in _needed(collector, outlook):
        if collector.weights([n for n, row in rows.items() if outlook.viable(row)]):
            return
        yield from _leaves(rows[name], outlook, set(), False)


def _needed(collector: Collector, outlook: Outlook) -> list[str]:
    """Return the rows that are not viable: first a small set that would do, and then the rest."""
    rows = collector.rows
    spare = [name for name, row in rows.items() if outlook.viable(row)]
    if collector.weights(spare):
        return []
    late = sorted(rows.keys() - spare, key=lambda n: (bool(rows[n].pieces), -len(rows[n].terms), n))
    needed = list(late)
    for name in late:
        if collector.weights([*spare, *(other for other in needed if other != name)]):
            needed.remove(name)
    return needed + [name for name in reversed(late) if name not in needed]


def _leaves(
    part: Part, outlook: Outlook, tried: set[str], waiting: bool
) -> Iterator[tuple[Part, set[str], bool]]:
    for other in part.released:
        yield from _leaves(other, outlook, tried, waiting)
    if outlook.own_viable(part):
        return
    tried, waiting = tried | {part.child}, waiting or not outlook.lost(part)
    if not part.pieces:
        yield part, tried, waiting
        return
    for piece in part.pieces:
        yield from _leaves(piece, outlook, tried, waiting)
