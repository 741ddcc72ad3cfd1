"""The child's side of a hop, which workers and gateways share: plans, shards and heartbeats."""

from __future__ import annotations

import logging
import secrets
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from statistics import median_low

from device_agents.protocol.messages import (
    Assign,
    Cancel,
    Effort,
    Fault,
    Garbled,
    Incoming,
    Piece,
    Ping,
    Reply,
    Status,
    Work,
)
from device_agents.protocol.ports import HEARTBEAT_S, PARENT, Clock, Uplink
from device_agents.shards.cache import Cache, CacheError
from device_agents.shards.supply import Supply
from device_agents.version import REVISION

log = logging.getLogger(__name__)

_ID_SPAN = 1 << 24
"""Ids further apart than this are from different runs of the parent."""


@dataclass(frozen=True)
class ReceivedWork:
    """Work, and when it arrived."""

    work: Work
    arrived: float


class Child(ABC):
    def __init__(self, uplink: Uplink, cache: Cache, clock: Clock) -> None:
        self._uplink = uplink
        self._cache = cache
        self._clock = clock
        self._supply = Supply(cache, uplink, clock)
        self._boot = secrets.randbits(52)
        self._plans: dict[int, Assign] = {}
        self._stocked: set[int] = set()
        self._ready: set[int] = set()
        self._faults: deque[Fault] = deque(maxlen=4)
        self._efforts: deque[tuple[float, float, Sequence[float]]] = deque(maxlen=8)
        self._current: ReceivedWork | None = None
        self._answer: Reply | None = None
        self._closed = 0
        self._ping_at = self._reported = 0.0

    @abstractmethod
    def _prepare(self, assign: Assign) -> None:
        """The plan's shards are here. Add it to `_ready` as soon as it can be worked on."""

    @abstractmethod
    def _begin(self, received: ReceivedWork) -> None:
        """Start on `received`, and call `_reply` in the end."""

    @abstractmethod
    def _abandon(self) -> None:
        """Stop what `_begin` started."""

    @abstractmethod
    def _try(self, received: ReceivedWork) -> None:
        """Use a trial, or work that came too late, to take measurements."""

    def receive(self, message: Incoming) -> None:
        """Take a message from the parent."""
        if isinstance(message, Work):
            self._take_work(ReceivedWork(message, self._clock()))
        elif isinstance(message, Cancel):
            self._close(message.id)
        elif isinstance(message, Ping):
            self._ping_at = message.sent_at
            self._keep(message.plans)
            self._send(self._status(drain=True))
        elif isinstance(message, Assign) and message.plan not in self._plans:
            self._plans[message.plan] = message
            self._restock()
        elif isinstance(message, Piece):
            with self._stocking():
                self._supply.receive(message)
        elif isinstance(message, Garbled):
            self._fault(0, "garbled", f"a message to it was dropped: {message.reason}")

    def tick(self) -> None:
        with self._stocking():
            self._supply.tick()
        if self._clock() - self._reported > 1.5 * HEARTBEAT_S:
            self.report()

    def report(self) -> None:
        """Tell the parent how things stand, without waiting for its ping."""
        self._send(self._status(drain=False))

    def _status(self, drain: bool) -> Status:
        """Measurements are drained only in answer to a ping, which shows that someone listens."""
        now, efforts = self._clock(), []
        while drain and self._efforts:
            sent_at, arrived, shard_ms = self._efforts.popleft()
            typical = median_low(shard_ms) if shard_ms else 0.0
            age_ms = 1e3 * (now - arrived)
            efforts.append(Effort(sent_at, age_ms, len(shard_ms), typical, sum(shard_ms, 0.0)))
        working = self._current.work.id if self._current and not self._answer else 0
        return Status(
            self._boot,
            self._ping_at,
            now,
            known=tuple(self._plans),
            ready=tuple(self._ready),
            working=working,
            efforts=tuple(efforts),
            faults=tuple(self._faults),
            revision=REVISION,
        )

    def _send(self, status: Status) -> None:
        self._reported = self._clock()
        self._uplink.send(PARENT, status)

    def _take_work(self, received: ReceivedWork) -> None:
        work = received.work
        if work.plan not in self._ready:
            return
        if work.trial or 0 <= self._closed - work.id < _ID_SPAN:
            self._try(received)
        elif self._current and self._current.work.id == work.id:
            if self._answer:
                self._reply(received, self._answer)
        elif self._plans[work.plan].terms:
            self._close(work.id - 1)
            self._drop_work()
            self._current = received
            self._begin(received)

    def _reply(self, received: ReceivedWork, reply: Reply) -> None:
        """Send `reply`, and keep it in case the parent asks again."""
        held_ms = 1e3 * (self._clock() - received.arrived)
        if not reply.trial:
            self._answer = reply
        self._uplink.send(PARENT, replace(reply, sent_at=received.work.sent_at, held_ms=held_ms))

    def _account(self, received: ReceivedWork, shard_ms: Sequence[float] = ()) -> None:
        self._efforts.append((received.work.sent_at, received.arrived, shard_ms))

    def _close(self, up_to: int) -> None:
        if not 0 <= self._closed - up_to < _ID_SPAN:
            self._closed = up_to
        if self._current and 0 <= up_to - self._current.work.id < _ID_SPAN:
            self._drop_work()

    def _drop_work(self) -> None:
        if self._current:
            self._current = self._answer = None
            self._uplink.withdraw()
            self._abandon()

    def _keep(self, plans: Sequence[int]) -> None:
        if self._plans.keys() <= set(plans):
            return
        self._plans = {plan: assign for plan, assign in self._plans.items() if plan in plans}
        if not plans:  # The run is over, and the next should not hear of its faults.
            self._faults.clear()
        self._stocked.intersection_update(plans)
        self._ready.intersection_update(plans)
        if self._current and self._current.work.plan not in plans:
            self._drop_work()
        self._restock()

    def _restock(self) -> None:
        with self._stocking():
            self._supply.want(file for assign in self._plans.values() for file in assign.files)

    @contextmanager
    def _stocking(self) -> Iterator[None]:
        """Run a step of the supply. Report its failure, or prepare the plans that it completes."""
        try:
            yield
        except (CacheError, OSError) as error:
            self._supply.stop()
            for plan in self._plans.keys() - self._stocked:
                self._fault(plan, "setup", f"it cannot store its shards: {error}")
        for plan in self._plans.keys() - self._stocked:
            if self._cache.holds([file.digest for file in self._plans[plan].files]):
                self._stocked.add(plan)
                self._prepare(self._plans[plan])

    def _fault(self, plan: int, kind: str, text: str, shard: int = -1, detail: str = "") -> None:
        log.warning("%s", f"{text}\n{detail}".rstrip())
        serial = secrets.randbits(52)
        self._faults.append(Fault(serial, "", plan, kind, text[:500], shard, detail[-8000:]))
        self.report()
