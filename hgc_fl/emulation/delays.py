"""Wraps an agent's uplink and its task, and pads what they really take up to a drawn time.

The agents know nothing of this. A model and a reply are delayed; heartbeats, cancellations and
shards are not. All processes share one monotonic clock here, which real devices do not.
"""

import asyncio
import time
from collections import deque
from collections.abc import Callable
from dataclasses import replace

from device_agents.compute.client_app import ClientAppComputation
from device_agents.compute.interruption import interruptible
from device_agents.mqtt.link import Link
from device_agents.mqtt.tcp import Tries
from device_agents.protocol.filling import is_whole
from device_agents.protocol.messages import OWN, BackupTask, Incoming, Message, Reply, Status, Work
from device_agents.protocol.ports import Port
from device_agents.service import Parts
from device_agents.sums.encoding import Computation, Contribution
from device_agents.sums.form import Vector
from hgc_fl.emulation import timeouts
from hgc_fl.emulation.rates import RateLimits, Throttle
from hgc_fl.emulation.schedule import Schedule, Transfer


class DelayedParts(Parts):
    """Gives an agent an uplink and a computation that have its schedule's delays, and its rates."""

    def __init__(self, schedule: Schedule, rates: RateLimits) -> None:
        self._schedule, self._rates = schedule, rates

    def uplink(self, link: Link) -> Port:
        """Return `link` with its rate limited and its transfers delayed, where they are to be."""
        rates = self._rates
        link.timed = rates.limited  # The rate of the loopback says nothing about the fleet.
        throttle = Throttle(rates.own) if rates.own else None
        if throttle:
            link.connect = throttle.connect
        if self._schedule.has("transfer_ms", "transfer_jitter_ms"):
            return DelayedLink(link, self._schedule, throttle)
        return link

    def computation(self, computation: Computation) -> Computation:
        """Return `computation` with the schedule's delays, and an app's timeout applied to them."""
        is_delayed = self._schedule.has("shard_ms", "jitter_ms")
        if is_delayed or isinstance(computation, ClientAppComputation):
            return DelayedComputation(computation, self._schedule)
        return computation


class DelayedLink:
    """A child's link to its parent, which delays work and replies.

    Each is held for its drawn time, less what the real transit takes. The drawn retries are
    reported in place of the kernel's count of retransmissions.
    """

    def __init__(self, link: Link, schedule: Schedule, throttle: Throttle | None = None) -> None:
        self._link, self._schedule, self._throttle = link, schedule, throttle
        self._uploads: dict[bool, Transfer] = {}
        """What was drawn for the next reply, and for the next probe's."""
        self._tries = Tries()
        link.take_tries = self._take_tries
        self._transits_s: deque[float] = deque([0.0], maxlen=8)
        self._held_incoming = 0
        self._outgoing: list[tuple[int, asyncio.TimerHandle]] = []
        """The timers of held replies, each with the id of its lasting work, or 0."""
        self._work = Work(0, 0, 0, 0)
        self._work_due = 0.0

    @property
    def problem(self) -> str:
        return self._link.problem

    def open(self, deliver: Callable[[str, Incoming], None], greet: Callable[[], None]) -> None:
        """Open the link, and pass `deliver` each message: work only at its drawn arrival."""
        self._loop = asyncio.get_running_loop()

        def release(peer: str, message: Work | BackupTask) -> None:
            self._held_incoming -= 1
            deliver(peer, message)

        def hold(peer: str, message: Incoming) -> None:
            if isinstance(message, Work):
                message, due = self._draw_arrival(message)
            elif (
                isinstance(message, BackupTask) and self._held_incoming
            ):  # Keep it behind its work.
                due = self._work_due = self._work_due + 1e-6
            else:
                deliver(peer, message)
                return
            self._held_incoming += 1
            self._loop.call_at(due, release, peer, message)

        self._link.open(hold, greet)

    def close(self) -> None:
        self._link.close()

    def round_trip_s(self, peer: str) -> float:
        return self._link.round_trip_s(peer)

    def _draw_arrival(self, work: Work) -> tuple[Work, float]:
        """Draw the transfers of `work` and its reply. Return it as it arrives, and when it does.

        The drawn times come on top of what a limited rate takes.
        """
        started = work.sent_at + work.paced_ms / 1e3
        self._transits_s.append(time.monotonic() - started)
        download, upload = self._schedule.transfers(work)
        work, share = timeouts.charged(work, download.seconds + upload.seconds)
        due = started + share * self._count_tries(download)
        self._uploads[work.probe] = upload._replace(seconds=share * upload.seconds)
        if not work.probe:
            self._work = replace(work, body=b"", attachments={})
            self._work_due = max(due, self._work_due) if work.lasting else due
        if self._throttle and not is_whole(work.body):
            self._throttle.pause_until(due)
        return work, due

    def _upload_of(self, reply: Reply) -> Transfer:
        """Return a reply's transfer: the one drawn with its work, or a backup task's own."""
        if reply.part == OWN:
            return self._uploads[reply.probe]
        return self._schedule.backup_transfer(self._work, reply.part)

    def _count_tries(self, transfer: Transfer) -> float:
        """Count a transfer's tries, and return its seconds."""
        self._tries = self._tries.after_delivery(transfer.tries)
        return transfer.seconds

    def _take_tries(self) -> Tries:
        """Return the tries since the last call, and start counting anew."""
        tries, self._tries = self._tries, Tries()
        return tries

    def send(self, peer: str, message: Message) -> None:
        """Send a reply after its drawn delay, and any other message at once.

        A heartbeat says that the link is busy while a delayed transfer is under way.
        """
        if isinstance(message, Reply):
            hold_s = self._count_tries(self._upload_of(message)) - min(self._transits_s)
            timer = self._loop.call_later(hold_s, self._link.send, peer, message)
            if not message.probe:
                self._outgoing.append((message.id if message.lasting else 0, timer))
        elif isinstance(message, Status) and self.busy(peer):
            self._link.send(peer, replace(message, busy=True))
        else:
            self._link.send(peer, message)

    def withdraw(self, lasting: int = 0) -> None:
        """Drop the held replies to the current round, or to the `lasting` work of this id."""
        for work, timer in self._outgoing:
            if work == lasting:
                timer.cancel()
        self._outgoing = [(work, timer) for work, timer in self._outgoing if work != lasting]
        self._link.withdraw(lasting)

    def busy(self, peer: str) -> bool:
        """Return whether a real or a delayed transfer is under way."""
        sending = any(timer.when() > self._loop.time() - 0.1 for _, timer in self._outgoing)
        return self._held_incoming > 0 or sending or self._link.busy(peer)


class DelayedComputation:
    """A worker's computation, padded with sleep up to the schedule's times.

    Shard d ends no earlier than the jitter plus d times `shard_ms` after the start. A smaller
    batch takes its share of `shard_ms`. An app's timeout counts this time, and the links', too.
    """

    def __init__(self, inner: Computation, schedule: Schedule) -> None:
        self._inner, self._schedule = inner, schedule

    def load(self, work: Work) -> None:
        """Begin `work`, and draw its jitter."""
        jitter_s, self._shard_s = self._schedule.computing_s(work)
        self._due = time.monotonic() + jitter_s
        self._link_s = timeouts.link_s(work) if work.kind else 0.0
        self._inner.load(work)

    def contribute(self, shard: int, vector: Vector) -> Contribution:
        """Compute a shard's contribution, and then sleep until the shard is due to end."""
        inner, began = self._inner, time.monotonic()
        contribution = inner.contribute(shard, vector)
        self._due += contribution.share * self._shard_s
        if isinstance(inner, ClientAppComputation):
            ends = began + inner.limit_s - self._link_s
            if max(self._due, time.monotonic() if self._link_s else began) > ends:
                vector.fill(0)
                contribution, self._due = inner.timed_out(), ends
        with interruptible():
            time.sleep(max(0.0, self._due - time.monotonic()))
        return contribution
