"""Decides, within a round, which late shards go to which other holders.

A part that a child owes is in one of four states:

    hopeful    its child is present, and it is not yet due
    overdue    its due time has passed, or its child is quiet; its reply still counts if it is first
    lost       its child is gone, has failed on it, or has sent a bad reply
    answered

Nothing is handed on while the hopeful and answered parts can still give the sum. Otherwise as few
rows as will do are cut into pieces, and each shard goes to the holder that would finish it first.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from statistics import median_low

from device_agents.protocol.first_release import Coefficient
from device_agents.protocol.messages import OWN
from device_agents.protocol.names import gateway_of
from device_agents.roles.dealer import Dealer
from device_agents.roles.pace import Forecast, Lap, Pace, margin_s
from device_agents.sums.code import Code
from device_agents.sums.collector import Collector, Part


@dataclass
class Children:
    """What a parent knows of its children at this moment."""

    able: set[str] = field(default_factory=set)
    """Those that can take work."""
    standing_by: set[str] = field(default_factory=set)
    """Those of them that understand `HandOn`."""
    quiet: set[str] = field(default_factory=set)
    """Those of them whose answer to the last ping is late."""
    failed: set[tuple[str, int]] = field(default_factory=set)
    """Each child and part that it has given up on."""
    promised: dict[str, float] = field(default_factory=dict)
    """When each site that is repairing itself, or reply that is arriving, should be done."""


class Outlook:
    """When each part of a round is expected and due, as seen at one moment."""

    def __init__(
        self,
        parts: Iterable[Part],
        wanted: Iterable[Part],
        code: Code,
        plan: int,
        pace: Pace,
        laps: Mapping[str, Lap],
        children: Children,
        now: float,
    ) -> None:
        self.now, self.children, self._code, self._pace = now, children, code, pace
        self._laps = laps
        self._due: dict[Part, float] = {}
        self._free: dict[str, float] = {}
        """When each child should have answered all that it has been asked for."""
        self._late = set(children.quiet)
        asked = [part for part in parts if part.child and part.terms]
        forecasts = self._rows([p for p in asked if p.number == OWN], plan)
        owed = set(wanted)
        for part in sorted(asked, key=lambda part: part.number):
            if part in owed:
                self._expect(part, forecasts.get(part) if part.number == OWN else self._piece(part))
            elif part.answered_at:
                self._free[part.child] = max(self._free.get(part.child, 0.0), part.answered_at)
            if self.lost(part) or self.overdue(part) or (part.pieces and not part.reply):
                self._late.add(part.child)

    @property
    def next_due(self) -> float:
        times = (max(due, self._promised(part)) for part, due in self._due.items())
        return min((t for t in (*self._due.values(), *times) if t > self.now), default=math.inf)

    @property
    def done_at(self) -> float:
        """When the children that are in time should all have answered."""
        return max((t for c, t in self._free.items() if c not in self._late), default=self.now)

    def lost(self, part: Part) -> bool:
        given_up = part.refused or (part.child, part.number) in self.children.failed
        return not part.reply and (given_up or part.child not in self.children.able)

    def overdue(self, part: Part) -> bool:
        if part.child in self.children.quiet and not part.reply:
            return True
        return self.now > self._due.get(part, math.inf)

    def viable(self, part: Part, patient: bool = False) -> bool:
        """Say whether `part` is on its way. With `patient`, one that is merely overdue is."""
        if part.reply or not part.terms:
            return True
        if not self.lost(part) and (patient or not self.overdue(part)):
            return True
        return bool(part.pieces) and all(self.viable(piece, patient) for piece in part.pieces)

    def deal(
        self, part: Part, tried: set[str], avoid: Mapping[int, str], waiting: bool
    ) -> dict[str, dict[int, Coefficient]] | None:
        """Return each stand-in's terms, or None if handing `part` on would not help.

        `tried` have been asked for these shards before. If one of them may yet answer, which
        `waiting` says, then a holder that is late itself is of no use.
        """
        unfit = tried | self._late if waiting else tried
        fit = self.children.standing_by - unfit
        holders = {k: [c for c in self._code.holders.get(k, ()) if c in fit] for k in part.terms}
        if not all(holders.values()):
            return None
        names = sorted(set().union(*holders.values()))
        speeds = [self._pace.speed(name, self._laps) or (0.0, 1e-3) for name in names]
        starts = [max(self._free.get(c, 0.0), self.now + s[0]) for c, s in zip(names, speeds)]
        dealer = Dealer(starts, [shard_s for _, shard_s in speeds])
        dealt: dict[str, dict[int, Coefficient]] = {}
        for shard in sorted(holders, key=lambda k: (len(holders[k]), -self._code.load([k]))):
            wanted = [c for c in holders[shard] if c != gateway_of(avoid.get(shard, ""))]
            among = [c for c in wanted if c not in self._late] or wanted or holders[shard]
            node = dealer.give(self._code.load([shard]), sorted(map(names.index, among)))
            dealt.setdefault(names[node], {})[shard] = part.terms[shard]
        free = dict(zip(names, dealer.free.tolist()))
        done_at = self._with_margin(max(free[child] for child in dealt))
        repairs_itself_sooner = self.now < self._promised(part) < self._with_margin(done_at)
        if repairs_itself_sooner and not self.lost(part):
            return None
        self._free.update({child: free[child] for child in dealt})
        return dealt

    def _rows(self, rows: list[Part], plan: int) -> dict[Part, Forecast]:
        """If those who have answered were all slow, the work is longer, and nobody is late."""
        pace, loads = self._pace, {row: self._code.load(row.terms) for row in rows}
        known = {row: pace.of_row(row.child, plan, loads[row]) for row in rows}
        ratios = [
            (r.answered_at - r.asked_at) / f.seconds for r, f in known.items() if f and r.reply
        ]
        stretch = max(1.0, median_low(ratios or [1.0]))
        forecasts = {}
        for row, own in known.items():
            if own:
                forecasts[row] = Forecast(stretch * own.seconds, stretch * own.margin_s)
            elif guess := pace.like_peers(self._laps.values(), len(rows) - 1, loads[row]):
                forecasts[row] = guess
        return forecasts

    def _piece(self, piece: Part) -> Forecast | None:
        if not (speed := self._pace.speed(piece.child, self._laps)):
            return None
        queued_s = self._free.get(piece.child, 0.0) - piece.asked_at
        seconds = max(speed[0], queued_s) + speed[1] * self._code.load(piece.terms)
        return Forecast(seconds, self._pace.slack * margin_s(seconds, 1.1 * seconds))

    def _expect(self, part: Part, forecast: Forecast | None) -> None:
        if forecast:
            self._free[part.child] = part.asked_at + forecast.seconds
            self._due[part] = self._free[part.child] + forecast.margin_s

    def _promised(self, part: Part) -> float:
        promised = self.children.promised.get(part.child, 0.0)
        return self._with_margin(promised) if promised else 0.0

    def _with_margin(self, time: float) -> float:
        return time + self._pace.slack * margin_s(0.0, 0.0)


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
    if outlook.viable(part):
        return
    tried, waiting = tried | {part.child}, waiting or not outlook.lost(part)
    if not part.pieces:
        yield part, tried, waiting
        return
    for piece in part.pieces:
        yield from _leaves(piece, outlook, tried, waiting)
