"""Estimates and plans on a thread of its own, off the round's path."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass, replace

from hgc_fl.planning.estimation import History, estimate
from hgc_fl.planning.plan import Plan
from hgc_fl.planning.profile import Policy, Profile
from hgc_fl.planning.schemes import NoPlan, make_plan
from hgc_fl.planning.switching import Circumstances, reason_to_switch, without
from hgc_fl.records.events import Measured

FIRST = "the run starts with it"


@dataclass(frozen=True)
class Advice:
    """`plan` is None if the present devices allow none. `reason` is None if it is not worth it."""

    measured: Measured
    plan: Plan | None
    reason: str | None
    cpu_s: float


@dataclass(frozen=True)
class Adviser:
    prior: Profile
    shards: int
    policy: Policy
    seed: int

    def measure(self, history: History) -> Measured:
        profile = estimate(history, self.prior)
        unlimited = tuple(
            replace(g, workers=tuple(replace(w, max_shards=None) for w in g.workers))
            for g in profile
        )
        return Measured(profile, make_plan(unlimited, self.shards, Policy("uncoded")).mean_round_ms)

    def advise(self, history: History, old: Plan | None, now: Circumstances) -> Advice:
        started = time.thread_time()
        measured, plan, reason = self.measure(history), None, None
        present = without(measured.profile, now.absent)
        try:
            plan = make_plan(present, self.shards, self.policy, seed=self.seed, relax=True)
            reason = reason_to_switch(old, plan, now) if old else FIRST
        except NoPlan:
            pass
        return Advice(measured, plan, reason, time.thread_time() - started)


def in_background(job: Callable[[], Advice]) -> Future[Advice]:
    """Unlike an executor's thread, this one does not hold up the exit after Ctrl-C."""
    future: Future[Advice] = Future()

    def run() -> None:
        try:
            future.set_result(job())
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=run, name="hgc-planner", daemon=True).start()
    return future
