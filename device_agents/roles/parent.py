"""The parent's side of a hop. The server is one to its gateways, and a gateway to its workers.

A parent holds what *should* be true: these plans, this work, these parts. Each child's heartbeat
says what *is* true, and the parent sends what is missing. That one rule covers lost messages,
restarts, late starts and reconnects. To its parent, a child is in one of these states:

    state     it is                         and becomes
    gone      not in `children`             present, with any heartbeat
    present   heard from                    able, once it is ready for the plan and keeps up
    able      given work and backup tasks   suspect, when its answer to a ping is late
    suspect   still able, but backed up     able, with any message

Any child is gone when its connection closes or after a long silence, and present anew when it has
restarted. `child_state.py` decides that, and `round.py` holds the work itself.
"""

from __future__ import annotations

import math
import secrets
from collections import deque
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from statistics import median_low
from typing import Callable

from device_agents.protocol.capabilities import Capability
from device_agents.protocol.first_release import with_parts
from device_agents.protocol.messages import (
    OWN,
    USUAL_BITS,
    Assign,
    Backlog,
    BackupTask,
    Cancel,
    Closed,
    Fault,
    Garbled,
    Incoming,
    Message,
    Ping,
    Progress,
    Release,
    Released,
    Reply,
    Sample,
    Status,
    Work,
)
from device_agents.protocol.ports import EVERYONE, HEARTBEAT_S, Clock, Send
from device_agents.roles.child_state import ChildState, ping_timeout_s
from device_agents.roles.round import Finished, Round
from device_agents.scheduling.backups import Availability, BackupBudget
from device_agents.scheduling.estimates import SpeedEstimator
from device_agents.scheduling.probes import Prober
from device_agents.scheduling.tuning import MIN_MARGIN_S, RESCHEDULE_INTERVAL_S, SILENCE_S
from device_agents.sums.code import Code
from device_agents.sums.part import Part

_BACKUPS_DO_NOT_HELP = (
    "backup workers were seldom quicker, so they now get only work that is very late; if rounds "
    "are slow, look for a cause that the devices share, such as a busy gateway, a full radio "
    "channel, or an emulation that has more work than cores"
)


class Parent:
    """Sends plans and work to its children, watches whether they live, and collects their sums.

    Give it each child's messages with `receive`. Call `tick` a few times a second, and `watch` when
    the clock reaches `watch_at`. `slack` is a factor on the margins after which work is late. With
    `streams`, a sum is returned as soon as it can begin to leave, and again when it is checked.
    `silence_s` is how long a child may be silent before it is gone.
    """

    def __init__(
        self,
        send: Send,
        clock: Clock,
        silence_s: float = SILENCE_S,
        slack: float = 1.0,
        heartbeat_s: float = HEARTBEAT_S,
        streams: bool = False,
    ) -> None:
        self.children: dict[str, ChildState] = {}
        self._samples: deque[Sample] = deque(maxlen=20_000)
        self.faults: deque[Fault] = deque(maxlen=64)
        self.round: Round | None = None
        self.watch_at = math.inf
        """When `watch` must next be called."""
        self.changes = 0
        """Counts the changes in who is present, ready, suspect or at fault."""
        self._heartbeat_s, self._streams = heartbeat_s, streams
        self._send, self._clock, self._silence_s, self._slack = send, clock, silence_s, slack
        self._plans: dict[int, tuple[Code, dict[str, Assign]]] = {}
        self._speeds: dict[str, SpeedEstimator] = {}
        """One for each kind of work."""
        self._budget, self._told_of_budget = BackupBudget(), False
        self._prober = Prober(silence_s)
        self._serial = secrets.randbits(52)
        self._pinged = self._ticked = clock()
        self._watched, self._watched_changes = 0.0, 0

    @property
    def awaited(self) -> set[str]:
        """The children whose replies the present work still needs."""
        return {part.child for part in self.round.wanted()} if self.round else set()

    def add_plan(self, own: Assign, parts: dict[str, Assign]) -> None:
        """Keep a new plan, and send each child its own shards and coefficients in it.

        `parts` has those messages by the child's name. `own` is this parent's, and says how to
        decode the children's replies.
        """
        self._plans[own.plan] = Code(own, parts), parts
        for name in self.children:
            self._send_plans(name)

    def keep_plans(self, plans: Sequence[int]) -> None:
        """Forget the plans whose ids are not in `plans`, and cancel work that is for one.

        With no plan left the run is over, so the speed estimates and the backup budget start anew.
        """
        self._plans = {plan: kept for plan, kept in self._plans.items() if plan in plans}
        if self.round is not None and self.round.work.plan not in self._plans:
            self.cancel()
        if not self._plans:
            self._speeds.clear()
            self._budget, self._told_of_budget = BackupBudget(), False

    def start_work(self, work: Work) -> None:
        """Make `work` the present work, in place of any before it. Nothing is asked for yet."""
        self.cancel()
        speeds = self._speeds.setdefault(work.kind, SpeedEstimator(self._slack))
        code, complain = self._plans[work.plan][0], self._fault_reporter(work.plan)
        # Ping now, so that a dead child is suspect before the others end. Long rounds have
        # regular heartbeats for that.
        spare_s = speeds.round_s - 1.5 * ping_timeout_s(0.0, 0.0, self._silence_s)
        if code.uses_backups and 0 < spare_s < self._heartbeat_s:
            self.ping()
        if (
            self._budget.is_exhausted
            and Capability.NOTES in code.server_capabilities
            and not self._told_of_budget
        ):
            self._told_of_budget = True
            complain("", "note", _BACKUPS_DO_NOT_HELP)
        self._budget.refill()
        self.round = Round(code, self._stamped(work), speeds, self._budget, complain)

    def model_arrived(self, work: Work) -> None:
        """Start timing the children, now that the model that was streamed to them is whole."""
        if self.round and self.round.work.body is work.body:
            self.round.restart_clocks(self._clock())

    def request_rows(self) -> None:
        """Ask each child for the sum of its own shards of the present work, sending the model.

        The shards are those of the plan, or of the round's schedule. Those of a child that cannot
        take the work go to backup workers at once, if the plan has any.
        """
        if (round_ := self.round) is None:
            return
        round_.open_own_sum()
        work, rows = round_.work, round_.rows()
        able = [row.child for row in rows if self._can_take(row.child, work)]
        for name in able:
            child = self.children[name]
            child.holding, child.asked, child.promised_at = work.id, {OWN}, 0.0
            child.posted_at = work.sent_at
        if work.attachments:
            for name in able:
                self._send(name, round_.work_for(name, work.sent_at))
        else:
            self._multicast(able, round_.work_for_all())
        self.watch_at = work.sent_at + MIN_MARGIN_S
        if len(able) < len(rows):
            self.watch()

    def request_backup_sum(self, request: BackupTask) -> None:
        """Begin a further sum, of the shards that `request` names, on the present work's model."""
        if self.round is not None:
            self.round.open_backup_sum(request)
            self.watch()

    def steal(self, number: int, shards: Collection[int]) -> None:
        """Ask the workers to give up those `shards` that they have not begun.

        The server wants them for another site. `number` says which sum they leave: `OWN`, or a
        backup task's number. `Round.drain_steal_answers` gives the outcome.
        """
        if self.round is not None:
            self._send_steals(self.round, self.round.steal_for_parent(number, shards))

    def drop(self, number: int) -> None:
        """Give up one sum of the present work, and cancel the requests that only it needed.

        `number` is `OWN` for the work's own sum, or else the number of a backup task.
        """
        if self.round is not None:
            self.round.close(number)
            self._cancel_unwanted(self.round)

    def cancel(self) -> None:
        """Give up the present work, and tell the children that are still computing it."""
        round_, self.round, self.watch_at = self.round, None, math.inf
        if round_ is not None:
            round_.close_all()
            work = round_.work
            late = [n for n, c in self.children.items() if c.holding == work.id and c.asked]
            self._multicast(late, Cancel(work.id))

    def probe_idle(self, work: Work) -> None:
        """Send `work` to the children that have not been timed lately, only to time them."""
        able = [name for name in self.children if self._can_take(name, work)]
        code = self._plans[work.plan][0]
        for name, probe in self._prober.due(work, code, able, self.awaited, self._clock()):
            self._send(name, self._stamped(probe))

    def receive(self, name: str, message: Incoming) -> Finished | None:
        """Take a message from the child `name`, and return the sum that it completes, if any.

        A parent that streams also returns a sum early, once all replies for it have begun to
        arrive.
        """
        if isinstance(message, Status):
            self._take_status(name, with_parts(message))
        elif isinstance(message, Garbled):
            self._fault_reporter(0)(
                name, "garbled", f"a message from it was dropped: {message.reason}"
            )
        elif isinstance(message, Closed):
            self._take_closing(name)
        elif isinstance(message, Reply):
            return self._take_reply(name, message)
        elif isinstance(message, Progress) and isinstance(message.message, Reply):
            return self._take_partial_reply(name, message.message, message.left_s)
        elif isinstance(message, (Backlog, Released)):
            return self._take_queue_message(name, message)
        return None

    def tick(self) -> None:
        """Check which children are alive, ping them when it is time, and reschedule if needed."""
        now = self._clock()
        stall, self._ticked = now - self._ticked, now
        if stall > 2 * HEARTBEAT_S:  # We were not listening, so their silence proves nothing.
            for name, child in self.children.items():
                child.excuse_silence(stall, now)
                self._prober.note_measured(name, now)
        elif self.children:
            self._check_liveness(now)
        if now - self._pinged >= self._heartbeat_s:
            self.ping()
        if self.round and self.round.is_open:
            self.round.settle(self.children)
            if now >= self.watch_at:
                self.watch()
            elif self.round.needs_polling or self.changes != self._watched_changes:
                self._watch_soon(self.round, now)

    def watch(self) -> None:
        """Run the scheduler on the open round, and send out its backup tasks and steals."""
        self.watch_at = math.inf
        if not ((round_ := self.round) and round_.is_open):
            return
        now = self._watched = self._clock()
        self._watched_changes = self.changes
        robbed = round_.reschedule(self._availability(round_.work, now), now)
        self._send_requests(round_, round_.wanted())
        self._cancel_unwanted(round_)
        self._send_steals(round_, robbed)
        self.watch_at = round_.next_due

    def drain_samples(self) -> list[Sample]:
        """Return and forget what has been measured of the children since the last call."""
        samples = list(self._samples)
        self._samples.clear()
        return samples

    def forget_faults(self) -> None:
        """Forget the children's faults, so that the next run does not hear of them."""
        self.faults.clear()

    def ping(self) -> None:
        """Send all children the parent's heartbeat, which lists the plans that they should keep."""
        self._pinged = self._clock()
        for child in self.children.values():
            child.pinged_at = min(child.pinged_at, self._pinged)
        self._send(EVERYONE, Ping(self._pinged, tuple(self._plans)))

    def _check_liveness(self, now: float) -> None:
        """Mark the children that are suspect or congested, and forget those that are gone."""
        waits = [child.ping_wait_s(now) for child in self.children.values()]
        peers_s = median_low(waits) if len(waits) > 1 else 0.0
        for name, child in list(self.children.items()):
            before = child.suspect, child.congested
            if not child.check_liveness(peers_s, self._silence_s, self._pinged, now):
                self._forget(name)
            elif before != (child.suspect, child.congested):
                self.changes += 1

    def _take_closing(self, name: str) -> None:
        """Forget a child whose connection has closed, and back up its work at once.

        If partitions must stay on their workers, only silence makes a child gone: they should not
        move for a mere reconnect.
        """
        if name in self.children and not any(code.pinned for code, _ in self._plans.values()):
            self._forget(name)
            self.watch()

    def _forget(self, name: str) -> None:
        """Drop a child that is gone, and record an outage of its link."""
        del self.children[name]
        self._samples.append(Sample(name, "outage", 0.0))
        self.changes += 1

    def _watch_soon(self, round_: Round, now: float) -> None:
        """Run the scheduler now, or set `watch_at` for later if it has only just run."""
        rested = self._watched + RESCHEDULE_INTERVAL_S * len(self.children)
        if (soon := max(rested, round_.work.sent_at + MIN_MARGIN_S)) <= now:
            self.watch()
        else:
            self.watch_at = min(self.watch_at, soon)

    def _take_status(self, name: str, status: Status) -> None:
        """Take a child's heartbeat: admit the child, keep its samples, and resend what it lacks."""
        now, child = self._clock(), self.children.get(name)
        if child is None or child.status.boot != status.boot:
            child = self.children[name] = ChildState(status, since=now, heard_at=now)
            self._prober.add_child(name, now)
            self._send(name, Ping(now, tuple(self._plans)))
            self.changes += 1
        elif _state_of(status) != _state_of(child.status):
            self.changes += 1
        child.take_status(status, now)
        if status.timing_samples:
            self._prober.note_measured(name, now)
            self._samples.extend(child.samples(name, now))
        self._samples.extend(sample._replace(device=name) for sample in status.transfers)
        self._send_plans(name)
        if (round_ := self.round) and round_.is_open:
            if round_.owes_other_than(name, child.asked if child.holding == round_.work.id else ()):
                self._send_requests(
                    round_, (part for part in round_.wanted() if part.child == name)
                )
            if status.holding == round_.work.id and status.expected_ms > 0:
                child.promised_at = now + status.expected_ms / 1e3 + child.trip_s / 2
            if status.holding == round_.work.id and (status.failed or status.expected_ms):
                self.watch()

    def _take_queue_message(self, name: str, message: Backlog | Released) -> Finished | None:
        """Give the round a child's report of its queues, or its answer to a steal.

        Return the sum that this completes, if any: a child that gives up its last shard owes no
        reply.
        """
        now, round_ = self._clock(), self.round
        if not (round_ and round_.is_open and message.id == round_.work.id):
            return None
        if isinstance(message, Backlog):
            round_.add_backlog(name, message, now)
            return self._after_progress(round_, None, now)
        finished = round_.add_released(name, message, now)
        self._send_requests(round_, round_.wanted())
        return self._after_progress(round_, finished, now)

    def _take_partial_reply(self, name: str, reply: Reply, left_s: float) -> Finished | None:
        """Note the progress of a long reply. Return any sum that can now be streamed upward.

        `left_s` is how long the rest of the reply should take to arrive.
        """
        now, round_ = self._clock(), self.round
        if not (round_ and reply.id == round_.work.id and name in self.children):
            return None
        self.children[name].take_progress(left_s, now)
        return round_.add_partial_reply(name, reply, now) if self._streams else None

    def _take_reply(self, name: str, reply: Reply) -> Finished | None:
        """Time a whole reply, give it to the round, and return any sum that it completes."""
        now, round_ = self._clock(), self.round
        current = round_ is not None and reply.id == round_.work.id
        if child := self.children.get(name):
            self._samples.extend(child.take_reply(name, reply, now))
            if current:
                child.asked.discard(reply.part)
        if not (round_ and round_.is_open and current):
            return None
        return self._after_progress(round_, round_.add_reply(name, reply, now), now)

    def _after_progress(
        self, round_: Round, finished: Finished | None, now: float
    ) -> Finished | None:
        """Cancel the work that a `finished` sum has made needless, and reschedule the rest.

        Return `finished` as it is.
        """
        if finished and not round_.is_open and not round_.keeps_model:
            self.cancel()
            return finished
        if finished:
            self._cancel_unwanted(round_)
        if round_.is_open:
            self._watch_soon(round_, now)
        return finished

    def _send_requests(self, round_: Round, parts: Iterable[Part]) -> None:
        """Ask children for the sums that they owe and do not know of, with the model if need be.

        Each of `parts` is what one child owes: its own shards, a backup task, or stolen shards.
        """
        work, now = round_.work, self._clock()
        for part in parts:
            if not self._can_take(part.child, work):
                continue
            child = self.children[part.child]
            lacks_model = child.holding != work.id
            if lacks_model:
                child.holding, child.asked, child.promised_at = work.id, set(), 0.0
            if part.number in child.asked:
                continue
            if lacks_model or part.number == OWN:
                message = round_.work_for(part.child, now)
                child.asked.update(() if message.standby else [OWN])
                self._send(part.child, message)
            if part.number != OWN:
                child.asked.add(part.number)
                self._send(part.child, round_.task_for(part, now))
            child.posted_at = now

    def _cancel_unwanted(self, round_: Round) -> None:
        """Tell the children to stop the requests whose replies would no longer help."""
        wanted = {(part.child, part.number) for part in round_.wanted()}
        for name, child in self.children.items():
            unwanted = [number for number in child.asked if (name, number) not in wanted]
            if unwanted and child.holding == round_.work.id:
                child.asked.difference_update(unwanted)
                child.posted_at = self._clock()
                self._send(name, Cancel(round_.work.id, tuple(unwanted)))

    def _send_steals(self, round_: Round, parts: Iterable[Part]) -> None:
        """Ask the child that owes each of `parts` to give up the shards marked for stealing."""
        for part in parts:
            self._send(part.child, Release(round_.work.id, part.number, tuple(part.stealing)))

    def _availability(self, work: Work, now: float) -> Availability:
        """Return what each child can do for `work` at this moment, for the scheduling rules."""
        found = Availability()
        for name, child in self.children.items():
            if self._can_take(name, work):
                found.able.add(name)
                if Capability.BACKUPS in child.status.capabilities:
                    found.take_backups.add(name)
                if Capability.SCHEDULING in child.status.capabilities:
                    found.allow_stealing.add(name)
            if child.suspect:
                found.suspect.add(name)
            if child.status.holding == work.id:
                found.failed.update((name, number) for number in child.status.failed)
            if child.holding == work.id:
                found.promised[name] = child.expected_at(now)
        return found

    def _send_plans(self, name: str) -> None:
        """Send the child `name` its shards and coefficients in each plan that it lacks."""
        child = self.children[name]
        for plan, (_, places) in self._plans.items():
            if name in places and plan not in child.plans:
                child.plans.add(plan)
                child.posted_at = self._clock()
                self._send(name, places[name])

    def _can_take(self, name: str, work: Work) -> bool:
        """Say whether the child `name` can be given `work` now.

        It must be present, ready for the plan, and of a release that understands the work. Nor may
        its link be congested, unless partitions must stay on their workers.
        """
        child = self.children.get(name)
        if child is None or work.plan not in child.status.ready:
            return False
        if work.assignments and Capability.SCHEDULING not in child.status.capabilities:
            return False
        if work.bits != USUAL_BITS and Capability.BITS not in child.status.capabilities:
            return False
        return not child.congested or self._plans[work.plan][0].pinned

    def _multicast(self, names: Sequence[str], message: Message) -> None:
        """Send `message` to the named children, as one broadcast if they are all of them."""
        for peer in [EVERYONE] if len(names) == len(self.children) > 1 else names:
            self._send(peer, message)

    def _stamped(self, work: Work) -> Work:
        """Return `work` with a new id of this parent's, and with the present time."""
        self._serial += 1
        return replace(work, id=self._serial, sent_at=self._clock(), paced_ms=0.0)

    def _fault_reporter(self, plan: int) -> Callable[[str, str, str], None]:
        """Return a function that records a fault, given its device, kind and text.

        `plan` is the id of the plan that the fault concerns, or 0 for none.
        """
        return lambda name, kind, text: self.faults.append(
            Fault(secrets.randbits(52), name, plan, kind, text)
        )


def _state_of(status: Status) -> object:
    """Return the fields of a heartbeat whose change the server or the scheduler must hear of."""
    return status.ready, status.faults, status.failed
