"""One `Work` at a parent: the sums that it owes, and the parts that its children owe it."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import count

from device_agents.protocol.filling import is_whole
from device_agents.protocol.messages import (
    OWN,
    Assignment,
    Avoid,
    Backlog,
    BackupTask,
    Body,
    Coefficient,
    Queue,
    Released,
    Reply,
    Term,
    Timing,
    Work,
)
from device_agents.protocol.names import device_name, gateway_of, worker_of
from device_agents.protocol.ports import PARENT
from device_agents.scheduling.backups import Children, Outlook, to_cut
from device_agents.scheduling.budget import Budget
from device_agents.scheduling.speeds import Lap, Pace
from device_agents.scheduling.stealing import Queues
from device_agents.scheduling.workers import Crew, child_of
from device_agents.sums.code import Code, coefficients
from device_agents.sums.collector import CheckedSum, Collector, Complain, attachments_of, notes_of
from device_agents.sums.part import Part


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
    def backup_shards(self) -> int:
        return sum(len(part.terms) for part in self.parts if part.child and part.pieces)


@dataclass
class _Owed:
    collector: Collector
    timings: list[Timing] = field(default_factory=list)
    races: dict[Part, float] = field(default_factory=dict)
    """The late parts whose pieces are under way, and what was staked on each."""


class Round:
    def __init__(
        self, code: Code, work: Work, pace: Pace, budget: Budget, complain: Complain
    ) -> None:
        self.work, self.code = work, code
        self.stuck: tuple[int, ...] = ()
        """The sums that cannot be finished unless a child comes back."""
        self.next_due = math.inf
        self.done_at = 0.0
        """When the sums should be finished, if any part is late."""
        self.restless = False
        """Whether the mere passing of time may call for a move."""
        self.queues: tuple[Queue, ...] = ()
        self.queued_sums: tuple[int, ...] = ()
        """The workers' queues at the last look, and the sums that were open then."""
        self.released: list[Released] = []
        """What the parent's own parent has yet to hear of the shards that it has recalled."""
        self._crew, self._budget, self._complain = Crew(code, work, pace), budget, complain
        self._size = len(work.shards) or len(code.target)
        if work.assignments:
            self._size = sum(len(hand.shards) for hand in work.assignments)
        self._owed: dict[int, _Owed] = {}
        self._parts: dict[tuple[str, int], tuple[int, Part]] = {}
        self._pieces_of: dict[str, list[int]] = {}
        self._numbers = count(OWN + 1)
        self._attachments: dict[int, Body] = dict(work.attachments)
        self._avoid: dict[int, str] = {}
        self._reports: dict[str, tuple[Backlog, float]] = {}

    @property
    def is_open(self) -> bool:
        """Whether any sum is still owed."""
        return bool(self._owed)

    @property
    def keeps_model(self) -> bool:
        """Whether more may be handed on to this parent, when all of its sums are finished."""
        return self.code.stands_by or self.work.standby

    def open_own(self) -> None:
        """Begin the sum that the work itself asks for."""
        collector = Collector(self.code, self.work, self._complain)
        self._owed[OWN] = _Owed(collector)
        self._parts.update({(name, OWN): (OWN, row) for name, row in collector.rows.items()})

    def open_handed_on(self, request: BackupTask) -> None:
        """Begin a sum whose shards all go to their holders as pieces."""
        collector = Collector(self.code, self.work, self._complain, coefficients(request.terms))
        self._owed[request.part] = _Owed(collector)
        self._attachments.update(request.attachments)
        self._avoid.update(request.avoid)

    def close(self, number: int) -> None:
        """Forget a sum, and free its replies."""
        if owed := self._owed.pop(number, None):
            owed.collector.stop_running()
            for part, stake in owed.races.items():
                self._budget.settle(stake, _pieces_won(part))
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

    def owes_beyond(self, child: str, known: Collection[int]) -> bool:
        """Say quickly whether `child` may owe a part whose number is not `known` to it."""
        numbers = (OWN, *self._pieces_of.get(child, ()))
        parts = (self._parts.get((child, number)) for number in numbers if number not in known)
        return any(found and found[1].awaits_reply for found in parts)

    def rows(self) -> list[Part]:
        """The largest go first, and so start first on a shared link."""
        return sorted(self.wanted(), key=lambda row: -self._crew.load(row.terms))

    def follow(self, child: str, reply: Reply, now: float) -> Finished | None:
        """Take what there is of a reply. Return a sum, unchecked, that can begin to leave now."""
        number, part = self._awaiting(child, reply, now)
        if not (part and (running := self._owed[number].collector.follow(part, reply))):
            return None
        terms = running.terms
        replies = tuple((term.child, term.reply) for term in terms)
        found = CheckedSum(running.vector, notes_of(terms), replies, 0.0, attachments_of(terms))
        return replace(self._finished(number, found, now), running=running.body)

    def add(self, child: str, reply: Reply, now: float) -> Finished | None:
        """Take a reply. One that nobody asked for, or that is repeated, is ignored."""
        number, part = self._awaiting(child, reply, now)
        if not part:
            return None
        owed, part.answered_at = self._owed[number], now
        if part.number == OWN:
            elapsed_s = now - part.asked_at
            held_s = min(max(reply.held_ms / 1e3, 0.0), elapsed_s)
            trip_s, load = max(elapsed_s - held_s, 1e-6), self._crew.longest_load(part)
            lap = Lap(self.work.plan, trip_s, held_s, load, reply.paced_ms / 1e3)
            self._crew.add_lap(child, lap)
            self._crew.note_finished(child, part.terms, held_s)
            owed.timings.append(Timing(child, 1e3 * (now - self.work.sent_at), reply.held_ms, True))
        return self._conclude(number, owed.collector.add(part, reply), now)

    def note_backlog(self, child: str, backlog: Backlog, now: float) -> None:
        self._reports[child] = backlog, now
        _, row = self._parts.get((child, OWN), (OWN, None))
        for number in backlog.parts:
            if found := self._parts.get((child, number)):
                found[1].kept.difference_update(k for q in backlog.queues for k in q.shards[1:])
        for queue in backlog.queues:
            if queue.slowdown > 1:
                self._crew.stretches[device_name(child, queue.worker)] = queue.slowdown
            elif row and OWN in backlog.parts and (speed := self._crew.speed(child)):
                spent_s = now - queue.begun_ms / 1e3 - row.asked_at - speed.trip_s
                self._crew.note_finished(child, row.terms.keys() - set(queue.shards), spent_s)

    def recall(self, number: int, shards: Collection[int]) -> list[Part]:
        """Recall shards of a sum for the parent's own parent. Return the parts that have them."""
        parts, kept = [], set(shards)
        for part in self._owed[number].collector.unrivalled() if number in self._owed else ():
            kept.difference_update(k for k, taker in part.recalled.items() if taker == PARENT)
            if found := kept.intersection(part.terms).difference(part.recalled, part.kept):
                for shard in found:
                    part.recall(shard, PARENT)
                parts.append(part)
                kept -= found
        self._tell_parent(number, (), kept)
        return parts

    def take_released(self, child: str, answer: Released, now: float) -> Finished | None:
        number, part = self._parts.get((child, answer.part), (OWN, None))
        if part is None or not part.awaits_reply:
            return None
        self._settle_recall(number, part, answer.given, answer.kept, now)
        return self._conclude(number, self._owed[number].collector.decode(), now)

    def settle(self, present: Mapping[str, object]) -> None:
        for owed in self._owed.values():
            owed.collector.settle(present.keys())

    def look(self, children: Children, now: float) -> list[Part]:
        """Hand on what is late, and balance the queues. Return the parts with new recalls."""
        if not is_whole(self.work.body):
            self.start_clocks(now)
        self._settle_races()
        promises = self._queues(now).promises() if self._reports else {}
        for child, end in promises.items():
            if child not in children.suspect:
                children.promised[child] = max(children.promised.get(child, 0.0), end)
        outlook = self._outlook(children, now)
        if self._hand_on(outlook):
            outlook = self._outlook(children, now)
            self.done_at = outlook.done_at
        for child in outlook.late.intersection(promises):
            if not outlook.is_cut(child):
                self.done_at = max(self.done_at, promises[child])
        self.next_due = outlook.next_due
        self.stuck = tuple(n for n, owed in self._owed.items() if _stuck(owed.collector, outlook))
        self.restless = bool(self.stuck) or not is_whole(self.work.body)
        if not (self.code.work_stealing and is_whole(self.work.body)):
            return []
        if self.code.has_sites and not self._crew.is_dealt:
            return []
        return self._balance(outlook)

    def work_for(self, child: str, now: float) -> Work:
        """Return the message that brings `child` the model, and asks for its row if it has one."""
        _, row = self._parts.get((child, OWN), (OWN, None))
        terms = row.terms if row else {}
        assignments = tuple(
            hand._replace(shards=tuple(k for k in hand.shards if k in terms))
            for hand in self.work.assignments
            if child_of(hand.worker) == child
        )
        if row and row.may_lack and not assignments:
            assignments = (Assignment(child, tuple(terms)),)
        work = replace(self.work_for_all(), assignments=assignments, attachments=self._of(terms))
        return replace(work, sent_at=now, standby=not terms)

    def work_for_all(self) -> Work:
        """A worker needs no costs."""
        return self.work if self.code.has_sites else replace(self.work, costs=())

    def request_for(self, piece: Part, now: float) -> BackupTask:
        terms = tuple(Term(shard, c.real, c.imag) for shard, c in piece.terms.items())
        shunned = ((shard, self._avoid.get(shard, "")) for shard in piece.terms)
        avoid = tuple(Avoid(k, worker_of(d)) for k, d in shunned if gateway_of(d) == piece.child)
        return BackupTask(self.work.id, piece.number, terms, now, avoid, self._of(piece.terms))

    def _awaiting(self, child: str, reply: Reply, now: float) -> tuple[int, Part | None]:
        """Return the sum and the part that a reply is for. It also shows what was given back."""
        number, part = self._parts.get((child, reply.part), (OWN, None))
        if part is None or not part.awaits_reply:
            return number, None
        if part.may_lack:
            noted = {note.shard for note in reply.notes}
            self._settle_recall(number, part, part.terms.keys() - noted, noted, now)
        return number, part if part.terms else None

    def _settle_recall(
        self, number: int, part: Part, given: Collection[int], kept: Collection[int], now: float
    ) -> None:
        takers = {k: part.recalled.pop(k) for k in (*given, *kept) if k in part.recalled}
        taken = part.take_back(given)
        part.kept.update(takers)
        upward = {shard for shard, taker in takers.items() if taker == PARENT}
        self._tell_parent(number, upward.intersection(taken), upward.difference(taken))
        dealt = {shard: takers[shard] for shard in taken if takers.get(shard)}
        part.released += self._new_parts(number, dealt, taken, now)
        if unclaimed := {shard: c for shard, c in taken.items() if shard not in takers}:
            part.released.append(Part("", OWN, unclaimed, now))

    def _tell_parent(self, number: int, given: Collection[int], kept: Collection[int]) -> None:
        if given or kept:
            self.released.append(Released(self.work.id, number, tuple(given), tuple(kept)))

    def _new_parts(
        self, number: int, dealt: Mapping[int, str], terms: Mapping[int, Coefficient], now: float
    ) -> list[Part]:
        """Return one part for each child whose workers were `dealt` shards."""
        parts: dict[str, Part] = {}
        for shard, worker in dealt.items():
            if (child := child_of(worker)) not in parts:
                parts[child] = Part(child, next(self._numbers), {}, now)
                self._parts[child, parts[child].number] = number, parts[child]
                self._pieces_of.setdefault(child, []).append(parts[child].number)
            parts[child].terms[shard], parts[child].workers[shard] = terms[shard], worker
        return list(parts.values())

    def _hand_on(self, outlook: Outlook) -> bool:
        """Cut what is late or lost into pieces, and say whether anything was."""
        any_cut = False
        for number, owed in self._owed.items():
            for part, tried, waiting in to_cut(owed.collector, outlook):
                is_race = not outlook.lost(part)
                affordable = not is_race or self._budget.caution <= outlook.caution
                allowed = affordable and (self.code.uses_backups or not part.child)
                if allowed and (dealt := outlook.deal(part, tried, self._avoid, waiting)):
                    self._settle_recall(number, part, (), list(part.recalled), outlook.now)
                    part.pieces = self._new_parts(number, dealt, part.terms, outlook.now)
                    any_cut = True
                    if is_race:
                        owed.races[part] = min(len(part.terms) / max(self._size, 1), 0.5)
                        self._budget.stake(owed.races[part])
        return any_cut

    def _settle_races(self) -> None:
        for owed in self._owed.values():
            for part in list(owed.races):
                if not part.pieces or part.own_answers() is not None:
                    self._budget.settle(owed.races.pop(part), _pieces_won(part))

    def _balance(self, outlook: Outlook) -> list[Part]:
        children, now = outlook.children, outlook.now
        takers = children.standing_by - outlook.late - self._crew.strangers()
        queues = self._queues(now)
        recalled: dict[Part, None] = {}
        if queues.may_balance(takers):
            self.restless = True
            for part, shard, taker in queues.moves(takers, children.giving - children.suspect):
                if shard not in self._avoid:
                    part.recall(shard, taker)
                    recalled[part] = None
        if self.work.queued and not self.code.has_sites:
            queues = self._queues(now)
            self.queues, self.queued_sums = queues.report(takers), tuple(self._owed)
        return list(recalled)

    def _conclude(self, number: int, found: CheckedSum | None, now: float) -> Finished | None:
        if not found:
            return None
        finished = self._finished(number, found, now)
        self.close(number)
        self._crew.keep_laps()
        return finished

    def _finished(self, number: int, found: CheckedSum, now: float) -> Finished:
        owed, elapsed_ms = self._owed[number], 1e3 * (now - self.work.sent_at)
        parts = tuple(part for part in owed.collector.parts() if part.terms)
        held_ms = {child: reply.held_ms for child, reply in found.replies if reply.part == OWN}
        late = (
            Timing(p.child, elapsed_ms, held_ms.get(p.child, 0.0), p.child in held_ms)
            for p in parts
            if p.child and p.number == OWN and not p.answered_at
        )
        return Finished(number, found, parts, (*owed.timings, *late))

    def _of(self, shards: Collection[int]) -> dict[int, Body]:
        return {shard: self._attachments[shard] for shard in shards if shard in self._attachments}

    def _queues(self, now: float) -> Queues:
        return Queues(self._crew, self.wanted(), self._reports, self.work.sent_at, now)

    def _outlook(self, children: Children, now: float) -> Outlook:
        races = self.code.uses_backups and not self.code.pinned
        caution = self._budget.caution if races else math.inf
        parts = (part for _, part in self._parts.values())
        return Outlook(parts, self.wanted(), self.work, self._crew, children, caution, now)


def _pieces_won(part: Part) -> bool:
    return not part.reply and bool(part.pieces) and part.own_answers() is not None


def _stuck(collector: Collector, outlook: Outlook) -> bool:
    viable = [name for name, row in collector.rows.items() if outlook.viable(row, patient=True)]
    return collector.weights(viable) is None
