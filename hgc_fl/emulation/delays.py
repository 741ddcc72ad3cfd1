"""Wraps an agent's uplink and its task, and pads what they really take up to a drawn time.

The agents know nothing of this. A model and a reply are delayed; heartbeats, cancellations and
shards are not. All processes share one monotonic clock here, which real devices do not.
"""

import asyncio
import math
import random
import time
from bisect import bisect_right
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from device_agents.compute.interruption import interruptible
from device_agents.mqtt.link import Link
from device_agents.mqtt.tcp import Tries
from device_agents.protocol.filling import is_whole
from device_agents.protocol.messages import OWN, BackupTask, Incoming, Message, Reply, Status, Work
from device_agents.protocol.ports import Port
from device_agents.service import Parts
from device_agents.sums.encoding import Computation, Contribution
from device_agents.sums.form import Vector
from hgc_fl.emulation.rates import Limits, Throttle


class _Crossing(NamedTuple):
    seconds: float
    tries: int


@dataclass(frozen=True)
class Delay:
    shard_ms: float = 0.0
    jitter_ms: float = 0.0
    transfer_ms: float = 0.0
    failure_rate: float = 0.0
    transfer_jitter_ms: float = 0.0

    def transfer(self, rng: random.Random) -> _Crossing:
        tries = 1 + int(rng.expovariate(1) // -math.log(max(self.failure_rate, 1e-300)))
        ms = tries * self.transfer_ms
        if self.transfer_jitter_ms:
            ms += rng.expovariate(1) * self.transfer_jitter_ms
        return _Crossing(ms / 1e3, tries)


@dataclass(frozen=True)
class Schedule:
    """A device's delays: `delays[i]` holds from round `rounds[i]` on."""

    rounds: tuple[int, ...]
    delays: tuple[Delay, ...]
    seed: str
    rates: Limits = field(default_factory=Limits)

    def generator(self, work: Work, purpose: str) -> random.Random:
        """A round's delays do not depend on the past, so runs with one seed meet the same."""
        return random.Random(f"{self.seed} {purpose} {work.round} {work.length} {work.probe}")

    def at(self, round_: int) -> Delay:
        return self.delays[max(bisect_right(self.rounds, round_) - 1, 0)]


class DelayedParts(Parts):
    def __init__(self, schedule: Schedule) -> None:
        self._schedule = schedule

    def uplink(self, link: Link) -> Port:
        rates = self._schedule.rates
        link.timed = rates.limited  # The rate of the loopback says nothing about the fleet.
        throttle = Throttle(rates.own) if rates.own else None
        if throttle:
            link.connect = throttle.connect
        if any(delay.transfer_ms or delay.transfer_jitter_ms for delay in self._schedule.delays):
            return DelayedLink(link, self._schedule, throttle)
        return link

    def computation(self, computation: Computation) -> Computation:
        if any(delay.shard_ms or delay.jitter_ms for delay in self._schedule.delays):
            return DelayedComputation(computation, self._schedule)
        return computation


class DelayedLink:
    """Holds work until its drawn arrival, and a reply for its drawn time less the real transit.

    It stands in for the kernel, so it also counts the tries of the transfers that have happened.
    """

    def __init__(self, link: Link, schedule: Schedule, throttle: Throttle | None = None) -> None:
        self._link, self._schedule, self._throttle = link, schedule, throttle
        self._uploads: dict[bool, _Crossing] = {}
        """What was drawn for the next reply, and for the next trial's."""
        self._tries = Tries()
        link.take_tries = self._take_tries
        self._transits_s: deque[float] = deque([0.0], maxlen=8)
        self._incoming = 0
        self._outgoing: list[asyncio.TimerHandle] = []
        self._work = Work(0, 0, 0, 0)
        self._work_due = 0.0

    @property
    def problem(self) -> str:
        return self._link.problem

    def open(self, deliver: Callable[[str, Incoming], None], greet: Callable[[], None]) -> None:
        self._loop = asyncio.get_running_loop()

        def release(peer: str, message: Work | BackupTask) -> None:
            self._incoming -= 1
            deliver(peer, message)

        def hold(peer: str, message: Incoming) -> None:
            if isinstance(message, Work):
                due = self._arrival(message)
            elif isinstance(message, BackupTask) and self._incoming:  # It must not pass its work.
                due = self._work_due = self._work_due + 1e-6
            else:
                deliver(peer, message)
                return
            self._incoming += 1
            self._loop.call_at(due, release, peer, message)

        self._link.open(hold, greet)

    def close(self) -> None:
        self._link.close()

    def _arrival(self, work: Work) -> float:
        """Draw both transfers of `work`. They come on top of what a rate takes."""
        delay, rng = self._schedule.at(work.round), self._schedule.generator(work, "link")
        started = work.sent_at + work.paced_ms / 1e3
        self._transits_s.append(time.monotonic() - started)
        due = started + self._cross(delay.transfer(rng))
        self._uploads[work.probe] = delay.transfer(rng)
        if not work.probe:
            self._work, self._work_due = replace(work, body=b"", attachments={}), due
        if self._throttle and not is_whole(work.body):
            self._throttle.pause_until(due)
        return due

    def _upload(self, reply: Reply) -> _Crossing:
        if reply.part == OWN:
            return self._uploads[reply.probe]
        rng = self._schedule.generator(self._work, f"part {reply.part}")
        return self._schedule.at(self._work.round).transfer(rng)

    def _cross(self, crossing: _Crossing) -> float:
        """Count a transfer's tries, of which all but the last fail, and return its time."""
        sent, failed = self._tries
        self._tries = Tries(sent + crossing.tries, failed + crossing.tries - 1)
        return crossing.seconds

    def _take_tries(self) -> Tries:
        tries, self._tries = self._tries, Tries()
        return tries

    def send(self, peer: str, message: Message) -> None:
        if isinstance(message, Reply):
            hold_s = self._cross(self._upload(message)) - min(self._transits_s)
            timer = self._loop.call_later(hold_s, self._link.send, peer, message)
            if not message.probe:
                self._outgoing.append(timer)
        elif isinstance(message, Status) and self.busy(peer):
            self._link.send(peer, replace(message, busy=True))
        else:
            self._link.send(peer, message)

    def withdraw(self) -> None:
        while self._outgoing:
            self._outgoing.pop().cancel()
        self._link.withdraw()

    def busy(self, peer: str) -> bool:
        sending = any(timer.when() > self._loop.time() - 0.1 for timer in self._outgoing)
        return self._incoming > 0 or sending or self._link.busy(peer)


class DelayedComputation:
    """Shard d ends no earlier than the jitter plus d times `shard_ms` after the start."""

    def __init__(self, inner: Computation, schedule: Schedule) -> None:
        self._inner, self._schedule = inner, schedule

    def load(self, work: Work) -> None:
        self._delay = self._schedule.at(work.round)
        jitter_ms = self._schedule.generator(work, "task").expovariate(1) * self._delay.jitter_ms
        self._due = time.monotonic() + jitter_ms / 1e3
        self._inner.load(work)

    def contribute(self, shard: int, vector: Vector) -> Contribution:
        contribution = self._inner.contribute(shard, vector)
        self._due += self._delay.shard_ms / 1e3
        with interruptible():
            time.sleep(max(0.0, self._due - time.monotonic()))
        return contribution
