"""The child's side of a hop, which workers and gateways share: plans, work and heartbeats.

    a plan is   and becomes
    known       stocked, when its shards are in the cache
    stocked     ready, when a worker has loaded its task, or a gateway has passed it on
    ready       forgotten, like the others, when a `Ping` no longer lists it

A child holds the model of one `Work` at a time, until that is cancelled or the next arrives. It
owes *parts* of that work: its own, and any that a `BackupTask` adds.

    a part is   and becomes
    open        answered, failed, or dropped: by a `Cancel`, or when it has given back every shard
    answered    sent again, if the parent asks again
    failed      answered after all, at a gateway whose workers come back

Work that comes after its own `Cancel`, and trials, are used only to take measurements.
"""

from __future__ import annotations

import logging
import secrets
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol

from device_agents.protocol.capabilities import REVISION
from device_agents.protocol.filling import is_whole
from device_agents.protocol.messages import (
    APP,
    OWN,
    Assign,
    Attachments,
    BackupTask,
    Cancel,
    Coefficient,
    Fault,
    Garbled,
    Incoming,
    Ping,
    Release,
    Released,
    Reply,
    Status,
    Work,
)
from device_agents.protocol.names import gateway_of, worker_of
from device_agents.protocol.ports import HEARTBEAT_S, PARENT, Clock, Upstream
from device_agents.roles.timing_log import Efforts, effort_of
from device_agents.shards import CacheError
from device_agents.sums.code import coefficients

log = logging.getLogger(__name__)

_ID_SPAN = 1 << 24
"""Ids further apart than this are from different runs of the parent."""


@dataclass(eq=False)
class Request:
    """A part of `work` that the parent has asked for. `backup` is None for its own."""

    work: Work
    arrived: float
    backup: BackupTask | None = None
    answer: Reply | None = None
    failed: bool = False
    given: set[int] = field(default_factory=set)
    kept: set[int] = field(default_factory=set)
    """Of the shards that the parent has recalled."""

    @property
    def part(self) -> int:
        return self.backup.part if self.backup else OWN

    @property
    def sent_at(self) -> float:
        return (self.backup or self.work).sent_at


class Supply(Protocol):
    """Gets the shards of a child's plans. Its methods may raise `CacheError` or `OSError`."""

    def want(self, plans: Collection[Assign]) -> None:
        """Fetch the shards of these plans from now on."""

    def lacking(self, assign: Assign) -> int:
        """Return how many bytes of a plan's shards are not here yet."""

    def withheld(self, plan: Assign, attachments: Attachments) -> Attachments:
        """Return a reply's attachments without what must stay as near as its shard's data."""

    def restored(self, plan: Assign, attachments: Attachments) -> Attachments:
        """Return a request's attachments with that put back."""


class Child(ABC):
    def __init__(self, uplink: Upstream, supply: Supply, clock: Clock) -> None:
        self.heartbeat_s = HEARTBEAT_S
        self._uplink = uplink
        self._clock = clock
        self._supply = supply
        self._lacking = 0
        self._boot = secrets.randbits(52)
        self._plans: dict[int, Assign] = {}
        self._stocked: set[int] = set()
        self._unstorable: set[int] = set()
        self._ready: set[int] = set()
        self._faults: deque[Fault] = deque(maxlen=4)
        self._efforts = Efforts()
        self._work: Work | None = None
        self._requests: dict[int, Request] = {}
        self._dropped = Cancel(0)
        """The last `Cancel` of parts, which may have overtaken its work."""
        self._closed = 0
        self._ping_at = self._reported = 0.0

    @abstractmethod
    def _prepare(self, assign: Assign) -> None:
        """The plan's shards are here. Add it to `_ready` as soon as it can be worked on."""

    @abstractmethod
    def _begin(self, request: Request) -> None:
        """Start on `request`, and call `_reply` in the end."""

    @abstractmethod
    def _abandon(self, request: Request) -> None:
        """Stop what `_begin` started."""

    @abstractmethod
    def _try(self, request: Request) -> None:
        """Use a trial, or work that came too late, to take measurements."""

    @abstractmethod
    def _hold(self, work: Work | None) -> None:
        """All requests are about `work` from now on."""

    @abstractmethod
    def _release(self, request: Request, shards: Collection[int]) -> None:
        """Leave out those of `shards` that have not begun, and say which with `_give_back`."""

    def receive(self, message: Incoming) -> None:
        """Take a message from the parent."""
        if isinstance(message, (Work, BackupTask)) and message.attachments:
            work = message if isinstance(message, Work) else self._work
            if work and (plan := self._plans.get(work.plan)) and plan.job.data:
                attachments = self._supply.restored(plan, message.attachments)
                message = replace(message, attachments=attachments)
        if isinstance(message, Work):
            self._take_work(Request(self._own_share(message), self._clock()))
        elif isinstance(message, BackupTask):
            self._take_piece(message)
        elif isinstance(message, Release):
            self._take_release(message)
        elif isinstance(message, Cancel) and message.parts:
            self._dropped = message
            self._drop(message.parts if self._holds(message.id) else ())
        elif isinstance(message, Cancel):
            self._close(message.id)
        elif isinstance(message, Ping):
            self._ping_at = message.sent_at
            self._keep(message.plans)
            self._send(self._status(drain=True))
        elif isinstance(message, Assign) and message.plan not in self._plans:
            self._plans[message.plan] = message
            self._restock()
        elif isinstance(message, Garbled):
            self._fault(0, "garbled", f"a message to it was dropped: {message.reason}")

    def tick(self) -> None:
        self._check_stock()
        if self._clock() - self._reported > 1.5 * self.heartbeat_s:
            self.report()

    def report(self) -> None:
        """Tell the parent how things stand, without waiting for its ping."""
        self._send(self._status(drain=False))

    def _status(self, drain: bool) -> Status:
        """Measurements are drained only when a ping or work shows that someone listens."""
        holding = self._work.id if self._work else 0
        unanswered = [request for request in self._requests.values() if not request.answer]
        return Status(
            self._boot,
            self._ping_at,
            self._clock(),
            known=tuple(self._plans),
            ready=tuple(self._ready),
            working=holding if unanswered else 0,
            timing_samples=self._efforts.drain(self._clock()) if drain else (),
            faults=tuple(self._faults),
            revision=REVISION,
            lacking=self._lacking,
            holding=holding,
            parts=tuple(request.part for request in unanswered),
            failed=tuple(request.part for request in unanswered if request.failed),
        )

    def _send(self, status: Status) -> None:
        self._reported = self._clock()
        self._uplink.send(PARENT, status)

    def _holds(self, work: int) -> bool:
        return self._work is not None and self._work.id == work

    def _own_share(self, work: Work) -> Work:
        """Keep only this child's hands, under the names that they have below it."""
        if not (work.assignments and (plan := self._plans.get(work.plan))):
            return work
        own = (hand for hand in work.assignments if gateway_of(hand.worker) == plan.name)
        assignments = tuple(hand._replace(worker=worker_of(hand.worker)) for hand in own)
        idle = not (work.probe or any(hand.shards for hand in assignments))
        return replace(work, assignments=assignments, standby=work.standby or idle)

    def _take_work(self, request: Request) -> None:
        work = request.work
        if work.plan not in self._ready:
            return
        if work.probe or _not_after(work.id, self._closed):
            self._try(request)
            return
        if not (work.standby or work.assignments or self._plans[work.plan].terms):
            return
        if not (self._work and self._holds(work.id) and is_whole(self._work.body)):
            self._close(work.id - 1)
            self._drop_work()
            self._work = work
            self._hold(work)
        if self._dropped.id == work.id and OWN in self._dropped.parts:
            self._try(request)
        elif not work.standby:
            self._open(request)

    def _take_piece(self, piece: BackupTask) -> None:
        if self._work and self._holds(piece.id) and piece.part != OWN:
            self._open(Request(self._work, self._clock(), piece))

    def _take_release(self, recall: Release) -> None:
        request = self._requests.get(recall.part) if self._holds(recall.id) else None
        if request and not request.answer:
            self._release(request, set(recall.shards) - request.given)
        else:
            given = tuple(request.given) if request else ()
            self._uplink.send(PARENT, Released(recall.id, recall.part, given, recall.shards))

    def _give_back(self, request: Request, given: Iterable[int], kept: Iterable[int]) -> None:
        request.given.update(given)
        request.kept.update(kept)
        so_far = tuple(request.given), tuple(request.kept)
        self._uplink.send(PARENT, Released(request.work.id, request.part, *so_far))
        if request.given.issuperset(self._terms_of(request)):
            self._drop([request.part])

    def _terms_of(self, request: Request) -> dict[int, Coefficient]:
        """Return what the parent first asked for."""
        work = request.work
        if request.backup:
            return coefficients(request.backup.terms)
        if work.assignments:
            return {shard: 1.0 for hand in work.assignments for shard in hand.shards}
        terms, selected = coefficients(self._plans[work.plan].terms), frozenset(work.shards)
        return {k: c for k, c in terms.items() if k in selected} if selected else terms

    def _open(self, request: Request) -> None:
        known = self._requests.setdefault(request.part, request)
        if known is request:
            self._begin(request)
        elif known.answer:
            self._reply(request, known.answer)

    def _reply(self, request: Request, reply: Reply) -> None:
        """Send `reply`, and keep it in case the parent asks again."""
        request.answer = reply
        self._send_reply(request, reply)

    def _send_reply(self, request: Request, reply: Reply) -> None:
        held_ms = 1e3 * (self._clock() - request.arrived)
        paced_ms = 0.0 if request.backup else request.work.paced_ms
        sent = replace(
            reply, part=request.part, sent_at=request.sent_at, held_ms=held_ms, paced_ms=paced_ms
        )
        if not (plan := self._plans.get(request.work.plan)):
            return  # Nothing says any more what may leave this device.
        if plan.job.data:
            try:
                sent = replace(sent, attachments=self._supply.withheld(plan, sent.attachments))
            except OSError as error:
                self._fault(plan.plan, "setup", f"it cannot store an app's state: {error}")
                return
        self._uplink.send(PARENT, sent)

    def _account(
        self,
        request: Request,
        times: Sequence[tuple[int, float]] = (),
        waited_ms: float = 0.0,
        stopped: int | None = None,
    ) -> None:
        """Note each shard's time, or if none was finished how long `stopped` was waited for."""
        work, plan = request.work, self._plans.get(request.work.plan)
        # A piece times no download, and a model only what the links' rates do not explain.
        sent_at = 0.0 if request.backup else work.sent_at + work.paced_ms / 1e3
        effort = effort_of(work.kind, sent_at, times, waited_ms)
        if plan and plan.job.task == APP:
            each = times or ([] if stopped is None else [(stopped, waited_ms)])
            effort = effort._replace(
                shards=tuple(shard for shard, _ in each), each_ms=tuple(ms for _, ms in each)
            )
        is_news = self._efforts.add(effort, request.arrived)
        if work.assignments and effort.total_ms:  # The next round is dealt by it.
            self._send(self._status(drain=True))
        elif is_news:
            self._send(replace(self._status(drain=True), news=True))

    def _close(self, up_to: int) -> None:
        if not _not_after(up_to, self._closed):
            self._closed = up_to
        if self._work and _not_after(self._work.id, up_to):
            self._drop_work()

    def _drop(self, parts: Iterable[int]) -> None:
        for request in filter(None, [self._requests.pop(part, None) for part in parts]):
            if not request.answer:
                self._abandon(request)

    def _drop_work(self) -> None:
        if self._work:
            self._work = None
            self._uplink.withdraw()
            self._hold(None)
            self._drop(list(self._requests))

    def _keep(self, plans: Sequence[int]) -> None:
        if self._plans.keys() <= set(plans):
            return
        self._plans = {plan: assign for plan, assign in self._plans.items() if plan in plans}
        if not plans:  # The run is over, and the next should not hear of its faults.
            self._faults.clear()
            self._efforts.forget_levels()
        self._stocked.intersection_update(plans)
        self._ready.intersection_update(plans)
        self._unstorable.intersection_update(plans)
        if self._work and self._work.plan not in plans:
            self._drop_work()
        self._restock()

    def _restock(self) -> None:
        try:
            self._supply.want(self._plans.values())
        except (CacheError, OSError) as error:
            for plan in self._plans.keys() - self._stocked:
                self._cannot_stock(plan, error)
        self._check_stock()

    def _check_stock(self) -> None:
        """Prepare the plans whose shards have all come."""
        lacking: dict[int, int] = {}
        for plan in self._plans.keys() - self._stocked:
            try:
                lacking[plan] = self._supply.lacking(self._plans[plan])
            except (CacheError, OSError) as error:
                self._cannot_stock(plan, error)
        self._lacking = max(lacking.values(), default=0)
        for plan, size in lacking.items():
            if not size:
                self._stocked.add(plan)
                self._prepare(self._plans[plan])

    def _cannot_stock(self, plan: int, error: Exception) -> None:
        if plan not in self._unstorable:
            self._unstorable.add(plan)
            self._fault(plan, "setup", f"it cannot store its shards: {error}")

    def _fault(self, plan: int, kind: str, text: str, shard: int = -1, detail: str = "") -> None:
        log.warning("%s", f"{text}\n{detail}".rstrip())
        serial = secrets.randbits(52)
        self._faults.append(Fault(serial, "", plan, kind, text[:500], shard, detail[-8000:]))
        self.report()


def _not_after(work: int, other: int) -> bool:
    """Say whether `work` is `other`, or came before it in the same run of the parent."""
    return 0 <= other - work < _ID_SPAN
