"""One `Work` at a parent: the sums that it owes, and the parts that its children owe it."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import count

from device_agents.protocol.filling import is_whole
from device_agents.protocol.first_release import Coefficient
from device_agents.protocol.messages import OWN, Avoid, Body, HandOn, Reply, Term, Timing, Work
from device_agents.roles.handing_on import Children, Outlook, to_cut
from device_agents.roles.pace import Lap, Pace
from device_agents.sums.code import Code, coefficients
from device_agents.sums.collector import (
    CheckedSum,
    Collector,
    Complain,
    Part,
    attachments_of,
    notes_of,
)


@dataclass(frozen=True)
class Finished:
    """A sum, which the parent's own parent knows as `number`, and all that was asked for it."""

    number: int
    sum: CheckedSum
    parts: tuple[Part, ...]
    timings: tuple[Timing, ...]
    running: Body | None = None
    """The sum's body, if it has only begun. It completes when the sum has passed its check."""

    @property
    def handed_on(self) -> int:
        return sum(len(part.terms) for part in self.parts if part.child and part.pieces)


@dataclass
class _Owed:
    collector: Collector
    timings: list[Timing] = field(default_factory=list)


class Round:
    def __init__(self, code: Code, work: Work, pace: Pace, complain: Complain) -> None:
        self.work, self.code = work, code
        self.stuck: tuple[int, ...] = ()
        """The sums that cannot be finished unless a child comes back."""
        self.next_due = math.inf
        self.done_at = 0.0
        """When the sums should be finished, if anything has been handed on."""
        self._pace, self._complain = pace, complain
        self._owed: dict[int, _Owed] = {}
        self._parts: dict[tuple[str, int], tuple[int, Part]] = {}
        self._numbers = count(OWN + 1)
        self._attachments: dict[int, Body] = dict(work.attachments)
        self._avoid: dict[int, str] = {}
        self._laps: dict[str, Lap] = {}

    @property
    def is_open(self) -> bool:
        """Whether any sum is still owed."""
        return bool(self._owed)

    @property
    def keeps_model(self) -> bool:
        """Whether more may be handed on to this parent, when all of its sums are finished."""
        return self.code.stands_by or self.work.standby

    def open_own(self) -> None:
        """Begin the sum that the plan describes."""
        collector = Collector(self.code, self.work, self._complain)
        self._owed[OWN] = _Owed(collector)
        self._parts.update({(name, OWN): (OWN, row) for name, row in collector.rows.items()})

    def open_dealt(self, request: HandOn) -> None:
        """Begin a sum whose shards are all dealt to their holders."""
        terms = coefficients(request.terms)
        self._owed[request.part] = _Owed(Collector(self.code, self.work, self._complain, terms))
        self._attachments.update(request.attachments)
        self._avoid.update(request.avoid)

    def close(self, number: int) -> None:
        """Forget a sum, and free its replies."""
        if owed := self._owed.pop(number, None):
            owed.collector.stop_running()
        self._parts = {key: found for key, found in self._parts.items() if found[0] != number}

    def close_all(self) -> None:
        for number in list(self._owed):
            self.close(number)

    def start_clocks(self, now: float) -> None:
        """The time in which the model was still coming down is no child's doing."""
        for _, part in self._parts.values():
            part.asked_at = now

    def wanted(self) -> Iterator[Part]:
        return (part for owed in self._owed.values() for part in owed.collector.wanted())

    def follow(self, child: str, reply: Reply, now: float) -> Finished | None:
        """Take what there is of a reply. Return a sum, unchecked, that can begin to leave now."""
        number, part = self._parts.get((child, reply.part), (OWN, None))
        if part is None or not part.awaits_reply:
            return None
        if not (running := self._owed[number].collector.follow(part, reply)):
            return None
        terms = running.terms
        replies = tuple((term.child, term.reply) for term in terms)
        found = CheckedSum(running.vector, notes_of(terms), replies, 0.0, attachments_of(terms))
        return replace(self._finished(number, found, now), running=running.body)

    def add(self, child: str, reply: Reply, now: float) -> Finished | None:
        """Take a reply. One that nobody asked for, or that is repeated, is ignored."""
        number, part = self._parts.get((child, reply.part), (OWN, None))
        if part is None or not part.awaits_reply:
            return None
        owed, part.answered_at = self._owed[number], now
        elapsed_s = now - part.asked_at
        if part.number == OWN:
            held_s = min(max(reply.held_ms / 1e3, 0.0), elapsed_s)
            trip_s = max(elapsed_s - held_s, 1e-6)
            load, paced_s = self.code.load(part.terms), reply.paced_ms / 1e3
            self._laps[child] = Lap(self.work.plan, trip_s, held_s, load, paced_s)
            owed.timings.append(Timing(child, 1e3 * (now - self.work.sent_at), reply.held_ms, True))
        if not (found := owed.collector.add(part, reply)):
            return None
        finished = self._finished(number, found, now)
        self.close(number)
        self._learn()
        return finished

    def settle(self, present: Mapping[str, object]) -> None:
        for owed in self._owed.values():
            owed.collector.settle(present.keys())

    def hand_on(self, children: Children, now: float) -> list[Part]:
        """Cut what is late into pieces, and return the parts that were cut."""
        cut: list[Part] = []
        if not is_whole(self.work.body):
            self.start_clocks(now)
        outlook = self._outlook(children, now)
        for number, owed in self._owed.items():
            for part, tried, waiting in to_cut(owed.collector, outlook):
                allowed = self.code.hands_on or not part.child
                if allowed and (dealt := outlook.deal(part, tried, self._avoid, waiting)):
                    part.pieces = [Part(c, next(self._numbers), t, now) for c, t in dealt.items()]
                    self._parts.update({(p.child, p.number): (number, p) for p in part.pieces})
                    cut.append(part)
        if cut:
            outlook = self._outlook(children, now)
            self.done_at = outlook.done_at
        self.next_due = outlook.next_due
        self.stuck = tuple(n for n, owed in self._owed.items() if _stuck(owed.collector, outlook))
        return cut

    def work_for(self, child: str, now: float) -> Work:
        """Return the message that brings `child` the model, and asks for its row if it has one."""
        _, row = self._parts.get((child, OWN), (OWN, None))
        terms = row.terms if row else {}
        return replace(self.work, sent_at=now, standby=not terms, attachments=self._of(terms))

    def request_for(self, piece: Part, now: float) -> HandOn:
        terms = tuple(Term(shard, c.real, c.imag) for shard, c in piece.terms.items())
        paths = ((shard, self._avoid.get(shard, "").partition("/")) for shard in piece.terms)
        avoid = tuple(Avoid(k, below) for k, (top, _, below) in paths if top == piece.child)
        return HandOn(self.work.id, piece.number, terms, now, avoid, self._of(piece.terms))

    def _finished(self, number: int, found: CheckedSum, now: float) -> Finished:
        owed, elapsed_ms = self._owed[number], 1e3 * (now - self.work.sent_at)
        parts = tuple(part for part in owed.collector.parts() if part.terms)
        used = {child: reply for child, reply in found.replies if reply.part == OWN}
        late = (
            Timing(
                p.child,
                elapsed_ms,
                used[p.child].held_ms if p.child in used else 0.0,
                p.child in used,
            )
            for p in parts
            if p.child and p.number == OWN and not p.answered_at
        )
        return Finished(number, found, parts, (*owed.timings, *late))

    def _of(self, shards: Mapping[int, Coefficient]) -> dict[int, Body]:
        return {shard: self._attachments[shard] for shard in shards if shard in self._attachments}

    def _learn(self) -> None:
        for child, lap in self._laps.items():
            self._pace.add(child, lap)
        self._laps = {}

    def _outlook(self, children: Children, now: float) -> Outlook:
        parts = (part for _, part in self._parts.values())
        laps, plan = self._laps, self.work.plan
        return Outlook(parts, self.wanted(), self.code, plan, self._pace, laps, children, now)


def _stuck(collector: Collector, outlook: Outlook) -> bool:
    viable = [name for name, row in collector.rows.items() if outlook.viable(row, patient=True)]
    return collector.weights(viable) is None
