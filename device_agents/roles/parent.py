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

New work ends the work before it, unless either is *lasting*. Lasting work stays open beside any
other until it is answered or cancelled, so that it can outlive its round.
"""

from __future__ import annotations

import math
import secrets
from collections import deque
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from statistics import median_low
from typing import Callable

from device_agents.protocol.capabilities import Capability
from device_agents.protocol.chunks import CHUNK_BYTES
from device_agents.protocol.copying import replace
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
from device_agents.scheduling.patience import Patience
from device_agents.scheduling.probes import Prober
from device_agents.scheduling.tuning import (
    MIN_MARGIN_S,
    RESCHEDULE_INTERVAL_S,
    SCHEDULING_SHARE,
    SILENCE_S,
)
from device_agents.sums.code import Code
from device_agents.sums.part import Part

_BACKUPS_DO_NOT_HELP = (
    "backup workers were seldom quicker, so they now get only work that is very late; if rounds "
    "are slow, look for a cause that the devices share, such as a busy gateway, a full radio "
    "channel, or an emulation that has more work than cores"
)


@dataclass
class _Watch:
    """When the scheduler must next look at a round, and when it may."""

    due: float = math.inf
    rested: float = 0.0
    """Until then, only a deadline makes it look again."""
    changes: int = 0
    """`Parent.changes` at that time."""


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
        self.rounds: dict[int, Round] = {}
        """The works in hand, by their ids. At most one of them is not lasting."""
        self.changes = 0
        """Counts the changes in who is present, ready, suspect or at fault."""
        self._heartbeat_s, self._streams = heartbeat_s, streams
        self._send, self._clock, self._silence_s, self._slack = send, clock, silence_s, slack
        self._plans: dict[int, tuple[Code, dict[str, Assign]]] = {}
        self._speeds: dict[tuple[str, int], SpeedEstimator] = {}
        """One for each kind of work, and for each doubling of its model, which travels longer."""
        self._patience: dict[str, Patience] = {}
        """One for each kind of work."""
        self._latest = 0
        """The id of the work that was started last."""
        self._budget, self._told_of_budget = BackupBudget(), False
        self._prober = Prober(silence_s)
        self._serial = secrets.randbits(52)
        self._pinged = self._ticked = clock()
        self._watches: dict[Round, _Watch] = {}

    @property
    def awaited(self) -> set[str]:
        """The children whose replies any work still needs."""
        return {part.child for round_ in self.rounds.values() for part in round_.wanted()}

    @property
    def watch_at(self) -> float:
        """When `watch` must next be called."""
        return min((watch.due for watch in self._watches.values()), default=math.inf)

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
        for round_ in [r for r in self.rounds.values() if r.work.plan not in self._plans]:
            self.cancel(round_)
        if not self._plans:
            self._speeds.clear()
            self._patience.clear()
            self._budget, self._told_of_budget = BackupBudget(), False

    def start_work(self, work: Work) -> Round:
        """Open and return a round for `work`. It ends the work before it, unless either is lasting.

        Nothing is asked for yet.
        """
        for earlier in [r for r in self.rounds.values() if not (r.work.lasting or work.lasting)]:
            self.cancel(earlier)
        size = (len(work.body) // CHUNK_BYTES).bit_length()
        speeds = self._speeds.setdefault((work.kind, size), SpeedEstimator(self._slack))
        patience = self._patience.setdefault(work.kind, Patience(self._slack))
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
        round_ = Round(code, self._stamped(work), speeds, self._budget, complain, patience)
        self._latest = round_.work.id
        self.rounds[self._latest], self._watches[round_] = round_, _Watch()
        self._release_models(self.children)
        return round_

    def model_arrived(self, work: Work) -> None:
        """Start timing the children, now that the model that was streamed to them is whole."""
        for round_ in self.rounds.values():
            if round_.work.body is work.body:
                round_.restart_clocks(self._clock())

    def request_rows(self, round_: Round) -> None:
        """Ask each child for the sum of its own shards of a round's work, sending the model.

        The shards are those of the plan, or of the round's schedule. Those of a child that cannot
        take the work go to backup workers at once, if the plan has any.
        """
        round_.open_own_sum()
        work, rows = round_.work, round_.rows()
        able = [row.child for row in rows if self._can_take(row.child, work)]
        for name in able:
            self.children[name].give(work).asked.add(OWN)
            self.children[name].posted_at = work.sent_at
        if work.attachments:
            for name in able:
                self._send(name, round_.work_for(name, work.sent_at))
        else:
            self._multicast(able, round_.work_for_all())
        self._watches[round_].due = work.sent_at + MIN_MARGIN_S
        if len(able) < len(rows):
            self._reschedule(round_)

    def request_backup_sum(self, round_: Round, request: BackupTask) -> None:
        """Begin a further sum, of the shards that `request` names, on a round's model."""
        if round_ in self._watches:
            round_.open_backup_sum(request)
            self._reschedule(round_)

    def steal(self, round_: Round, number: int, shards: Collection[int]) -> None:
        """Ask the workers to give up those `shards` of a round that they have not begun.

        The server wants them for another site. `number` says which sum they leave: `OWN`, or a
        backup task's number. `Round.drain_steal_answers` gives the outcome.
        """
        self._send_steals(round_, round_.steal_for_parent(number, shards))

    def drop(self, round_: Round, number: int) -> None:
        """Give up one sum of a round, and cancel the requests that only it needed.

        `number` is `OWN` for the work's own sum, or else the number of a backup task.
        """
        if round_ in self._watches:
            round_.close(number)
            self._cancel_unwanted(round_)

    def cancel(self, round_: Round) -> None:
        """Give up a round's work, and tell the children that still compute it or keep it."""
        if not self._watches.pop(round_, None):
            return
        work = self.rounds.pop(round_.work.id).work
        round_.close_all()
        if work.lasting:
            self._release_models(self.children)
        else:
            held = ((name, child.holdings.get(work.id)) for name, child in self.children.items())
            self._multicast([name for name, own in held if own and own.asked], Cancel(work.id))

    def probe_idle(self, work: Work) -> None:
        """Send `work` to the children that have not been timed lately, only to time them.

        Lasting work may lack a child's shards because they are busy. That child is not idle.
        """
        code = self._plans[work.plan][0]
        able = [name for name in self.children if self._can_take(name, work)]
        if work.lasting and not work.assignments:
            able = [name for name in able if name not in code.rows]
        for name, probe in self._prober.due(work, code, able, self.awaited, self._clock()):
            self._send(name, replace(self._stamped(probe), lasting=False, instalments=False))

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
        for round_ in self._open_rounds():
            round_.settle(self.children)
            watch = self._watches[round_]
            if now >= watch.due:
                self._reschedule(round_)
            elif round_.needs_polling or self.changes != watch.changes:
                self._watch_soon(round_, now)

    def watch(self) -> None:
        """Run the scheduler on each round for which that is due."""
        now = self._clock()
        for round_ in [round_ for round_, watch in self._watches.items() if watch.due <= now]:
            self._reschedule(round_)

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
            for round_ in self._open_rounds():
                self._reschedule(round_)

    def _forget(self, name: str) -> None:
        """Drop a child that is gone, and record an outage of its link."""
        del self.children[name]
        self._samples.append(Sample(name, "outage", 0.0))
        self.changes += 1

    def _open_rounds(self) -> list[Round]:
        return [round_ for round_ in self.rounds.values() if round_.is_open]

    def _reschedule(self, round_: Round) -> None:
        """Run the scheduler on a round if it is open, and send out its backup tasks and steals."""
        watch = self._watches[round_]
        watch.due = math.inf
        if not round_.is_open:
            return
        now = self._clock()
        watch.changes = self.changes
        robbed = round_.reschedule(self._availability(round_, now), now)
        self._send_requests(round_, round_.wanted())
        self._cancel_unwanted(round_)
        self._send_steals(round_, robbed)
        watch.due = round_.next_due
        rest_s = min((self._clock() - now) / SCHEDULING_SHARE, MIN_MARGIN_S)
        watch.rested = now + max(RESCHEDULE_INTERVAL_S * len(self.children), rest_s)

    def _watch_soon(self, round_: Round, now: float) -> None:
        """Run the scheduler on a round now, or have it run later if it has only just run."""
        watch = self._watches[round_]
        if (soon := max(watch.rested, round_.work.sent_at + MIN_MARGIN_S)) <= now:
            self._reschedule(round_)
        else:
            watch.due = min(watch.due, soon)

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
        self._release_models([name])
        for round_ in self._open_rounds():
            work = round_.work.id
            if round_.owes_other_than(name, h.asked if (h := child.holdings.get(work)) else ()):
                self._send_requests(round_, (p for p in round_.wanted() if p.child == name))
            held, holding = status.held(work), child.holdings.get(work)
            if held and holding and held.expected_ms > 0:
                holding.promised_at = now + held.expected_ms / 1e3 + child.trip_s / 2
            if held and (held.failed or held.expected_ms):
                self._reschedule(round_)

    def _take_queue_message(self, name: str, message: Backlog | Released) -> Finished | None:
        """Give the round a child's report of its queues, or its answer to a steal.

        Return the sum that this completes, if any: a child that gives up its last shard owes no
        reply.
        """
        now, round_ = self._clock(), self.rounds.get(message.id)
        if not (round_ and round_.is_open):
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
        now, round_ = self._clock(), self.rounds.get(reply.id)
        if not (round_ and name in self.children):
            return None
        self.children[name].take_progress(left_s, now)
        return round_.add_partial_reply(name, reply, now) if self._streams else None

    def _take_reply(self, name: str, reply: Reply) -> Finished | None:
        """Time a whole reply, give it to the round, and return any sum that it completes."""
        now, round_ = self._clock(), self.rounds.get(reply.id)
        if child := self.children.get(name):
            self._samples.extend(child.take_reply(name, reply, now))
            holding = child.holdings.get(reply.id)
            if round_ and holding and not (reply.instalment or reply.recalled):
                holding.asked.discard(reply.part)
        if not (round_ and round_.is_open):
            return None
        return self._after_progress(round_, round_.add_reply(name, reply, now), now)

    def _after_progress(
        self, round_: Round, finished: Finished | None, now: float
    ) -> Finished | None:
        """Cancel the work that a `finished` sum has made needless, and reschedule the rest.

        Return `finished` as it is.
        """
        if finished and not round_.is_open and not round_.keeps_model:
            self.cancel(round_)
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
            lacks_model = work.id not in child.holdings
            asked = (child.give(work) if lacks_model else child.holdings[work.id]).asked
            if part.number in asked:
                continue
            if lacks_model or part.number == OWN:
                message = round_.work_for(part.child, now)
                asked.update(() if message.standby else [OWN])
                self._send(part.child, message)
            if part.number != OWN:
                asked.add(part.number)
                self._send(part.child, round_.task_for(part, now))
            child.posted_at = now

    def _cancel_unwanted(self, round_: Round) -> None:
        """Tell the children to stop the requests whose replies would no longer help."""
        wanted = {(part.child, part.number) for part in round_.wanted()}
        for name, child in self.children.items():
            asked = holding.asked if (holding := child.holdings.get(round_.work.id)) else set()
            if unwanted := [number for number in asked if (name, number) not in wanted]:
                asked.difference_update(unwanted)
                child.posted_at = self._clock()
                self._send(name, Cancel(round_.work.id, tuple(unwanted)))

    def _release_models(self, names: Iterable[str]) -> None:
        """Tell these children to forget each lasting work that they are no longer needed for.

        They keep the latest, in case it brings them a backup task.
        """
        for name in names:
            child = self.children[name]
            for work in [work for work, holding in child.holdings.items() if holding.lasting]:
                round_ = self.rounds.get(work)
                if not (round_ and (work == self._latest or round_.owes_other_than(name, ()))):
                    del child.holdings[work]
                    child.posted_at = self._clock()
                    self._send(name, Cancel(work, lasting=True))

    def _send_steals(self, round_: Round, parts: Iterable[Part]) -> None:
        """Ask the child that owes each of `parts` to give up the shards marked for stealing."""
        for part in parts:
            self._send(part.child, Release(round_.work.id, part.number, tuple(part.stealing)))

    def _availability(self, round_: Round, now: float) -> Availability:
        """Return what each child can do for a round at this moment, for the scheduling rules.

        A worker that is busy with other work gets no backup task, which would queue behind that.
        Nor are pinned shards backed up, if the server can safely ask for them again instead.
        """
        found, work = Availability(), round_.work
        others = (other for other in self.rounds.values() if other is not round_)
        busy = {worker for other in others for worker, _ in other.owing_workers()}
        pins_hold = round_.code.pinned and Capability.CALL_IDS in round_.code.server_capabilities
        for name, child in self.children.items():
            if self._can_take(name, work):
                found.able.add(name)
                can = child.status.capabilities
                is_pinned = pins_hold and Capability.CALL_IDS in can
                if Capability.BACKUPS in can and name not in busy and not is_pinned:
                    found.take_backups.add(name)
                if Capability.SCHEDULING in can:
                    found.allow_stealing.add(name)
            if child.suspect:
                found.suspect.add(name)
            held = child.status.held(work.id)
            if held and not (work.instalments and child.status.busy):  # One may be on its way.
                found.failed.update((name, number) for number in held.failed)
            if holding := child.holdings.get(work.id):
                found.promised[name] = child.expected_at(holding, now)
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
        its link be congested, unless partitions must stay on their workers or the work is lasting.
        """
        child = self.children.get(name)
        if child is None or work.plan not in child.status.ready:
            return False
        if work.assignments and Capability.SCHEDULING not in child.status.capabilities:
            return False
        if work.bits != USUAL_BITS and Capability.BITS not in child.status.capabilities:
            return False
        if work.lasting:
            return Capability.LASTING_WORK in child.status.capabilities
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
    failed = [(held.id, held.failed) for held in status.lasting_works if held.failed]
    return status.ready, status.faults, status.failed, failed
