"""The child's side of a hop, which workers and gateways share: plans, work and heartbeats.

    a plan is   and becomes
    known       fetched, when its shards are in the cache
    fetched     ready, when a worker has loaded its task, or a gateway has passed it on
    ready       forgotten, like the others, when a `Ping` no longer lists it

A child holds the model of a `Work` until that is cancelled or the next arrives. *Lasting* work is
held beside any other, until its own `Cancel`. The child owes *parts* of each work: its own, and any
that a `BackupTask` adds.

    a part is   and becomes
    open        answered, failed, or dropped: by a `Cancel`, or when it has given up every shard
    answered    sent again, if the parent asks again
    failed      answered after all, at a gateway whose workers come back

Work that comes after its own `Cancel`, and probes, are used only to take measurements.
"""

from __future__ import annotations

import logging
import secrets
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Protocol

from device_agents.protocol.capabilities import REVISION
from device_agents.protocol.copying import replace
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
    Held,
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
from device_agents.roles.timing_log import TimingLog, timing_sample
from device_agents.shards import CacheError
from device_agents.sums.code import coefficients

log = logging.getLogger(__name__)

_ID_SPAN = 1 << 24
"""Ids further apart than this are from different runs of the parent."""


@dataclass(eq=False)
class Request:
    """One sum of `work` that the parent has asked for: the child's own, or the task `backup`."""

    work: Work
    arrived: float
    backup: BackupTask | None = None
    answer: Reply | None = None
    instalments: list[Reply] = field(default_factory=list)
    """The replies that a gateway has sent ahead of its `answer`."""
    failed: bool = False
    given: set[int] = field(default_factory=set)
    kept: set[int] = field(default_factory=set)
    """The shards that the parent has tried to steal: those given up, and those that had begun."""

    @property
    def part(self) -> int:
        """The number by which parent and child know this request: `OWN`, or a backup task's."""
        return self.backup.part if self.backup else OWN

    @property
    def sent_at(self) -> float:
        """When the parent sent the request, on the parent's clock."""
        return (self.backup or self.work).sent_at


@dataclass
class HeldWork:
    """A work whose model the child holds, and the requests for it by their part numbers."""

    work: Work
    requests: dict[int, Request] = field(default_factory=dict)

    def report(self, expected_ms: float) -> Held:
        """Return what a heartbeat says of this work, which should take `expected_ms` more."""
        unanswered = [request for request in self.requests.values() if not request.answer]
        failed = tuple(request.part for request in unanswered if request.failed)
        return Held(
            self.work.id, tuple(request.part for request in unanswered), failed, expected_ms
        )


class Supply(Protocol):
    """Gets the shards of a child's plans. Its methods may raise `CacheError` or `OSError`."""

    def want(self, plans: Collection[Assign]) -> None:
        """Fetch the shards of these plans from now on."""

    def lacking(self, assign: Assign) -> int:
        """Return how many bytes of a plan's shards are not here yet."""

    def withheld(self, plan: Assign, work: Work, attachments: Attachments) -> Attachments:
        """Return the attachments of a reply to `work`, without the state that may not leave here.

        That state is stored here, since it may travel no further than its shard's data.
        """

    def restored(self, plan: Assign, attachments: Attachments) -> Attachments:
        """Return a request's attachments with the app state that was withheld here put back."""


class Child(ABC):
    """The base of `Worker` and `Gateway`: obeys its parent, and sends it heartbeats."""

    def __init__(self, uplink: Upstream, supply: Supply, clock: Clock) -> None:
        self.heartbeat_s = HEARTBEAT_S
        self._uplink = uplink
        self._clock = clock
        self._supply = supply
        self._lacking = 0
        self._boot = secrets.randbits(52)
        self._plans: dict[int, Assign] = {}
        self._fetched: set[int] = set()
        self._unstorable: set[int] = set()
        self._ready: set[int] = set()
        self._faults: deque[Fault] = deque(maxlen=4)
        self._timing_log = TimingLog()
        self._held: dict[int, HeldWork] = {}
        """By the works' ids. At most one of them is not lasting."""
        self._dropped = Cancel(0)
        """The last `Cancel` of parts, which may have overtaken its work."""
        self._cancelled_up_to = 0
        self._ping_at = self._reported = 0.0

    @abstractmethod
    def _prepare(self, assign: Assign) -> None:
        """Get a plan ready now that its shards are here, and then add it to `_ready`."""

    @abstractmethod
    def _begin(self, request: Request) -> None:
        """Start computing the sum that `request` asks for, and call `_reply` when it is done."""

    @abstractmethod
    def _abandon(self, request: Request) -> None:
        """Stop computing an unanswered request that the parent no longer wants."""

    @abstractmethod
    def _measure(self, request: Request) -> None:
        """Use a probe, or work that came after its own `Cancel`, only to take measurements."""

    @abstractmethod
    def _release_shards(self, request: Request, shards: Collection[int]) -> None:
        """Drop those of `shards` from a request that have not begun, and answer with `_give_up`."""

    @abstractmethod
    def _take_model(self, work: Work) -> None:
        """Get ready for requests on the model of `work`."""

    @abstractmethod
    def _drop_model(self, work: Work) -> None:
        """Stop all that is still being done on the model of `work`."""

    @abstractmethod
    def _expected_ms(self, work: Work) -> float:
        """Return how much longer `work` should take if it is known to run late, or else 0."""

    def receive(self, message: Incoming) -> None:
        """Take a message from the parent."""
        if isinstance(message, (Work, BackupTask)) and message.attachments:
            held = self._held.get(message.id)
            work = message if isinstance(message, Work) else held and held.work
            if work and (plan := self._plans.get(work.plan)) and plan.job.data:
                attachments = self._supply.restored(plan, message.attachments)
                message = replace(message, attachments=attachments)
        if isinstance(message, Work):
            self._take_work(Request(self._own_assignments(message), self._clock()))
        elif isinstance(message, BackupTask):
            self._take_backup_task(message)
        elif isinstance(message, Release):
            self._take_release(message)
        elif isinstance(message, Cancel) and message.parts:
            self._dropped = message
            if held := self._held.get(message.id):
                self._drop(held, message.parts)
        elif isinstance(message, Cancel) and message.lasting:
            self._drop_works(lambda work: work.id == message.id)
        elif isinstance(message, Cancel):
            self._cancel_up_to(message.id)
        elif isinstance(message, Ping):
            self._ping_at = message.sent_at
            self._keep_plans(message.plans)
            self._send(self._status(drain=True))
        elif isinstance(message, Assign) and message.plan not in self._plans:
            self._plans[message.plan] = message
            self._fetch_shards()
        elif isinstance(message, Garbled):
            self._fault(0, "garbled", f"a message to it was dropped: {message.reason}")

    def tick(self) -> None:
        """Prepare the plans whose shards have come, and send a heartbeat if one is overdue."""
        self._prepare_fetched()
        if self._clock() - self._reported > 1.5 * self.heartbeat_s:
            self.report()

    def ready_plan(self, plan: int) -> Assign | None:
        """Return this child's place in the plan with this id, if it is ready for that."""
        return self._plans[plan] if plan in self._ready else None

    def report(self) -> None:
        """Send the parent a heartbeat now, without waiting for its ping."""
        self._send(self._status(drain=False))

    def _status(self, drain: bool) -> Status:
        """Return this child's heartbeat. With `drain` it takes the unsent timing samples along.

        Drain only when a ping or work shows that a parent is listening, or the samples are lost.
        """
        present, lasting = Held(0), []
        for held in self._held.values():
            if held.work.lasting:
                lasting.append(held.report(self._expected_ms(held.work)))
            else:
                present = held.report(self._expected_ms(held.work))
        return Status(
            self._boot,
            self._ping_at,
            self._clock(),
            known=tuple(self._plans),
            ready=tuple(self._ready),
            working=present.id if present.parts else 0,
            timing_samples=self._timing_log.drain(self._clock()) if drain else (),
            faults=tuple(self._faults),
            revision=REVISION,
            lacking=self._lacking,
            holding=present.id,
            parts=present.parts,
            failed=present.failed,
            expected_ms=present.expected_ms,
            lasting_works=tuple(lasting),
        )

    def _send(self, status: Status) -> None:
        """Send a heartbeat, and note the time."""
        self._reported = self._clock()
        self._uplink.send(PARENT, status)

    def _request(self, work: int, part: int) -> Request | None:
        """Return the request with this part number for the work with this id, if there is one."""
        return self._held[work].requests.get(part) if work in self._held else None

    def _own_assignments(self, work: Work) -> Work:
        """Return `work` with only this child's assignments, under the workers' names below it.

        If those are all empty, the work is marked `standby`: the child only keeps the model.
        """
        if not (work.assignments and (plan := self._plans.get(work.plan))):
            return work
        own = (
            assignment
            for assignment in work.assignments
            if gateway_of(assignment.worker) == plan.name
        )
        assignments = tuple(
            assignment._replace(worker=worker_of(assignment.worker)) for assignment in own
        )
        idle = not (work.probe or any(assignment.shards for assignment in assignments))
        return replace(work, assignments=assignments, standby=work.standby or idle)

    def _take_work(self, request: Request) -> None:
        """Take a `Work` from the parent: switch to its model, and begin this child's shards.

        Work for a plan that is not ready is ignored. A probe or cancelled work is only measured.
        """
        work = request.work
        if work.plan not in self._ready:
            return
        if work.probe or (not work.lasting and _is_at_or_before(work.id, self._cancelled_up_to)):
            self._measure(request)
            return
        if not (work.standby or work.assignments or self._plans[work.plan].terms):
            return
        if not (work.id in self._held and is_whole(self._held[work.id].work.body)):
            if not work.lasting:
                self._cancel_up_to(work.id - 1)
            self._drop_works(lambda old: old.id == work.id or not (old.lasting or work.lasting))
            self._held[work.id] = HeldWork(work)
            self._take_model(work)
        if self._dropped.id == work.id and OWN in self._dropped.parts:
            self._measure(request)
        elif not work.standby:
            self._open(request)

    def _take_backup_task(self, task: BackupTask) -> None:
        """Begin a backup task, if the model of its work is here."""
        if (held := self._held.get(task.id)) and task.part != OWN:
            self._open(Request(held.work, self._clock(), task))

    def _take_release(self, steal: Release) -> None:
        """Answer the parent's request to give up queued shards to another worker.

        A request that is already answered or unknown gives up nothing more.
        """
        request = self._request(steal.id, steal.part)
        if request and not request.answer:
            self._release_shards(request, set(steal.shards) - request.given)
        else:
            given = tuple(request.given) if request else ()
            self._uplink.send(PARENT, Released(steal.id, steal.part, given, steal.shards))

    def _give_up(self, request: Request, given: Iterable[int], kept: Iterable[int]) -> None:
        """Tell the parent which shards of a request are `given` up, and which are `kept`.

        A request that has given up all of its shards is dropped.
        """
        request.given.update(given)
        request.kept.update(kept)
        so_far = tuple(request.given), tuple(request.kept)
        self._uplink.send(PARENT, Released(request.work.id, request.part, *so_far))
        held = self._held.get(request.work.id)
        if held and request.given.issuperset(self._terms_of(request)):
            self._drop(held, [request.part])

    def _terms_of(self, request: Request) -> dict[int, Coefficient]:
        """Return the shards and coefficients that the parent asked for, before any steal."""
        work = request.work
        if request.backup:
            return coefficients(request.backup.terms)
        if work.assignments:
            return {shard: 1.0 for assignment in work.assignments for shard in assignment.shards}
        terms, selected = coefficients(self._plans[work.plan].terms), frozenset(work.shards)
        return {k: c for k, c in terms.items() if k in selected} if selected else terms

    def _open(self, request: Request) -> None:
        """Begin a request, unless it is known. Then send again what has been sent of its answer."""
        known = self._held[request.work.id].requests.setdefault(request.part, request)
        if known is request:
            self._begin(request)
            return
        if known.instalments and known.given:  # An instalment does not show what was given up.
            self._give_up(known, (), ())
        for instalment in known.instalments:
            self._send_reply(request, instalment)
        if known.answer:
            self._reply(request, known.answer)

    def _reply(self, request: Request, reply: Reply) -> None:
        """Send `reply`, and keep it in case the parent asks again."""
        request.answer = reply
        self._send_reply(request, reply)

    def _send_reply(self, request: Request, reply: Reply) -> None:
        """Send `reply` with the request's timings, and without state that may not leave here."""
        held_ms = 1e3 * (self._clock() - request.arrived)
        paced_ms = 0.0 if request.backup else request.work.paced_ms
        sent = replace(
            reply,
            part=request.part,
            sent_at=request.sent_at,
            held_ms=held_ms,
            paced_ms=paced_ms,
            lasting=request.work.lasting,
        )
        if not (plan := self._plans.get(request.work.plan)):
            return  # Nothing says any more what may leave this device.
        if plan.job.data:
            try:
                attachments = self._supply.withheld(plan, request.work, sent.attachments)
            except OSError as error:
                self._fault(plan.plan, "setup", f"it cannot store an app's state: {error}")
                return
            sent = replace(sent, attachments=attachments)
        self._uplink.send(PARENT, sent)

    def _log_timing(
        self,
        request: Request,
        times: Sequence[tuple[int, float]] = (),
        waited_ms: float = 0.0,
        stopped: int | None = None,
    ) -> None:
        """Log a timing sample of a request, and send it at once if the server needs it soon.

        `times` has each finished shard with its milliseconds. If there is none, `waited_ms` is how
        long the work had run or been blocked, and `stopped` is the shard that was cut short, if
        any.
        """
        work, plan = request.work, self._plans.get(request.work.plan)
        # A backup task times no download, and a model only what the links' rates do not explain.
        sent_at = 0.0 if request.backup else work.sent_at + work.paced_ms / 1e3
        sample = timing_sample(work.kind, sent_at, times, waited_ms)
        if plan and plan.job.task == APP:
            each = times or ([] if stopped is None else [(stopped, waited_ms)])
            sample = sample._replace(
                shards=tuple(shard for shard, _ in each), each_ms=tuple(ms for _, ms in each)
            )
        is_news = self._timing_log.add(sample, request.arrived)
        if work.assignments and sample.total_ms:  # The next round is scheduled by it.
            self._send(self._status(drain=True))
        elif is_news:
            self._send(replace(self._status(drain=True), news=True))

    def _cancel_up_to(self, up_to: int) -> None:
        """Treat the work whose id is `up_to`, and all before it, as cancelled, unless lasting."""
        if not _is_at_or_before(up_to, self._cancelled_up_to):
            self._cancelled_up_to = up_to
        self._drop_works(lambda work: not work.lasting and _is_at_or_before(work.id, up_to))

    def _drop(self, held: HeldWork, parts: Iterable[int]) -> None:
        """Forget a work's requests whose numbers are in `parts`, and stop the unanswered ones."""
        for request in filter(None, [held.requests.pop(part, None) for part in parts]):
            if not request.answer:
                self._abandon(request)

    def _drop_works(self, chosen: Callable[[Work], bool]) -> None:
        """Forget the `chosen` works and their requests, and withdraw replies that have not left."""
        for held in [held for held in self._held.values() if chosen(held.work)]:
            work = self._held.pop(held.work.id).work
            self._uplink.withdraw(work.id if work.lasting else 0)
            self._drop_model(work)
            self._drop(held, list(held.requests))

    def _keep_plans(self, plans: Sequence[int]) -> None:
        """Forget every plan whose id is not among `plans`. With none, the run is over."""
        if self._plans.keys() <= set(plans):
            return
        self._plans = {plan: assign for plan, assign in self._plans.items() if plan in plans}
        if not plans:  # The run is over, and the next should not hear of its faults.
            self._faults.clear()
            self._timing_log.forget_speeds()
        self._fetched.intersection_update(plans)
        self._ready.intersection_update(plans)
        self._unstorable.intersection_update(plans)
        self._drop_works(lambda work: work.plan not in plans)
        self._fetch_shards()

    def _fetch_shards(self) -> None:
        """Start fetching the shards of all known plans, and prepare those that are complete."""
        try:
            self._supply.want(self._plans.values())
        except (CacheError, OSError) as error:
            for plan in self._plans.keys() - self._fetched:
                self._report_unstorable(plan, error)
        self._prepare_fetched()

    def _prepare_fetched(self) -> None:
        """Prepare the plans whose shards have all come."""
        lacking: dict[int, int] = {}
        for plan in self._plans.keys() - self._fetched:
            try:
                lacking[plan] = self._supply.lacking(self._plans[plan])
            except (CacheError, OSError) as error:
                self._report_unstorable(plan, error)
        self._lacking = max(lacking.values(), default=0)
        for plan, size in lacking.items():
            if not size:
                self._fetched.add(plan)
                self._prepare(self._plans[plan])

    def _report_unstorable(self, plan: int, error: Exception) -> None:
        """Report, once for each `plan` id, that the plan's shards cannot be stored."""
        if plan not in self._unstorable:
            self._unstorable.add(plan)
            self._fault(plan, "setup", f"it cannot store its shards: {error}")

    def _fault(self, plan: int, kind: str, text: str, shard: int = -1, detail: str = "") -> None:
        """Log a fault of this device, and send it to the parent in a heartbeat at once.

        `plan` is the id of the plan concerned, or 0 for none. `kind` is a word such as "setup",
        `shard` is -1 if no one shard failed, and `detail` is a traceback.
        """
        log.warning("%s", f"{text}\n{detail}".rstrip())
        serial = secrets.randbits(52)
        self._faults.append(Fault(serial, "", plan, kind, text[:500], shard, detail[-8000:]))
        self.report()


def _is_at_or_before(work: int, other: int) -> bool:
    """Say whether the id `work` is `other`, or came before it in the same run of the parent."""
    return 0 <= other - work < _ID_SPAN
