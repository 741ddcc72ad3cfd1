"""The worker: computes on its shards, and replies with one coded sum.

Computing happens on a second thread, so heartbeats go on however long it takes.
"""

from __future__ import annotations

import threading
import traceback
from collections import deque
from functools import partial
from typing import Callable

from device_agents.compute.interruption import Interrupted
from device_agents.protocol.messages import Assign, Reply
from device_agents.protocol.ports import HEARTBEAT_S, Clock, Uplink
from device_agents.roles.child import Child, ReceivedWork
from device_agents.shards.cache import Cache
from device_agents.sums.collector import coefficients
from device_agents.sums.encoding import Computation, Encoding, NotFinite

Step = Callable[[], Callable[[], None]]
"""Runs on the computing thread, and returns what is then to be run on the worker's own."""

_TRIAL_SHARDS = 2
"""Two runs tell the time of a shard from the jitter."""


class Worker(Child):
    def __init__(
        self,
        uplink: Uplink,
        cache: Cache,
        clock: Clock,
        load: Callable[[Assign], Computation],
        offload: Callable[[Step], None],
        interrupt: Callable[[], None] = lambda: None,
    ) -> None:
        super().__init__(uplink, cache, clock)
        self._load = load
        self._offload, self._interrupt = offload, interrupt
        self._computations: dict[int, Computation] = {}
        self._unprepared: deque[Assign] = deque()
        self._next: ReceivedWork | None = None
        self._trial: ReceivedWork | None = None
        self._cancelled: threading.Event | None = None
        self._computed_at = 0.0
        self._warned: set[tuple[int, str]] = set()

    def _prepare(self, assign: Assign) -> None:
        self._unprepared.append(assign)
        self._advance()

    def _begin(self, received: ReceivedWork) -> None:
        self._abandon()
        self._next = received
        if self._cancelled:
            self._interrupt()
        self._advance()

    def _abandon(self) -> None:
        if self._next:
            self._account(self._next)
        self._next = None
        if self._cancelled:
            self._cancelled.set()

    def _try(self, received: ReceivedWork) -> None:
        starved = self._clock() - self._computed_at > HEARTBEAT_S
        if self._trial is None and (received.work.trial or starved):
            self._trial = received
            self._advance()
        else:
            self._account(received)

    def _advance(self) -> None:
        """Give the computing thread its next step, unless it has one."""
        if self._cancelled:
            return
        self._computations = {p: c for p, c in self._computations.items() if p in self._plans}
        if self._trial and self._trial.work.plan not in self._ready:
            self._trial = None
        cancelled = threading.Event()
        step: Step
        if self._unprepared:
            step = partial(self._load_step, self._unprepared.popleft())
        elif self._next:
            step, self._next = self._work_step(self._next, cancelled, timed_only=False), None
        elif self._trial:
            step, self._trial = self._work_step(self._trial, cancelled, timed_only=True), None
        else:
            return
        self._cancelled = cancelled
        self._offload(step)

    def _load_step(self, assign: Assign) -> Callable[[], None]:
        try:
            return partial(self._loaded, assign.plan, self._load(assign), None)
        except (Exception, SystemExit) as error:
            return partial(self._loaded, assign.plan, None, error)

    def _loaded(self, plan: int, loaded: Computation | None, error: BaseException | None) -> None:
        self._cancelled = None
        if error:
            self._fault(
                plan, "setup", f"it cannot load the task: {_line(error)}", -1, _trace(error)
            )
        elif loaded and plan in self._plans:
            self._computations[plan] = loaded
            self._ready.add(plan)
            self.report()
        self._advance()

    def _work_step(
        self, received: ReceivedWork, cancelled: threading.Event, timed_only: bool
    ) -> Step:
        work, assign = received.work, self._plans[received.work.plan]
        computation = self._computations[work.plan]
        terms = list(coefficients(assign.terms).items())
        if timed_only:
            held = [file.shard for file in assign.files] or work.shards or [k for k, _ in terms]
            terms = [(held[0] if held else 0, 1 + 0j)] * _TRIAL_SHARDS
        elif work.shards:
            selected = set(work.shards)
            terms = [term for term in terms if term[0] in selected]

        def step() -> Callable[[], None]:
            encoding, seed = Encoding(), assign.job.seed
            try:
                encoding.run(computation, work, terms, seed, cancelled.is_set, self._clock)
            except Interrupted:
                pass
            except (Exception, SystemExit) as error:
                return partial(self._worked, received, encoding, error)
            return partial(self._worked, received, encoding, None)

        return step

    def _worked(
        self, received: ReceivedWork, encoding: Encoding, error: BaseException | None
    ) -> None:
        work, current = received.work, received is self._current
        self._cancelled, self._computed_at = None, self._clock()
        self._account(received, encoding.shard_ms)
        if encoding.total is not None and (current or work.trial):
            body = encoding.total.view("u1").data
            notes = tuple(encoding.notes)
            self._reply(
                received,
                Reply(
                    work.id,
                    0.0,
                    0.0,
                    notes,
                    trial=work.trial,
                    body=body,
                    attachments=encoding.attachments,
                ),
            )
        elif isinstance(error, NotFinite):
            text = f"its result for shard {encoding.shard} is not finite"
            self._fault(work.plan, "non-finite", text, encoding.shard)
        elif error:
            text = f"the task failed on shard {encoding.shard}: {_line(error)}"
            self._fault(work.plan, "exception", text, encoding.shard, _trace(error))
        for warning in encoding.warnings:
            if (work.plan, warning) not in self._warned:
                self._warned.add((work.plan, warning))
                self._fault(work.plan, "warning", warning)
        self._advance()


def _line(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}".splitlines()[0]


def _trace(error: BaseException) -> str:
    return "".join(traceback.format_exception(type(error), error, error.__traceback__))
