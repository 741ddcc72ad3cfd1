"""One `Work` at a parent: the sums that it owes upward, and the parts that its children owe it.

A parent owes the round's own sum. A gateway owes one more for each backup task that the server
gives its site. Sums and parts are known by their numbers, and `OWN` is that of the first.

Under a quorum, the own sum may leave in *instalments*: see `take_instalment`.

This is the state that the rules in `scheduling/` read, and the only code that changes it.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import count

from device_agents.protocol.copying import replace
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
from device_agents.scheduling.backups import (
    Availability,
    BackupBudget,
    Deadlines,
    is_stuck,
    stragglers,
)
from device_agents.scheduling.estimates import ReplyTiming, RoundEstimates, SpeedEstimator, child_of
from device_agents.scheduling.patience import Patience
from device_agents.scheduling.stealing import Queues
from device_agents.scheduling.tuning import MAX_STAKE
from device_agents.sums.code import Code, coefficients
from device_agents.sums.collector import CheckedSum, Collector, Complain, attachments_of, notes_of
from device_agents.sums.part import Part


@dataclass(frozen=True)
class Finished:
    """A finished sum, and all that the children were asked for to make it.

    `work` is the id of its work. `number` is `OWN` for the work's own sum, or else the number of a
    backup task.
    """

    work: int
    number: int
    sum: CheckedSum
    parts: tuple[Part, ...]
    timings: tuple[Timing, ...]
    running: Body | None = None
    """The sum's body, if it has only begun. It completes when the sum has passed its check."""
    instalment: bool = False
    """Whether it is one of several, which together have the shards that were asked for."""
    recalled: int = 0
    """If not 0, it answers nothing: it is a late worker's reply in the round of this number."""

    @property
    def backup_shards(self) -> int:
        """How many of its shards were sent to backup workers."""
        return sum(len(part.terms) for part in self.parts if part.child and part.backups)


@dataclass
class _OpenSum:
    """A sum that is still being collected."""

    collector: Collector
    timings: list[Timing] = field(default_factory=list)
    races: dict[Part, float] = field(default_factory=dict)
    """The late parts whose backup tasks are running, and the budget's stake on each."""
    has_instalments: bool = False


class Round:
    """Collects the replies to one `Work`, and moves shards between children while it is open."""

    def __init__(
        self,
        code: Code,
        work: Work,
        history: SpeedEstimator,
        budget: BackupBudget,
        complain: Complain,
        patience: Patience,
    ) -> None:
        self.work, self.code = work, code
        self.stuck: tuple[int, ...] = ()
        """The sums that cannot be finished unless a child comes back."""
        self.next_due = math.inf
        """When `reschedule` must next be called, if nothing arrives before."""
        self.done_at = 0.0
        """When the sums should be finished. It is 0 until some part is late."""
        self.needs_polling = False
        """Whether the mere passing of time, with no deadline, may call for `reschedule`."""
        self.queues: tuple[Queue, ...] = ()
        self.queued_sums: tuple[int, ...] = ()
        """The workers' queues at the last `reschedule`, and the sums that were open then."""
        self._estimates = RoundEstimates(code, work, history)
        self._budget, self._complain, self._patience = budget, complain, patience
        self._lost: set[Part] = set()
        """The wanted requests that could not be answered at the last `reschedule`."""
        self._shortest_queue = 1
        self._unsent_since = 0.0
        """When the first reply came that is in no instalment yet, or 0."""
        self._shard_count = len(work.shards) or len(code.target)
        if work.assignments:
            self._shard_count = sum(len(assignment.shards) for assignment in work.assignments)
        self._sums: dict[int, _OpenSum] = {}
        self._parts: dict[tuple[str, int], tuple[int, Part]] = {}
        """From a child and a part's number, to the number of the part's sum and the part."""
        self._task_numbers: dict[str, list[int]] = {}
        self._numbers = count(OWN + 1)
        self._attachments: dict[int, Body] = dict(work.attachments)
        self._avoid: dict[int, str] = {}
        self._reports: dict[str, tuple[Backlog, float]] = {}
        self._steal_answers: list[Released] = []

    @property
    def is_open(self) -> bool:
        """Whether any sum is still owed."""
        return bool(self._sums)

    @property
    def keeps_model(self) -> bool:
        """Whether the model is needed after the last sum, since a backup task may yet come."""
        return self.code.stands_by or self.work.standby

    @property
    def is_hopeless(self) -> bool:
        """Whether the own sum is stuck, and no more of it will come unless a child comes back."""
        if OWN not in self.stuck or OWN not in self._sums:
            return False
        if not self.work.instalments:
            return True
        collector = self._sums[OWN].collector
        return not collector.answered() and self._lost.issuperset(collector.wanted())

    @property
    def instalment_due(self) -> float:
        """When a gateway should send the replies that it has, without the rest; or infinity."""
        if not (self._unsent_since and OWN in self._sums and self._sums[OWN].collector.answered()):
            return math.inf
        if self._sums[OWN].collector.running:  # The whole sum is on its way already.
            return math.inf
        return self.wait_until(self._unsent_since - self.work.sent_at)

    def wait_until(self, pace_s: float, delay_s: float = 0.0) -> float:
        """Return until when the rest of the own sum is worth waiting for, or 0 if it is not.

        `pace_s` is how long the quick workers have taken, and `delay_s` how long after its round's
        start this work was sent.
        """
        wanted = self._sums[OWN].collector.wanted() if OWN in self._sums else ()
        parts = (part for part in wanted if part not in self._lost)
        return self._patience.wait_until(
            parts, self._estimates, pace_s, self._shortest_queue, delay_s
        )

    def owing_workers(self) -> Iterator[tuple[str, list[int]]]:
        """Yield each worker that still owes some shards to any open sum, with those shards."""
        for part in self.wanted():
            yield from self._estimates.shards_by_worker(part).items()

    def take_instalment(self, now: float) -> Finished | None:
        """Return the sum of the own sum's replies so far, if any. Later sums leave those out.

        The work must allow instalments. The sum stays open, and `add_reply` returns its last one.
        """
        self._unsent_since = 0.0
        if not (self.work.instalments and (open_sum := self._sums.get(OWN))):
            return None
        answered = open_sum.collector.answered()
        if not (answered and (found := open_sum.collector.instalment(answered))):
            return None
        self._settle_races()
        finished = self._describe(OWN, found, now)
        for part in answered:
            part.take()
        open_sum.has_instalments = True
        self._estimates.save_to_history()
        return replace(finished, parts=tuple(p for p in finished.parts if p.taken), instalment=True)

    def open_own_sum(self) -> None:
        """Begin to collect the sum that the work itself asks for, from each child's own shards."""
        collector = Collector(self.code, self.work, self._complain)
        self._sums[OWN] = _OpenSum(collector)
        self._parts.update({(name, OWN): (OWN, row) for name, row in collector.rows.items()})
        if self.work.instalments:
            queues = (len(shards) for _, shards in self.owing_workers())
            self._shortest_queue = min(queues, default=1)

    def open_backup_sum(self, task: BackupTask) -> None:
        """Begin to collect the sum of a backup task. `reschedule` gives its shards to holders."""
        collector = Collector(self.code, self.work, self._complain, coefficients(task.terms))
        self._sums[task.part] = _OpenSum(collector)
        self._attachments.update(task.attachments)
        self._avoid.update(task.avoid)

    def close(self, number: int) -> None:
        """Forget a sum, free its replies, and tell the budget whether its backup tasks paid.

        `number` is `OWN` for the work's own sum, or else the number of a backup task.
        """
        if open_sum := self._sums.pop(number, None):
            open_sum.collector.stop_running()
            for part, stake in open_sum.races.items():
                self._budget.settle(stake, _backups_won(part))
        self._parts = {key: found for key, found in self._parts.items() if found[0] != number}

    def close_all(self) -> None:
        for number in list(self._sums):
            self.close(number)

    def restart_clocks(self, now: float) -> None:
        """Time all requests from `now`, so no child is late for a model that was still coming."""
        for _, part in self._parts.values():
            part.asked_at = now

    def wanted(self) -> Iterator[Part]:
        """Yield what children still owe to any open sum, where a reply would still help."""
        return (part for open_sum in self._sums.values() for part in open_sum.collector.wanted())

    def owes_other_than(self, child: str, known: Collection[int]) -> bool:
        """Say whether `child` owes a reply to a request whose number is not among `known`."""
        numbers = (OWN, *self._task_numbers.get(child, ()))
        parts = (self._parts.get((child, number)) for number in numbers if number not in known)
        return any(found and found[1].awaits_reply for found in parts)

    def rows(self) -> list[Part]:
        """Return what the children still owe, the most work first.

        Requests are sent in this order, so the largest start first on a shared link.
        """
        return sorted(self.wanted(), key=lambda row: -self._estimates.load(row.terms))

    def add_partial_reply(self, child: str, reply: Reply, now: float) -> Finished | None:
        """Take a reply that is still arriving. Return its sum if that can now be streamed upward.

        That sum is unchecked, and its last bytes are held back until it has passed its check.
        """
        number, part = self._match_reply(child, reply, now)
        if not (part and (running := self._sums[number].collector.follow(part, reply))):
            return None
        terms = running.terms
        replies = tuple((term.child, term.reply) for term in terms)
        found = CheckedSum(running.vector, notes_of(terms), replies, 0.0, attachments_of(terms))
        return replace(self._describe(number, found, now), running=running.body)

    def add_reply(self, child: str, reply: Reply, now: float) -> Finished | None:
        """Take and time a whole reply, and return the sum that it completes, if any.

        A reply that nobody asked for, or that is repeated, is ignored.
        """
        if reply.recalled:
            return self._recall(child, reply)
        number, part = self._match_reply(child, reply, now)
        if not part:
            return None
        open_sum, part.answered_at = self._sums[number], now
        elapsed_s = now - part.asked_at
        held_s = min(max(reply.held_ms / 1e3, 0.0), elapsed_s)
        trip_s, load = max(elapsed_s - held_s, 1e-6), self._estimates.largest_load(part)
        timing = ReplyTiming(self.work.plan, trip_s, held_s, load, reply.paced_ms / 1e3)
        if part.number == OWN:
            self._estimates.add_reply(child, timing)
            self._estimates.note_progress(child, part.terms, held_s)
            since_start_ms = 1e3 * (now - self.work.sent_at)
            open_sum.timings.append(Timing(child, since_start_ms, reply.held_ms, True))
        if self.work.instalments and number == OWN:
            self._patience.add(part, timing, self._estimates)
            self._unsent_since = self._unsent_since or now
        return self._finish(number, open_sum.collector.add(part, reply), now)

    def add_backlog(self, child: str, backlog: Backlog, now: float) -> None:
        """Take a child's report of its queues, and learn from it which workers have slowed down.

        Shards that the report shows as not begun may be stolen again.
        """
        self._reports[child] = backlog, now
        _, row = self._parts.get((child, OWN), (OWN, None))
        for number in backlog.parts:
            if found := self._parts.get((child, number)):
                found[1].kept.difference_update(k for q in backlog.queues for k in q.shards[1:])
        for queue in backlog.queues:
            if queue.slowdown > 1:
                self._estimates.note_slowdown(device_name(child, queue.worker), queue.slowdown)
            elif row and OWN in backlog.parts and (speed := self._estimates.speed(child)):
                spent_s = now - queue.begun_ms / 1e3 - row.asked_at - speed.trip_s
                self._estimates.note_progress(child, row.terms.keys() - set(queue.shards), spent_s)

    def steal_for_parent(self, number: int, shards: Collection[int]) -> list[Part]:
        """Mark `shards` to leave a sum, because the server wants them for another site.

        `number` is `OWN` for the work's own sum, or else that of a backup task. Return the workers'
        requests from which shards must be asked back. `drain_steal_answers` later says which were
        given up.
        """
        parts, kept = [], set(shards)
        for part in self._sums[number].collector.stealable() if number in self._sums else ():
            kept.difference_update(k for k, thief in part.stealing.items() if thief == PARENT)
            if found := kept.intersection(part.terms).difference(part.stealing, part.kept):
                for shard in found:
                    part.begin_steal(shard, PARENT)
                parts.append(part)
                kept -= found
        self._queue_steal_answer(number, (), kept)
        return parts

    def drain_steal_answers(self) -> Iterator[Released]:
        """Yield, once each, the answers to the server's steals: the shards given up and kept."""
        while self._steal_answers:
            yield self._steal_answers.pop(0)

    def add_released(self, child: str, answer: Released, now: float) -> Finished | None:
        """Take a child's answer to a steal, and move the shards that it gave up to their thieves.

        Return the sum that this completes, if any.
        """
        number, part = self._parts.get((child, answer.part), (OWN, None))
        if part is None or not part.awaits_reply:
            return None
        self._complete_steal(number, part, answer.given, answer.kept, now)
        return self._finish(number, self._sums[number].collector.decode(), now)

    def settle(self, present: Collection[str]) -> None:
        """Give up on the half-arrived replies of children that are not `present`, in every sum.

        Replicas that disagree are rejected too, if no present child can give a third result.
        """
        for open_sum in self._sums.values():
            open_sum.collector.settle(present)

    def reschedule(self, children: Availability, now: float) -> list[Part]:
        """Make one pass of the scheduler: back up late work, and then steal queued work.

        New backup tasks appear in `wanted`. Return the requests from which shards are to be stolen,
        whose children must be asked to give those up.
        """
        has_model = is_whole(self.work.body)
        if not has_model:
            self.restart_clocks(now)
        self._settle_races()
        finish_times = self._queues(now).finish_times() if self._reports else {}
        for child, end in finish_times.items():
            if child not in children.suspect:
                children.promised[child] = max(children.promised.get(child, 0.0), end)
        deadlines = self._deadlines(children, now)
        if self._start_backups(deadlines):
            deadlines = self._deadlines(children, now)
            self.done_at = deadlines.done_at
        for child in deadlines.late.intersection(finish_times):
            if not deadlines.has_backups(child):
                self.done_at = max(self.done_at, finish_times[child])
        self.next_due = deadlines.next_due
        if self.work.instalments:
            self._lost = set(filter(deadlines.is_lost, self.wanted()))
        self.stuck = tuple(n for n, s in self._sums.items() if is_stuck(s.collector, deadlines))
        self.needs_polling = bool(self.stuck) or not has_model
        sees_workers = self._estimates.is_scheduled or not self.code.has_sites
        if self.code.work_stealing and has_model and sees_workers:
            return self._start_steals(deadlines)
        return []

    def work_for(self, child: str, now: float) -> Work:
        """Return the message that brings `child` the model, and asks for its own shards, if any."""
        _, row = self._parts.get((child, OWN), (OWN, None))
        terms = row.terms if row else {}
        assignments = tuple(
            assignment._replace(shards=tuple(k for k in assignment.shards if k in terms))
            for assignment in self.work.assignments
            if child_of(assignment.worker) == child
        )
        shards = self.work.shards
        if row and row.may_lack and not assignments:  # The plan's row may be out of date.
            assignments = (Assignment(child, tuple(terms)),)
        elif row and row.stolen and not assignments:  # Some have come in an instalment.
            shards = tuple(terms)
        return replace(
            self.work_for_all(),
            shards=shards,
            assignments=assignments,
            attachments=self._attachments_of(terms),
            sent_at=now,
            standby=not terms or bool(row and row.taken),
        )

    def work_for_all(self) -> Work:
        """Return the work to broadcast. Workers get it without the cost estimates."""
        return self.work if self.code.has_sites else replace(self.work, costs=())

    def task_for(self, part: Part, now: float) -> BackupTask:
        """Return the message that asks a child for `part`: a backup task, or stolen shards."""
        terms = tuple(Term(shard, c.real, c.imag) for shard, c in part.terms.items())
        avoided = ((shard, self._avoid.get(shard, "")) for shard in part.terms)
        avoid = tuple(Avoid(k, worker_of(d)) for k, d in avoided if gateway_of(d) == part.child)
        attachments = self._attachments_of(part.terms)
        work = self.work
        return BackupTask(work.id, part.number, terms, now, avoid, attachments, work.lasting)

    def _recall(self, child: str, reply: Reply) -> Finished | None:
        """Check and return a late worker's earlier reply, which its gateway has passed on."""
        open_sum = self._sums.get(OWN)
        found = open_sum.collector.recalled(child, reply) if open_sum else None
        if not found:
            return None
        return Finished(self.work.id, OWN, found, (), (), recalled=reply.recalled)

    def _match_reply(self, child: str, reply: Reply, now: float) -> tuple[int, Part | None]:
        """Return the number of the sum that a reply is for, and the request that it answers.

        The request is None if none awaits this reply. The reply also ends any steal from that
        request: a shard that it lacks has been given up, unless it is only an instalment.
        """
        number, part = self._parts.get((child, reply.part), (OWN, None))
        if part is None or not part.awaits_reply:
            return number, None
        if reply.instalment and self.work.instalments:
            return number, part.split_off({note.shard for note in reply.notes})
        if part.may_lack:
            computed = {note.shard for note in reply.notes}
            self._complete_steal(number, part, part.terms.keys() - computed, computed, now)
        return number, part if part.terms else None

    def _complete_steal(
        self, number: int, part: Part, given: Collection[int], kept: Collection[int], now: float
    ) -> None:
        """Move the shards that a victim has `given` up to their thieves. Those `kept` stay.

        `part` is what the victim owes to the sum with this `number`. A shard that was given up
        after its steal was called off has no thief, so `reschedule` later finds it a holder.
        """
        thieves = {k: part.stealing.pop(k) for k in (*given, *kept) if k in part.stealing}
        taken = part.remove_shards(given)
        part.kept.update(thieves)
        for_server = {shard for shard, thief in thieves.items() if thief == PARENT}
        given_up = for_server.intersection(taken)
        self._queue_steal_answer(number, given_up, for_server.difference(taken))
        for_workers = {shard: thieves[shard] for shard in taken if thieves.get(shard)}
        part.stolen += self._new_parts(number, for_workers, taken, now)
        if unclaimed := {shard: c for shard, c in taken.items() if shard not in thieves}:
            part.stolen.append(Part("", OWN, unclaimed, now))

    def _queue_steal_answer(
        self, number: int, given: Collection[int], kept: Collection[int]
    ) -> None:
        """Queue an answer to the server's steal: which shards are `given` up, and which `kept`.

        `number` is that of the sum from which the server asked for them.
        """
        if given or kept:
            self._steal_answers.append(Released(self.work.id, number, tuple(given), tuple(kept)))

    def _new_parts(
        self, number: int, workers: Mapping[int, str], terms: Mapping[int, Coefficient], now: float
    ) -> list[Part]:
        """Register and return new requests for the sum `number`, one for each child with shards.

        `workers` says who computes each shard, and `terms` has the shards' coefficients.
        """
        parts: dict[str, Part] = {}
        for shard, worker in workers.items():
            if (child := child_of(worker)) not in parts:
                parts[child] = Part(child, next(self._numbers), {}, now)
                self._parts[child, parts[child].number] = number, parts[child]
                self._task_numbers.setdefault(child, []).append(parts[child].number)
            parts[child].terms[shard], parts[child].workers[shard] = terms[shard], worker
        return list(parts.values())

    def _start_backups(self, deadlines: Deadlines) -> bool:
        """Give the shards of late and lost requests to backup workers, and say whether any were.

        Backing up a child that may still answer can be wasted work, so it is charged to the budget.
        Once that has lengthened the deadlines, only lost requests are backed up in this pass.
        """
        started = False
        for number, open_sum in self._sums.items():
            for straggler in stragglers(open_sum.collector, deadlines):
                part = straggler.part
                is_race = not deadlines.is_lost(part)
                if is_race and self._budget.backoff > deadlines.backoff:
                    continue
                if part.child and not self.code.uses_backups:
                    continue
                if workers := deadlines.choose_backups(straggler, self._avoid):
                    self._complete_steal(number, part, (), list(part.stealing), deadlines.now)
                    part.backups = self._new_parts(number, workers, part.terms, deadlines.now)
                    started = True
                    if is_race:
                        share = len(part.terms) / max(self._shard_count, 1)
                        open_sum.races[part] = min(share, MAX_STAKE)
                        self._budget.stake(open_sum.races[part])
        return started

    def _settle_races(self) -> None:
        """Tell the budget, for each backed-up request that has ended, if the backups were first."""
        for open_sum in self._sums.values():
            for part in list(open_sum.races):
                if not part.backups or part.own_answers() is not None:
                    self._budget.settle(open_sum.races.pop(part), _backups_won(part))

    def _start_steals(self, deadlines: Deadlines) -> list[Part]:
        """Mark the queued shards that should move to other workers.

        Return the requests that have those shards. A gateway also updates `queues`, which it
        reports to the server.
        """
        children, now = deadlines.children, deadlines.now
        thieves = children.take_backups - deadlines.late - self._estimates.unmeasured()
        queues = self._queues(now)
        robbed: dict[Part, None] = {}
        if queues.may_steal(thieves):
            self.needs_polling = True
            victims = children.allow_stealing - children.suspect
            for part, shard, thief in queues.steals(thieves, victims):
                if shard not in self._avoid:
                    part.begin_steal(shard, thief)
                    robbed[part] = None
        if self.work.queued and not self.code.has_sites:
            self.queues, self.queued_sums = self._queues(now).report(thieves), tuple(self._sums)
        return list(robbed)

    def _finish(self, number: int, found: CheckedSum | None, now: float) -> Finished | None:
        """Close the sum with this `number`, save the round's timings, and return the sum.

        `found` is its decoded value. If that is None the sum stays open, and None is returned.
        """
        if not found:
            return None
        finished = self._describe(number, found, now)
        self.close(number)
        self._estimates.save_to_history()
        return finished

    def _describe(self, number: int, found: CheckedSum, now: float) -> Finished:
        """Return the sum `number` with its value `found`, its requests, and each child's timing.

        A child that has not replied gets the time so far.
        """
        open_sum, elapsed_ms = self._sums[number], 1e3 * (now - self.work.sent_at)
        parts = tuple(part for part in open_sum.collector.parts() if part.terms and not part.taken)
        held_ms = {child: reply.held_ms for child, reply in found.replies if reply.part == OWN}
        unanswered = (
            Timing(p.child, elapsed_ms, held_ms.get(p.child, 0.0), p.child in held_ms)
            for p in parts
            if p.child and p.number == OWN and not p.answered_at
        )
        timings, instalment = (*open_sum.timings, *unanswered), open_sum.has_instalments
        return Finished(self.work.id, number, found, parts, timings, instalment=instalment)

    def _attachments_of(self, shards: Collection[int]) -> dict[int, Body]:
        return {shard: self._attachments[shard] for shard in shards if shard in self._attachments}

    def _queues(self, now: float) -> Queues:
        """Return a snapshot of the workers' queues, for the rules of work stealing."""
        return Queues(self._estimates, self.wanted(), self._reports, self.work.sent_at, now)

    def _deadlines(self, children: Availability, now: float) -> Deadlines:
        """Return a snapshot of when each request is due, and of which children are late.

        The deadlines are infinite if the plan has no backup execution, or partitions may not move.
        """
        may_race = self.code.uses_backups and not self.code.pinned
        backoff = self._budget.backoff if may_race else math.inf
        parts = (part for _, part in self._parts.values())
        return Deadlines(parts, self.wanted(), self.work, self._estimates, children, backoff, now)


def _backups_won(part: Part) -> bool:
    """Say whether the backup tasks for `part` have all answered before the late child did."""
    return not part.reply and bool(part.backups) and part.own_answers() is not None
