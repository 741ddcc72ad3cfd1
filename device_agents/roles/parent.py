"""The parent's side of a hop. The server is one to its gateways, and a gateway to its workers.

A parent holds what *should* be true: these plans, this work, these parts. Each child's heartbeat
says what *is* true, and the parent sends what is missing. That one rule covers lost messages,
restarts, late starts and reconnects. To its parent, a child is in one of these states:

    state     it is                         and becomes
    gone      not in `children`             present, with any heartbeat
    present   heard from                    able, once it is ready for the plan and keeps up
    able      given work and pieces         suspect, when its answer to a ping is late
    suspect   still able, and stood in for  able, with any message

Any child is gone when its connection closes or after a long silence, and present anew when it has
restarted. `timeouts.py` has those times, and `round.py` holds the work itself.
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
from device_agents.roles.child_state import ChildState
from device_agents.roles.round import Finished, Round
from device_agents.scheduling.backups import Children
from device_agents.scheduling.budget import FUTILE, Budget
from device_agents.scheduling.probes import Trials
from device_agents.scheduling.speeds import Pace
from device_agents.scheduling.tuning import LEAST_MARGIN_S, LOOK_S, SILENCE_S, patience_s
from device_agents.sums.code import Code
from device_agents.sums.part import Part


class Parent:
    """Call `tick` a few times a second, and `watch` when the clock reaches `watch_at`."""

    def __init__(
        self, send: Send, clock: Clock, silence_s: float = SILENCE_S, slack: float = 1.0
    ) -> None:
        self.heartbeat_s = HEARTBEAT_S
        self.children: dict[str, ChildState] = {}
        self.samples: deque[Sample] = deque(maxlen=20_000)
        self.faults: deque[Fault] = deque(maxlen=64)
        self.round: Round | None = None
        self.watch_at = math.inf
        self.changes = 0
        """Counts the changes in who is present, ready, suspect or at fault."""
        self.relays = False
        """Whether a sum is handed over as soon as it has begun, as well as when it is checked."""
        self._send, self._clock, self._silence_s, self._slack = send, clock, silence_s, slack
        self._plans: dict[int, tuple[Code, dict[str, Assign]]] = {}
        self._paces: dict[str, Pace] = {}
        self._budget, self._told_of_futility = Budget(), False
        self._trials = Trials(silence_s)
        self._serial = secrets.randbits(52)
        self._pinged = self._ticked = clock()
        self._watched, self._watched_changes = 0.0, 0

    @property
    def awaited(self) -> set[str]:
        return {part.child for part in self.round.wanted()} if self.round else set()

    def add_plan(self, own: Assign, parts: dict[str, Assign]) -> None:
        """Hand each child its place in a plan. `own` says how their replies are decoded."""
        self._plans[own.plan] = Code(own, parts), parts
        for name in self.children:
            self._assign(name)

    def keep_plans(self, plans: Sequence[int]) -> None:
        self._plans = {plan: kept for plan, kept in self._plans.items() if plan in plans}
        if self.round is not None and self.round.work.plan not in self._plans:
            self.cancel()
        if not self._plans:
            self._paces.clear()
            self._budget, self._told_of_futility = Budget(), False

    def hold(self, work: Work) -> None:
        """Make `work` the present one, in place of any before it. Nothing is asked for yet."""
        self.cancel()
        pace = self._paces.setdefault(work.kind, Pace(self._slack))
        code, complain = self._plans[work.plan][0], self._complaints(work.plan)
        # A dead child should be suspect before the others end. Long rounds have heartbeats for it.
        spare_s = pace.longest_s - 1.5 * patience_s(0.0, 0.0, self._silence_s)
        if code.uses_backups and 0 < spare_s < self.heartbeat_s:
            self.ping()
        if (
            self._budget.is_futile
            and Capability.NOTES in code.server_capabilities
            and not self._told_of_futility
        ):
            self._told_of_futility = True
            complain("", "note", FUTILE)
        self._budget.new_round()
        self.round = Round(code, self._stamped(work), pace, self._budget, complain)

    def model_arrived(self, work: Work) -> None:
        """The model that this parent was passing on is now whole."""
        if self.round and self.round.work.body is work.body:
            self.round.start_clocks(self._clock())

    def ask_for_rows(self) -> None:
        """Get the sum that the present work asks for."""
        if (round_ := self.round) is None:
            return
        round_.open_own()
        work, rows = round_.work, round_.rows()
        able = [row.child for row in rows if self._can_take(row.child, work)]
        for name in able:
            child = self.children[name]
            child.holding, child.asked, child.promised = work.id, {OWN}, 0.0
            child.posted = work.sent_at
        if work.attachments:
            for name in able:
                self._send(name, round_.work_for(name, work.sent_at))
        else:
            self._post(able, round_.work_for_all())
        self.watch_at = work.sent_at + LEAST_MARGIN_S
        if len(able) < len(rows):
            self.watch()

    def take_on(self, request: BackupTask) -> None:
        """Also get the sum of `request.terms`, on the model of the present work."""
        if self.round is not None:
            self.round.open_handed_on(request)
            self.watch()

    def recall(self, number: int, shards: Collection[int]) -> None:
        """Leave those of `shards` out of a sum that have not begun. See `Round.released`."""
        if self.round is not None:
            self._send_recalls(self.round, self.round.recall(number, shards))

    def drop(self, number: int) -> None:
        """Give up one sum of the present work."""
        if self.round is not None:
            self.round.close(number)
            self._cancel_unwanted(self.round)

    def cancel(self) -> None:
        """Give up the present work."""
        round_, self.round, self.watch_at = self.round, None, math.inf
        if round_ is not None:
            round_.close_all()
            work = round_.work
            late = [n for n, c in self.children.items() if c.holding == work.id and c.asked]
            self._post(late, Cancel(work.id))

    def try_idle(self, work: Work) -> None:
        """Send `work` as a trial to children of which nothing has been measured lately."""
        able = {name: child for name, child in self.children.items() if self._can_take(name, work)}
        code = self._plans[work.plan][0]
        for name, probe in self._trials.due(work, code, able, self.awaited, self._clock()):
            self._send(name, self._stamped(probe))

    def receive(self, name: str, message: Incoming) -> Finished | None:
        """Take a child's message. Return the sum that it completes, or lets begin to leave."""
        if isinstance(message, Status):
            self._take_status(name, with_parts(message))
        elif isinstance(message, Garbled):
            self._complaints(0)(name, "garbled", f"a message from it was dropped: {message.reason}")
        elif isinstance(message, Closed):
            self._take_closing(name)
        elif isinstance(message, Reply):
            return self._take_reply(name, message)
        elif isinstance(message, Progress) and isinstance(message.message, Reply):
            return self._follow(name, message.message, message.left_s)
        elif isinstance(message, (Backlog, Released)):
            return self._take_progress(name, message)
        return None

    def tick(self) -> None:
        """Send the heartbeat when it is due, and judge the children by their answers."""
        now = self._clock()
        stall, self._ticked = now - self._ticked, now
        if stall > 2 * HEARTBEAT_S:  # We were not listening, so their silence proves nothing.
            for child in self.children.values():
                child.hear(min(now, child.heard + stall))
                child.since = now
        elif self.children:
            self._judge(now)
        if now - self._pinged >= self.heartbeat_s:
            self.ping()
        if self.round and self.round.is_open:
            self.round.settle(self.children)
            if now >= self.watch_at:
                self.watch()
            elif self.round.restless or self.changes != self._watched_changes:
                self._watch_soon(self.round, now)

    def watch(self) -> None:
        """Hand on what is overdue or lost, and balance the queues."""
        self.watch_at = math.inf
        if not ((round_ := self.round) and round_.is_open):
            return
        now = self._watched = self._clock()
        self._watched_changes = self.changes
        recalled = round_.look(self._known(round_.work, now), now)
        self._ask(round_, round_.wanted())
        self._cancel_unwanted(round_)
        self._send_recalls(round_, recalled)
        self.watch_at = round_.next_due

    def ping(self) -> None:
        self._pinged = self._clock()
        for child in self.children.values():
            child.pinged_at = min(child.pinged_at, self._pinged)
        self._send(EVERYONE, Ping(self._pinged, tuple(self._plans)))

    def _judge(self, now: float) -> None:
        waits = [child.wait_s(now) for child in self.children.values()]
        peers_s = median_low(waits) if len(waits) > 1 else 0.0
        for name, child in list(self.children.items()):
            before = child.suspect, child.has_backlog
            if child.judge(peers_s, self._silence_s, self._pinged, now):
                self._forget(name)
            elif before != (child.suspect, child.has_backlog):
                self.changes += 1

    def _take_closing(self, name: str) -> None:
        """A pinned shard should not move because its worker has had to connect again."""
        if name in self.children and not any(code.pinned for code, _ in self._plans.values()):
            self._forget(name)
            self.watch()

    def _forget(self, name: str) -> None:
        del self.children[name]
        self.samples.append(Sample(name, "outage", 0.0))
        self.changes += 1

    def _watch_soon(self, round_: Round, now: float) -> None:
        """Each look goes over all children, so many events share one."""
        rested = self._watched + LOOK_S * len(self.children)
        if (soon := max(rested, round_.work.sent_at + LEAST_MARGIN_S)) <= now:
            self.watch()
        else:
            self.watch_at = min(self.watch_at, soon)

    def _take_status(self, name: str, status: Status) -> None:
        now, child = self._clock(), self.children.get(name)
        if child is None or child.status.boot != status.boot:
            child = self.children[name] = ChildState(status, since=now, heard=now)
            self._send(name, Ping(now, tuple(self._plans)))
            self.changes += 1
        elif _condition(status) != _condition(child.status):
            self.changes += 1
        child.take_status(status, now)
        if status.timing_samples:
            child.reported = now
            self.samples.extend(child.samples(name, now))
        self.samples.extend(sample._replace(device=name) for sample in status.transfers)
        self._assign(name)
        if (round_ := self.round) and round_.is_open:
            if round_.owes_beyond(name, child.asked if child.holding == round_.work.id else ()):
                self._ask(round_, (part for part in round_.wanted() if part.child == name))
            if status.holding == round_.work.id and status.expected_ms > 0:
                child.promised = now + status.expected_ms / 1e3 + child.trip_s / 2
            if status.holding == round_.work.id and (status.failed or status.expected_ms):
                self.watch()

    def _take_progress(self, name: str, message: Backlog | Released) -> Finished | None:
        now, round_ = self._clock(), self.round
        if not (round_ and round_.is_open and message.id == round_.work.id):
            return None
        if isinstance(message, Backlog):
            round_.note_backlog(name, message, now)
            return self._go_on(round_, None, now)
        finished = round_.take_released(name, message, now)
        self._ask(round_, round_.wanted())
        return self._go_on(round_, finished, now)

    def _follow(self, name: str, reply: Reply, left_s: float) -> Finished | None:
        now, round_ = self._clock(), self.round
        if not (round_ and reply.id == round_.work.id and name in self.children):
            return None
        self.children[name].note_progress(left_s, now)
        return round_.follow(name, reply, now) if self.relays else None

    def _take_reply(self, name: str, reply: Reply) -> Finished | None:
        now, round_ = self._clock(), self.round
        current = round_ is not None and reply.id == round_.work.id
        if child := self.children.get(name):
            self.samples.extend(child.take_reply(name, reply, now))
            if current:
                child.asked.discard(reply.part)
        if not (round_ and round_.is_open and current):
            return None
        return self._go_on(round_, round_.add(name, reply, now), now)

    def _go_on(self, round_: Round, finished: Finished | None, now: float) -> Finished | None:
        if finished and not round_.is_open and not round_.keeps_model:
            self.cancel()
            return finished
        if finished:
            self._cancel_unwanted(round_)
        if round_.is_open:
            self._watch_soon(round_, now)
        return finished

    def _ask(self, round_: Round, parts: Iterable[Part]) -> None:
        """Send those of `parts` that their children do not know of."""
        work, now = round_.work, self._clock()
        for part in parts:
            if not self._can_take(part.child, work):
                continue
            child = self.children[part.child]
            lacks_model = child.holding != work.id
            if lacks_model:
                child.holding, child.asked, child.promised = work.id, set(), 0.0
            if part.number in child.asked:
                continue
            if lacks_model or part.number == OWN:
                message = round_.work_for(part.child, now)
                child.asked.update(() if message.standby else [OWN])
                self._send(part.child, message)
            if part.number != OWN:
                child.asked.add(part.number)
                self._send(part.child, round_.request_for(part, now))
            child.posted = now

    def _cancel_unwanted(self, round_: Round) -> None:
        wanted = {(part.child, part.number) for part in round_.wanted()}
        for name, child in self.children.items():
            moot = [number for number in child.asked if (name, number) not in wanted]
            if moot and child.holding == round_.work.id:
                child.asked.difference_update(moot)
                child.posted = self._clock()
                self._send(name, Cancel(round_.work.id, tuple(moot)))

    def _send_recalls(self, round_: Round, parts: Iterable[Part]) -> None:
        for part in parts:
            self._send(part.child, Release(round_.work.id, part.number, tuple(part.recalled)))

    def _known(self, work: Work, now: float) -> Children:
        known = Children()
        for name, child in self.children.items():
            known.add(name, child, self._can_take(name, work), work.id, now)
        return known

    def _assign(self, name: str) -> None:
        child = self.children[name]
        for plan, (_, places) in self._plans.items():
            if name in places and plan not in child.assigned:
                child.assigned.add(plan)
                child.posted = self._clock()
                self._send(name, places[name])

    def _can_take(self, name: str, work: Work) -> bool:
        child = self.children.get(name)
        if child is None or work.plan not in child.status.ready:
            return False
        if work.assignments and Capability.SCHEDULING not in child.status.capabilities:
            return False
        if work.bits != USUAL_BITS and Capability.BITS not in child.status.capabilities:
            return False
        return not child.has_backlog or self._plans[work.plan][0].pinned

    def _post(self, names: Sequence[str], message: Message) -> None:
        for peer in [EVERYONE] if len(names) == len(self.children) > 1 else names:
            self._send(peer, message)

    def _stamped(self, work: Work) -> Work:
        self._serial += 1
        return replace(work, id=self._serial, sent_at=self._clock(), paced_ms=0.0)

    def _complaints(self, plan: int) -> Callable[[str, str, str], None]:
        return lambda name, kind, text: self.faults.append(
            Fault(secrets.randbits(52), name, plan, kind, text)
        )


def _condition(status: Status) -> object:
    return status.ready, status.faults, status.failed
