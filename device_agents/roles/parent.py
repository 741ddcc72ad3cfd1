"""The parent's side of a hop. The server is one to its gateways, and a gateway to its workers.

A parent holds what *should* be true: these plans, this work, these parts. Each child's heartbeat
says what *is* true, and the parent sends what is missing. That one rule covers lost messages,
restarts, late starts and reconnects. To its parent, a child is in one of these states:

    state     it is                         and becomes
    gone      not in `children`             present, with any heartbeat
    present   heard from                    able, once it is ready for the plan and keeps up
    able      given work and pieces         probed, when a part of its has been handed on
    probed    pinged out of turn            able, with any message; gone, if none comes soon

Any child is gone after `silence_s` without a heartbeat, and present anew when it has restarted.
`round.py` holds the work itself, and `handing_on.py` says when a part is late.
"""

from __future__ import annotations

import math
import secrets
from collections import Counter, deque
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Callable

from device_agents.protocol.first_release import with_parts
from device_agents.protocol.messages import (
    OWN,
    Assign,
    Cancel,
    Fault,
    Garbled,
    HandOn,
    Incoming,
    Message,
    Ping,
    Progress,
    Reply,
    Sample,
    Status,
    Work,
)
from device_agents.protocol.ports import EVERYONE, HEARTBEAT_S, Clock, Send
from device_agents.roles.child_state import ChildState
from device_agents.roles.handing_on import Children
from device_agents.roles.pace import LEAST_MARGIN_S, Pace
from device_agents.roles.round import Finished, Round
from device_agents.sums.code import Code
from device_agents.sums.collector import Part

SILENCE_S = 5.0

_PROBE_S = 0.25
"""The least time for an answer to a probe. It doubles whenever it proves too short for a child."""

_EAGER_TRIALS = 50
"""An idle child is tried every 3 rounds until it has had this many trials, then every 12."""

_TRIAL_BYTES = 1 << 18
"""A long trial costs more and tells more, so it counts once more for each of these. Two always
come early, since it takes two to show a new level."""


class Parent:
    """Call `tick` a few times a second, and `watch` when the clock reaches `watch_at`."""

    def __init__(
        self, send: Send, clock: Clock, silence_s: float = SILENCE_S, slack: float = 1.0
    ) -> None:
        self.children: dict[str, ChildState] = {}
        self.samples: deque[Sample] = deque(maxlen=20_000)
        self.faults: deque[Fault] = deque(maxlen=64)
        self.round: Round | None = None
        self.watch_at = math.inf
        self.relays = False
        """Whether a sum is handed over as soon as it has begun, as well as when it is checked."""
        self._send, self._clock, self._silence_s, self._slack = send, clock, silence_s, slack
        self._plans: dict[int, tuple[Code, dict[str, Assign]]] = {}
        self._paces: dict[str, Pace] = {}
        self._probed_out: dict[str, int] = {}
        """The boot of each child that is gone because it did not answer a probe."""
        self._false_alarms: Counter[str] = Counter()
        self._serial = secrets.randbits(52)
        self._number = 0
        self._pinged = self._ticked = clock()

    @property
    def awaited(self) -> set[str]:
        return {part.child for part in self.round.wanted()} if self.round else set()

    def add_plan(self, own: Assign, parts: dict[str, Assign]) -> None:
        """Hand each child its place in a plan. `own` says how their replies are decoded."""
        self._plans[own.plan] = Code(own), parts
        for name in self.children:
            self._assign(name)

    def keep_plans(self, plans: Sequence[int]) -> None:
        self._plans = {plan: kept for plan, kept in self._plans.items() if plan in plans}
        if self.round is not None and self.round.work.plan not in self._plans:
            self.cancel()
        if not self._plans:
            self._paces.clear()

    def hold(self, work: Work) -> None:
        """Make `work` the present one, in place of any before it. Nothing is asked for yet."""
        self.cancel()
        pace = self._paces.setdefault(work.kind, Pace(self._slack))
        code, complain = self._plans[work.plan][0], self._complaints(work.plan)
        if code.hands_on and pace.longest_s > 1.5 * _PROBE_S:
            self.ping()  # The shards of a dead child can then follow the others' own at once.
        self.round = Round(code, self._stamped(work), pace, complain)

    def model_arrived(self, work: Work) -> None:
        """The model that this parent was passing on is now whole."""
        if self.round and self.round.work.body is work.body:
            self.round.start_clocks(self._clock())

    def ask_for_rows(self) -> None:
        """Get the plan's sum. The largest rows go first, and so start first on a shared link."""
        if (round_ := self.round) is None:
            return
        round_.open_own()
        work, rows = round_.work, sorted(round_.wanted(), key=lambda r: -round_.code.load(r.terms))
        able = [row.child for row in rows if self._can_take(row.child, work.plan)]
        for name in able:
            child = self.children[name]
            child.holding, child.asked, child.promised = work.id, {OWN}, 0.0
            child.posted = work.sent_at
        if work.attachments:
            for name in able:
                self._send(name, round_.work_for(name, work.sent_at))
        else:
            self._post(able, work)
        self.watch_at = work.sent_at + LEAST_MARGIN_S
        if len(able) < len(rows):
            self.watch()

    def take_on(self, request: HandOn) -> None:
        """Also get the sum of `request.terms`, on the model of the present work."""
        if self.round is not None:
            self.round.open_dealt(request)
            self.watch()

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
        now, elapsed, self._number = self._clock(), work.round - self._number, work.round
        awaited = self.awaited
        for name, child in self.children.items():
            asked = name in awaited
            unmeasured = not asked or now - max(child.reported, child.since) > self._silence_s
            child.untried_rounds = child.untried_rounds + max(elapsed, 0) if unmeasured else 0
            slack = 4 if asked or child.trials >= _EAGER_TRIALS else 1
            due = child.untried_rounds >= 3 * slack and now - child.tried_at >= slack * HEARTBEAT_S
            if due and self._can_take(name, work.plan):
                child.tried_at, child.untried_rounds = now, 0
                child.trials += min(1 + len(work.body) // _TRIAL_BYTES, _EAGER_TRIALS // 2)
                self._send(name, self._stamped(self._as_trial(work, name)))

    def receive(self, name: str, message: Incoming) -> Finished | None:
        """Take a child's message. Return the sum that it completes, or lets begin to leave."""
        if isinstance(message, Status):
            self._take_status(name, with_parts(message))
        elif isinstance(message, Garbled):
            self._complaints(0)(name, "garbled", f"a message from it was dropped: {message.reason}")
        elif isinstance(message, Reply):
            return self._take_reply(name, message)
        elif isinstance(message, Progress) and isinstance(message.message, Reply):
            return self._follow(name, message.message, message.left_s)
        return None

    def tick(self) -> None:
        """Send the heartbeat when it is due, and forget children that have gone silent."""
        now = self._clock()
        stall, self._ticked = now - self._ticked, now
        for name, child in list(self.children.items()):
            if stall > 2 * HEARTBEAT_S:  # We were not listening, so their silence proves nothing.
                child.heard, child.since = min(now, child.heard + stall), now
                child.probe_ends = math.inf
            elif now - child.heard > self._silence_s or now > child.probe_ends:
                if now > child.probe_ends:
                    self._probed_out[name] = child.status.boot
                del self.children[name]
                self.samples.append(Sample(name, "outage", 0.0))
        if now - self._pinged >= HEARTBEAT_S:
            self.ping()
        if self.round and self.round.is_open:
            self.round.settle(self.children)
            if now >= self.round.work.sent_at + LEAST_MARGIN_S:
                self.watch()

    def watch(self) -> None:
        """Hand on what is overdue or lost."""
        self.watch_at = math.inf
        if not ((round_ := self.round) and round_.is_open):
            return
        now = self._clock()
        for part in round_.hand_on(self._known(round_.work, now), now):
            self._probe(part, now)
        self._ask(round_, round_.wanted())
        self._cancel_unwanted(round_)
        self.watch_at = round_.next_due

    def ping(self) -> None:
        self._pinged = self._clock()
        self._send(EVERYONE, Ping(self._pinged, tuple(self._plans)))

    def _take_status(self, name: str, status: Status) -> None:
        now, child = self._clock(), self.children.get(name)
        if child is None or child.status.boot != status.boot:
            self._false_alarms[name] += self._probed_out.pop(name, None) == status.boot
            child = self.children[name] = ChildState(status, since=now, heard=now)
            self._send(name, Ping(now, tuple(self._plans)))
        child.status, child.heard, child.probe_ends = status, now, math.inf
        child.offsets.append(now - status.clock)
        if child.shows_all_sent(now):
            child.assigned = set(status.known)
            child.holding, child.asked = status.holding, set(status.parts)
        if status.efforts:
            child.reported = now
            self.samples.extend(child.samples(name, now))
        self.samples.extend(sample._replace(device=name) for sample in status.transfers)
        self._assign(name)
        if (round_ := self.round) and round_.is_open:
            self._ask(round_, (part for part in round_.wanted() if part.child == name))
            if status.holding == round_.work.id and status.expected_ms > 0:
                child.promised = now + status.expected_ms / 1e3 + child.trip_s / 2
            if status.holding == round_.work.id and (status.failed or status.expected_ms):
                self.watch()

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
            child.heard, child.probe_ends, child.arrives_at = now, math.inf, 0.0
            elapsed_ms = 1e3 * (now - reply.sent_at)
            timed = child.since <= reply.sent_at <= now and 0 <= reply.held_ms <= elapsed_ms
            if timed and reply.part == OWN:
                child.trip_s = (elapsed_ms - reply.held_ms) / 1e3
                unpaced_ms = max(0.0, elapsed_ms - reply.held_ms - reply.paced_ms)
                trip = Sample(name, "trip", unpaced_ms)
                self.samples.extend(child.timed(trip, reply.sent_at, now))
            if current:
                child.asked.discard(reply.part)
        if not (round_ and round_.is_open and current):
            return None
        finished = round_.add(name, reply, now)
        more_may_come = round_.keeps_model
        if finished and not round_.is_open and not more_may_come:
            self.cancel()
        elif finished:
            self._cancel_unwanted(round_)
        elif now >= round_.work.sent_at + LEAST_MARGIN_S:
            self.watch()
        return finished

    def _ask(self, round_: Round, parts: Iterable[Part]) -> None:
        """Send those of `parts` that their children do not know of."""
        work, now = round_.work, self._clock()
        for part in parts:
            if not self._can_take(part.child, work.plan):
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

    def _probe(self, part: Part, now: float) -> None:
        """Tell a dead child from a slow one, sooner than its heartbeats would."""
        child = self.children.get(part.child)
        if child and child.probe_ends == math.inf and self._silence_s <= SILENCE_S:
            trip_s = child.trip_s or (now - part.asked_at) / 4
            child.probe_ends = now + self._patience_s(part.child, trip_s)
            self._send(part.child, Ping(now, tuple(self._plans)))

    def _patience_s(self, name: str, trip_s: float) -> float:
        """How long a ping may go unanswered. Over a slow relay it says nothing."""
        if self._silence_s > SILENCE_S:
            return math.inf
        return max(_PROBE_S, 2 * trip_s) * 2.0 ** min(self._false_alarms[name], 5)

    def _known(self, work: Work, now: float) -> Children:
        known = Children()
        for name, child in self.children.items():
            if self._can_take(name, work.plan):
                known.able.add(name)
                known.standing_by.update([name] if child.status.revision else ())
            unanswered = child.trip_s and child.heard <= self._pinged
            if unanswered and now - self._pinged > self._patience_s(name, child.trip_s):
                known.quiet.add(name)
            if child.status.holding == work.id:
                known.failed.update((name, number) for number in child.status.failed)
            if child.holding == work.id:
                known.promised[name] = child.expected_at(now)
        return known

    def _assign(self, name: str) -> None:
        child = self.children[name]
        for plan, (_, places) in self._plans.items():
            if name in places and plan not in child.assigned:
                child.assigned.add(plan)
                child.posted = self._clock()
                self._send(name, places[name])

    def _can_take(self, name: str, plan: int) -> bool:
        child = self.children.get(name)
        if child is None or plan not in child.status.ready:
            return False
        has_backlog = self._pinged - child.status.ping_at >= 0.7 * self._silence_s
        return not has_backlog

    def _as_trial(self, work: Work, name: str) -> Work:
        """A trial runs one shard, so it needs one attachment. The child should hold that shard."""
        if not work.attachments:
            return replace(work, trial=True, standby=False)
        holders = self._plans[work.plan][0].holders
        shard = min(work.attachments, key=lambda shard: name not in holders.get(shard, ()))
        attachments = {shard: work.attachments[shard]}
        return replace(work, trial=True, standby=False, shards=(shard,), attachments=attachments)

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
