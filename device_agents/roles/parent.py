"""The parent's side of a hop. The server has one for its gateways, and a gateway for its workers.

The parent holds what *should* be true. Each child's heartbeat says what *is* true, and the parent
sends what is missing.
"""

from __future__ import annotations

import secrets
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

from device_agents.protocol.messages import (
    Assign,
    Cancel,
    Fault,
    Garbled,
    Incoming,
    Message,
    Ping,
    Reply,
    Sample,
    Status,
    Timing,
    Work,
)
from device_agents.protocol.ports import EVERYONE, HEARTBEAT_S, Clock, Send
from device_agents.sums.collector import CheckedSum, Code, Collector

SILENCE_S = 5.0

_EAGER_TRIALS = 50
"""An idle child is tried every 3 rounds until it has had this many trials, then every 12."""


@dataclass
class ChildState:
    """A live child."""

    status: Status
    since: float
    heard: float
    posted: float = 0.0
    assigned: set[int] = field(default_factory=set)
    asked: int = 0
    reported: float = 0.0
    """When it last gave an account of its work."""
    tried_at: float = 0.0
    untried_rounds: int = 0
    trials: int = 0
    offsets: deque[float] = field(default_factory=lambda: deque(maxlen=10))
    """Our clock less the child's, as each of its latest heartbeats came in."""


class Parent:
    def __init__(self, send: Send, clock: Clock, silence_s: float = SILENCE_S) -> None:
        self.children: dict[str, ChildState] = {}
        self.samples: deque[Sample] = deque(maxlen=20_000)
        self.faults: deque[Fault] = deque(maxlen=64)
        self.timings: list[Timing] = []
        self._send = send
        self._clock = clock
        self._silence_s = silence_s
        self._plans: dict[int, tuple[Code, dict[str, Assign]]] = {}
        self._collector: Collector | None = None
        self._serial = secrets.randbits(52)
        self._round = 0
        self._pinged = self._ticked = clock()

    @property
    def awaited(self) -> set[str]:
        return self._collector.waiting if self._collector else set()

    def add_plan(self, own: Assign, parts: dict[str, Assign]) -> None:
        """Hand each child its part of a plan. `own` says how their replies are decoded."""
        self._plans[own.plan] = Code(own), parts
        for name in self.children:
            self._repair(name)

    def keep_plans(self, plans: Sequence[int]) -> None:
        self._plans = {plan: kept for plan, kept in self._plans.items() if plan in plans}
        if self._collector and self._collector.work.plan not in self._plans:
            self.cancel()

    def start(self, work: Work) -> None:
        """Ask the children of `work.plan` for `work`, in place of any before it."""
        self.cancel()
        code = self._plans[work.plan][0]
        work = self._stamped(work)
        self.timings = []
        self._collector = Collector(
            code, work, lambda name, kind, text: self._fault(name, work.plan, kind, text)
        )
        able = [name for name in code.rows if self._can_take(name, work.plan)]
        for name in able:
            self.children[name].asked, self.children[name].posted = work.id, work.sent_at
        self._post(able, work)

    def cancel(self) -> None:
        if collector := self._collector:
            self._collector, work = None, collector.work
            late = [n for n, c in self.children.items() if n in collector.waiting and c.asked]
            self._post(late, Cancel(work.id))
            elapsed_ms = 1e3 * (self._clock() - work.sent_at)
            self.timings += [Timing(name, elapsed_ms, 0.0, False) for name in late]

    def try_idle(self, work: Work) -> None:
        """Send `work` as a trial to children of which nothing has been measured lately."""
        now, elapsed, self._round = self._clock(), work.round - self._round, work.round
        for name, child in self.children.items():
            asked = name in self.awaited
            unmeasured = not asked or now - max(child.reported, child.since) > self._silence_s
            child.untried_rounds = child.untried_rounds + max(elapsed, 0) if unmeasured else 0
            slack = 4 if asked or child.trials >= _EAGER_TRIALS else 1
            due = child.untried_rounds >= 3 * slack and now - child.tried_at >= slack * HEARTBEAT_S
            if due and self._can_take(name, work.plan):
                child.tried_at, child.untried_rounds, child.trials = now, 0, child.trials + 1
                self._send(name, self._stamped(replace(work, trial=True)))

    def receive(self, name: str, message: Incoming) -> CheckedSum | None:
        """Take a child's message. Return the sum if that completes the current work."""
        if isinstance(message, Status):
            self._take_status(name, message)
        elif isinstance(message, Garbled):
            self._fault(name, 0, "garbled", f"a message from it was dropped: {message.reason}")
        elif isinstance(message, Reply) and name in self.children:
            return self._take_reply(name, message)
        return None

    def tick(self) -> None:
        """Send the heartbeat when it is due, and forget children that have gone silent."""
        now = self._clock()
        stall, self._ticked = now - self._ticked, now
        for name, child in list(self.children.items()):
            if stall > 2 * HEARTBEAT_S:  # We were not listening, so their silence proves nothing.
                child.heard, child.since = min(now, child.heard + stall), now
            elif now - child.heard > self._silence_s:
                del self.children[name]
                self.samples.append(Sample(name, "outage", 0.0))
        if now - self._pinged >= HEARTBEAT_S:
            self.ping()
        if self._collector:
            self._collector.settle(self.awaited - self.children.keys())

    def ping(self) -> None:
        self._pinged = self._clock()
        self._send(EVERYONE, Ping(self._pinged, tuple(self._plans)))

    def _take_status(self, name: str, status: Status) -> None:
        now, child = self._clock(), self.children.get(name)
        if child is None or child.status.boot != status.boot:
            child = self.children[name] = ChildState(status, since=now, heard=now)
            self._send(name, Ping(now, tuple(self._plans)))
        child.status, child.heard = status, now
        child.offsets.append(now - status.clock)
        if child.posted < status.ping_at <= now and not status.busy:
            child.assigned, child.asked = set(status.known), status.working
        if status.efforts:
            child.reported = now
            self.samples.extend(_samples(name, child, now))
        self._repair(name)

    def _take_reply(self, name: str, reply: Reply) -> CheckedSum | None:
        now, child = self._clock(), self.children[name]
        child.heard = now
        elapsed_ms = 1e3 * (now - reply.sent_at)
        if child.since <= reply.sent_at <= now and 0 <= reply.held_ms <= elapsed_ms:
            self.samples.append(Sample(name, "trip", elapsed_ms - reply.held_ms))
        if self._collector is None or reply.id != self._collector.work.id:
            return None
        if name in self.awaited:
            self.timings.append(Timing(name, elapsed_ms, reply.held_ms, True))
        decoded = self._collector.add(name, reply)
        if decoded:
            self.cancel()
        return decoded

    def _repair(self, name: str) -> None:
        child, now = self.children[name], self._clock()
        for plan, (_, parts) in self._plans.items():
            if name in parts and plan not in child.assigned:
                child.assigned.add(plan)
                child.posted = now
                self._send(name, parts[name])
        if self._collector and name in self.awaited:
            work = self._collector.work
            if child.asked != work.id and self._can_take(name, work.plan):
                child.asked, child.posted = work.id, now
                self._send(name, replace(work, sent_at=now))

    def _can_take(self, name: str, plan: int) -> bool:
        """A child whose answer to pings lags has a backlog, and more work would only add to it."""
        child = self.children.get(name)
        if child is None or plan not in child.status.ready:
            return False
        return self._pinged - child.status.ping_at < 0.7 * self._silence_s

    def _post(self, names: Sequence[str], message: Message) -> None:
        for peer in [EVERYONE] if len(names) == len(self.children) > 1 else names:
            self._send(peer, message)

    def _stamped(self, work: Work) -> Work:
        self._serial += 1
        return replace(work, id=self._serial, sent_at=self._clock())

    def _fault(self, name: str, plan: int, kind: str, text: str) -> None:
        self.faults.append(Fault(secrets.randbits(52), name, plan, kind, text))


def _samples(name: str, child: ChildState, now: float) -> Iterator[Sample]:
    """Turn a child's efforts into samples. Cancelled work counts, so losers are measured too."""
    held_up = child.offsets[-1] - min(child.offsets)
    for effort in child.status.efforts:
        download_ms = 1e3 * (now - held_up - effort.sent_at) - effort.age_ms
        if effort.sent_at >= child.since and download_ms >= 0:
            yield Sample(name, "download", download_ms)
        if effort.done > 0 and 0 <= effort.typical_ms <= effort.total_ms:
            yield Sample(name, "compute", effort.total_ms, effort.done, effort.typical_ms)
