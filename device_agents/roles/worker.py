"""The worker: computes on its shards, and replies with one coded sum for each part.

Computing happens on another thread, so heartbeats go on however long it takes. That thread does
one step at a time: loading a plan's task, else the oldest part, else a probe, else spare
work such as a test. A step that is no longer needed stops after its shard, or in the middle of it
if something else is waiting. A pinned partition's call is stopped only for another job, since it
could not be run again.
"""

from __future__ import annotations

import threading
import traceback
from collections import deque
from collections.abc import Collection
from functools import partial
from typing import Callable

from device_agents.compute.interruption import Interrupted
from device_agents.protocol.copying import replace
from device_agents.protocol.messages import Assign, Backlog, Coefficient, Queue, Reply, Status, Work
from device_agents.protocol.ports import HEARTBEAT_S, PARENT, Clock, Upstream
from device_agents.roles.child import Child, Request, Supply
from device_agents.scheduling.tuning import MIN_MARGIN_S, PROBE_SHARDS
from device_agents.sums.code import coefficients
from device_agents.sums.encoding import Computation, Encoding, NotFinite, Terms
from device_agents.sums.form import body_of

Step = Callable[[], Callable[[], None]]
"""Runs on the computing thread, and returns what is then to be run on the worker's own."""


class Worker(Child):
    """The agent that computes. It is a child of its gateway.

    `load` makes a plan's computation. `offload` runs a step on the computing thread, `interrupt`
    stops that step, and `post` runs a function on the worker's own thread.
    """

    def __init__(
        self,
        uplink: Upstream,
        supply: Supply,
        clock: Clock,
        load: Callable[[Assign], Computation],
        offload: Callable[[Step], None],
        interrupt: Callable[[], None] = lambda: None,
        post: Callable[[Callable[[], None]], object] = lambda _: None,
    ) -> None:
        super().__init__(uplink, supply, clock)
        self.spare_work: Callable[[], Step | None] = lambda: None
        """Returns a step for the idle computing thread, which must end soon once it `has_work`."""
        self._load = load
        self._offload, self._interrupt, self._post = offload, interrupt, post
        self._computations: dict[int, Computation] = {}
        self._unprepared: deque[Assign] = deque()
        self._queue: deque[Request] = deque()
        self._probe: Request | None = None
        self._busy = False
        self._running: tuple[Request, threading.Event] | None = None
        """The part or probe that is being computed, and the event that cancels it."""
        self._running_plan: Assign | None = None
        """The plan of that part. A gateway that has restarted makes the worker forget its plans."""
        self._unbegun: dict[Request, dict[int, Coefficient]] = {}
        """Each thread takes a shard from these with one `pop`, so only one of them gets it."""
        self._begun = (0, 0.0)
        """The shard that began last, and when."""
        self._calls, self._busy_s = 0, 0.0
        self._computed_at = self._backlog_sent_at = self._started = 0.0
        self._warned: set[tuple[int, str]] = set()

    def has_work(self) -> bool:
        """Return whether anything waits for the computing thread. That thread may ask too."""
        return bool(self._unprepared or self._queue or self._probe)

    def wake(self) -> None:
        """Look for `spare_work`, if the computing thread is idle."""
        if not self._busy:
            self._advance()

    def _prepare(self, assign: Assign) -> None:
        """Load a plan's task on the computing thread, or at once if its job is loaded already.

        A further plan of a loaded job runs no code of the user's, so it need not wait.
        """
        loaded = [self._running_plan, *map(self._plans.get, self._computations)]
        if any(plan and plan.job == assign.job for plan in loaded):
            self._finish_loading(assign.plan, *self._try_to_load(assign))
        else:
            self._unprepared.append(assign)
            self._advance()

    def _take_model(self, work: Work) -> None:
        """Do nothing, since each request brings its own model."""

    def _drop_model(self, work: Work) -> None:
        """Do nothing, since the model goes with its requests."""

    def _expected_ms(self, work: Work) -> float:
        """Return 0, since a worker makes no forecasts."""
        return 0.0

    def _begin(self, request: Request) -> None:
        """Queue a request for the computing thread, and cancel any unwanted one that is running."""
        self._unbegun[request] = self._terms_of(request)
        self._queue.append(request)
        if self._running and not self._is_wanted(self._running[0]):
            self._running[1].set()
        self._advance()

    def _release_shards(self, request: Request, shards: Collection[int]) -> None:
        """Give up those `shards` of a request that have not begun, and tell the gateway which."""
        unbegun = self._unbegun.get(request, {})
        given = {shard for shard in shards if unbegun.pop(shard, None) is not None}
        if given != set(shards):
            self._report_backlog(request.work.id)
        self._give_up(request, given, set(shards) - given)

    def _report_backlog(self, work: int) -> None:
        """Tell the gateway which shards of the work with this id are running and queued."""
        if not (held := self._held.get(work)):
            return
        requests = held.requests.values()
        shards = [shard for request in requests for shard in list(self._unbegun.get(request, ()))]
        shard, began = self._begun
        if self._running and self._running[0] in requests and began >= self._started:
            shards.insert(0, shard)
        queue = Queue("", tuple(shards), 1e3 * (self._clock() - max(began, self._started)))
        self._uplink.send(PARENT, Backlog(work, tuple(held.requests), (queue,)))

    def _status(self, drain: bool) -> Status:
        """Return the worker's heartbeat, with how many shards it has begun and its busy time.

        With `drain`, the unsent timing samples are included and then forgotten.
        """
        busy_s = self._busy_s + (self._clock() - self._started if self._running else 0.0)
        return replace(super()._status(drain), calls=self._calls, busy_ms=1e3 * busy_s)

    def _abandon(self, request: Request) -> None:
        """Take a request out of the queue, or cancel it if it is running."""
        self._unbegun.pop(request, None)
        if request in self._queue:
            self._queue.remove(request)
            stale = self._running and not self._is_wanted(self._running[0]) and not self._queue
            waited_ms = 1e3 * (self._clock() - request.arrived) if stale else 0.0
            self._log_timing(request, waited_ms=waited_ms)
        elif self._running and self._running[0] is request:
            self._running[1].set()
            self._advance()

    def _measure(self, request: Request) -> None:
        """Compute a probe, or cancelled work if the worker has been idle, only to time it.

        Otherwise, or if a probe is queued already, time only the download.
        """
        starved = self._clock() - self._computed_at > HEARTBEAT_S and not request.work.assignments
        if self._probe is None and (request.work.probe or starved):
            self._probe = request
            self._advance()
        else:
            self._log_timing(request)

    def _is_wanted(self, request: Request) -> bool:
        """Say whether a request is still owed to the gateway."""
        return self._request(request.work.id, request.part) is request

    def _advance(self) -> None:
        """Give the idle computing thread its next step: loading, a request, a probe, spare work.

        If it is busy with cancelled work while a task or a request waits, interrupt it.
        """
        if self._busy:
            is_pinned = self._running_plan and self._running_plan.pinned
            is_in_the_way = self._unprepared or (self._queue and not is_pinned)
            if self._running and self._running[1].is_set() and is_in_the_way:
                self._interrupt()
            return
        self._computations = {p: c for p, c in self._computations.items() if p in self._plans}
        if self._probe and self._probe.work.plan not in self._ready:
            self._probe = None
        step: Step
        if self._unprepared:
            step = partial(self._load_step, self._unprepared.popleft())
        elif self._queue:
            step = self._work_step(self._queue.popleft())
        elif self._probe:
            step, self._probe = self._work_step(self._probe), None
        elif spare := self.spare_work():
            step = partial(self._spare_step, spare)
        else:
            return
        self._busy = True
        self._offload(step)

    def _spare_step(self, step: Step) -> Callable[[], None]:
        """Run a step of spare work on the computing thread, and return its callback."""
        finish = step()

        def done() -> None:
            self._busy = False
            finish()
            self._advance()

        return done

    def _load_step(self, assign: Assign) -> Callable[[], None]:
        """Load a plan's task on the computing thread, and return the callback that reports it."""
        outcome = self._try_to_load(assign)

        def done() -> None:
            self._busy = False
            self._finish_loading(assign.plan, *outcome)

        return done

    def _try_to_load(self, assign: Assign) -> tuple[Computation | None, BaseException | None]:
        """Return a plan's computation, or else the error that loading it raised."""
        try:
            return self._load(assign), None
        except (Exception, SystemExit) as error:
            return None, error

    def _finish_loading(
        self, plan: int, loaded: Computation | None, error: BaseException | None
    ) -> None:
        """Report the plan with this id as ready, or report the `error` of loading its task."""
        if error:
            self._fault(
                plan,
                "setup",
                f"it cannot load the task: {_first_line(error)}",
                -1,
                _traceback(error),
            )
        elif loaded and plan in self._plans:
            self._computations[plan] = loaded
            self._ready.add(plan)
            self.report()
        self._advance()

    def _probe_terms(self, work: Work) -> Terms:
        """Return what a probe computes: the shard that the server chose, or a held one twice."""
        if work.assignments:
            return [(work.assignments[0].probe, 1.0)]
        assign, selected = self._plans[work.plan], frozenset(work.shards)
        held = [*coefficients(assign.terms), *assign.standby, *(f.shard for f in assign.files)]
        if not (assign.files or assign.job.data):  # The app can load any partition.
            held += work.shards or [0]
        usable = [shard for shard in held if not selected or shard in selected]
        return [(usable[0], 1.0)] * PROBE_SHARDS if usable else []

    def _work_step(self, request: Request) -> Step:
        """Mark a request as running, and return the step that the computing thread must run."""
        work, cancelled = request.work, threading.Event()
        computation, plan = self._computations[work.plan], self._plans[work.plan]
        unbegun = self._unbegun.get(request)
        terms = self._probe_terms(work) if unbegun is None else list(unbegun.items())
        if request.backup:
            work = replace(work, attachments=request.backup.attachments)
        self._running, self._running_plan, self._started = (request, cancelled), plan, self._clock()
        self._backlog_sent_at = max(self._backlog_sent_at, request.arrived)
        has_queue = len(terms) > 1 or bool(request.backup or self._queue)

        def begin(shard: int) -> bool:
            """Claim a shard for computing. Return False if it has been stolen meanwhile."""
            if unbegun is not None and unbegun.pop(shard, None) is None:
                return False
            now = self._clock()
            self._begun, self._calls = (shard, now), self._calls + 1
            if plan.work_stealing and has_queue and now - self._backlog_sent_at >= MIN_MARGIN_S:
                self._backlog_sent_at = now
                self._post(partial(self._report_backlog, work.id))
            return True

        def step() -> Callable[[], None]:
            """Compute the request's sum, and return the callback that reports the outcome."""
            encoding, started, seed = Encoding(), self._clock(), plan.job.seed
            failure: BaseException | None = None
            try:
                encoding.run(computation, work, terms, seed, cancelled.is_set, self._clock, begin)
            except Interrupted:
                pass
            except (Exception, SystemExit) as error:
                failure = error
            stopped = encoding.shard >= 0 and not (failure or encoding.finished)
            waited_ms = 1e3 * (self._clock() - started) if stopped else 0.0
            return partial(self._finish_step, request, encoding, failure, waited_ms)

        return step

    def _finish_step(
        self, request: Request, encoding: Encoding, error: BaseException | None, waited_ms: float
    ) -> None:
        """Send the reply or the fault of a computed request, log its timing, and start the next.

        `encoding` holds the computed sum and the shards' times, and `error` is what the task
        raised, if anything. `waited_ms` is how long the step ran, if it was stopped in the middle.
        """
        work, request.failed = request.work, error is not None
        self._running = self._running_plan = None
        self._busy, self._computed_at = False, self._clock()
        self._busy_s += self._computed_at - self._started
        self._unbegun.pop(request, None)
        log_timing = partial(self._log_timing, request, encoding.times, waited_ms, encoding.shard)
        if work.assignments:
            log_timing()
        if encoding.total is not None and (self._is_wanted(request) or work.probe):
            body, attachments = body_of(encoding.total), encoding.attachments
            reply = Reply(work.id, 0.0, 0.0, tuple(encoding.notes), probe=work.probe, body=body)
            self._reply(request, replace(reply, attachments=attachments) if attachments else reply)
        elif isinstance(error, NotFinite):
            text = f"its result for shard {encoding.shard} is not finite"
            self._fault(work.plan, "non-finite", text, encoding.shard)
        elif error:
            text = f"the task failed on shard {encoding.shard}: {_first_line(error)}"
            self._fault(work.plan, "exception", text, encoding.shard, _traceback(error))
        if not work.assignments:  # Nobody waits for the times, so the reply goes first.
            log_timing()
        for warning in encoding.warnings:
            if (work.plan, warning) not in self._warned:
                self._warned.add((work.plan, warning))
                self._fault(work.plan, "warning", warning)
        self._advance()


def _first_line(error: BaseException) -> str:
    """Return an error's type and the first line of its message."""
    return f"{type(error).__name__}: {error}".splitlines()[0]


def _traceback(error: BaseException) -> str:
    return "".join(traceback.format_exception(type(error), error, error.__traceback__))
