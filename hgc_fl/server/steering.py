"""Keeps the plan right while rounds run.

The adviser plans when the fleet changes, after any round whose measurements have drifted, and every
`replan-every` rounds. What it finds worthwhile is handed out.
"""

from collections import deque
from concurrent.futures import Future
from dataclasses import replace
from functools import partial
from typing import Any

from device_agents.protocol.blocks import zero_bytes
from device_agents.protocol.chunks import CHUNK_BYTES
from device_agents.protocol.messages import APP, Work
from device_agents.protocol.ports import Clock
from device_agents.sums.collector import CheckedSum
from hgc_fl.errors import InputError, RunError
from hgc_fl.planning.estimation import Observations
from hgc_fl.planning.plan import Plan
from hgc_fl.planning.profile import Policy, is_assumed
from hgc_fl.planning.schemes import ADAPTIVE, NoPlan, make_plan, tolerance
from hgc_fl.planning.shards import ShardFacts
from hgc_fl.planning.switching import LEAST_GAIN, Circumstances
from hgc_fl.records.events import Observer
from hgc_fl.server.adviser import FIRST, Advice, Adviser, Answer, Belief, Evidence, in_background
from hgc_fl.server.device_data import DeviceData
from hgc_fl.server.handout import Handout
from hgc_fl.server.memory import Memory
from hgc_fl.server.roster import Roster, listing
from hgc_fl.server.run_spec import RunSpec as RunSpec

_DEBOUNCE_S = 0.1
_PLANNING_SHARE = 0.1
_DRIFT_SHARE = 0.3
"""The part of a core that regular planning takes at most, and planning after a drift."""

_LOOK_EVERY_S = 0.1

_COPY_PRICE = 0.1
"""Measured jitter may come from a core or a channel that devices share, and that further copies
would crowd. So a re-plan asks much more of a copy than `plan` does of given timings."""

_APP_CAUTION = 2
"""A partition that moves must load its data anew, so an app's changes must gain this much more."""

_CALM_ROUNDS = 20
"""Each further voluntary change of plan within this many rounds raises the gain that the next one
needs. The first does not, since it rests on few samples and may have to be corrected."""


class Steering:
    def __init__(
        self,
        spec: RunSpec,
        plans: Handout,
        roster: Roster,
        clock: Clock,
        observer: Observer,
        data: DeviceData | None = None,
    ) -> None:
        self.observations = Observations()
        self._spec, self._plans, self._roster = spec, plans, roster
        self._clock, self._observer, self._data = clock, observer, data
        self._examples: dict[int, float] = {}

        fleet, policy = spec.fleet, spec.fleet.policy(spec.default_code)
        prior = fleet.profile(cold=spec.cold_start)
        self._memory = Memory.of(spec.memory, spec.job) if spec.memory else None
        recalled = self._memory.recall(prior) if self._memory and not spec.cold_start else None
        prior, seed = recalled or prior, fleet.training.seed
        try:
            whole = make_plan(
                prior, fleet.shards, policy, seed=seed, facts=self._facts(frozenset())
            )
        except NoPlan as error:
            raise InputError(f"{fleet.source}: {error}") from None
        self._sizes = prior[0].down_bytes, prior[0].up_bytes
        self._first: Plan | None = whole
        self._first_reason = f"{FIRST}, from what the last run measured" if recalled else FIRST
        self._tolerance = tolerance(prior, policy)
        if policy.scheme in ADAPTIVE:  # Survivors owe the tolerance that the whole fleet has.
            s_e, s_w = whole.tolerance
            s_w_key = s_w or policy.min_worker_stragglers
            policy = replace(policy, min_gateway_stragglers=s_e, min_worker_stragglers=s_w_key)
        self._caution = _APP_CAUTION if spec.job.task == APP else 1
        policy = replace(policy, copy_price=self._caution * _COPY_PRICE)
        self._switches: deque[int] = deque(maxlen=6)
        self._adviser = Adviser(prior, not is_assumed(prior), fleet.shards, policy, seed)
        self._every = fleet.coding.replan_every if policy.scheme in ADAPTIVE else 0

        self._asked: tuple[Future[Answer], str] | None = None
        self._considered: frozenset[str] | None = None
        self._belief = Belief(prior, prior, ())
        self._cause = ""
        """Why the plan must be made again, besides a change of the devices."""
        self._unplannable = self._disagreed = False
        self._planned_round = self._looked_at_count = 0
        self._plan_after = self._look_after = 0.0

    @property
    def hopeless(self) -> bool:
        """Whether the devices that are present now are known to allow no plan."""
        return self._unplannable and not self._asked and self._considered == self._roster.absent

    @property
    def _informed(self) -> bool:
        """Links are timed before any shard is. Planned for alone, they would idle most workers."""
        return bool(self._examples) and self.observations.has_computing

    def tick(self, round_: int) -> None:
        """Take finished advice, and ask for more if there is cause."""
        if self._asked and self._asked[0].done():
            self._take(*self._asked[0].result(), self._asked[1], round_)
            self._asked = None
        if self._asked:
            return
        absent, now = self._roster.absent, self._clock()
        if self._considered is None and not absent and self._first:
            self._considered, self._planned_round = absent, round_
            self._plans.hand_out(self._first, self._first_reason)
        elif absent != self._considered:
            if now - self._roster.changed_at >= _DEBOUNCE_S:
                self._consider(absent, round_)
        elif self._cause:
            self._ask(round_, self._cause)
        elif self._every and self._plans.current and not self._plans.next and self._informed:
            if self._every <= round_ - self._planned_round and now >= self._plan_after:
                self._ask(round_, "")
            elif self.observations.count != self._looked_at_count and now >= self._look_after:
                self._ask(round_, "", unless=self._belief)

    def learn(self, work: Work, found: CheckedSum) -> None:
        """Note the sizes of a finished sum's messages and shards."""
        if work.length or not any(self._examples.values()):
            self._examples.update((note.shard, note.weight) for note in found.notes)
        sizes = max(len(work.body), self._sizes[0]), max(4 * work.length, self._sizes[1])
        if sizes != self._sizes:
            # Until transfers have been weighed, what this sum leaves at 0 is taken to be frozen.
            self._sizes, frozen = sizes, zero_bytes(found.vector.view("u1").data)
            down, up = (max(size - frozen, min(size, 2 * CHUNK_BYTES)) for size in sizes)
            sized = (replace(site, down_bytes=down, up_bytes=up) for site in self._adviser.prior)
            self._adviser = replace(self._adviser, prior=tuple(sized))

    def shortage(self) -> RunError | None:
        """Return the error to end with, if too little data has a living holder."""
        left_out = self._facts(self._roster.absent).left_out
        if self._data and not self._data.suffices(left_out, self._examples):
            return self._data.shortage(left_out, self._examples)
        return None

    def plan_again(self, cause: str) -> None:
        self._cause, self._first = cause, None

    def do_without_handing_on(self) -> None:
        """Plan from now on as agents of revision 0 need it."""
        if self._adviser.policy.scheme == "auto":
            self._first = None
            self._change_policy(
                "an agent cannot hand work on", hands_on=False, copy_price=Policy.copy_price
            )

    def stop_mixing(self) -> None:
        """Plan from now on with plain sums, whose copies need not agree."""
        self._disagreed = True
        self._change_policy("copies of a shard differ", code="repetition")

    def measure(self) -> None:
        """Report the measurements, and keep them for the next run."""
        if (evidence := self._evidence()).history:
            belief = self._adviser.believe(evidence)
            self._observer(self._adviser.report(belief))
            if self._memory:
                self._memory.keep(belief.profile)

    def _change_policy(self, cause: str, **changes: Any) -> None:
        if (policy := replace(self._adviser.policy, **changes)) != self._adviser.policy:
            self._adviser, self._cause = replace(self._adviser, policy=policy), cause

    def _evidence(self) -> Evidence:
        facts = self._facts(self._roster.absent)
        enough = not self._data or self._data.suffices(facts.left_out, self._examples)
        return Evidence(self.observations.snapshot(), dict(self._examples), facts, enough)

    def _facts(self, absent: frozenset[str]) -> ShardFacts:
        computing = self._plans.current.plan.computing if self._plans.current else {}
        warm = {k: device for device, own in computing.items() if "/" in device for k in own}
        if not (data := self._data):
            return ShardFacts(computed_by=warm, cached=dict(self._plans.cached))
        warm = dict(enumerate(data.homes)) | warm
        return ShardFacts((), data.reach, data.unreachable(absent), warm, dict(self._plans.cached))

    def _consider(self, absent: frozenset[str], round_: int) -> None:
        before = self._considered if self._considered is not None else absent
        left, joined = absent - before, before - absent
        self._considered = absent
        latest = self._plans.next or self._plans.current
        if latest and not self._every and latest.plan.decodes_without(absent):
            planned = {f"{g.name}/{w.name}" for g in latest.plan.profile for w in g.workers}
            if all("/" not in device or device in planned for device in joined):
                self._unplannable = False
                return
        causes = [
            f"{listing(who)} {did}" for who, did in ((left, "left"), (joined, "joined")) if who
        ]
        self._ask(round_, " and ".join(causes), joined)

    def _ask(
        self,
        round_: int,
        cause: str,
        joined: frozenset[str] = frozenset(),
        unless: Belief | None = None,
    ) -> None:
        self._cause, self._looked_at_count = "", self.observations.count
        last, recent = self._spec.last_round, sum(round_ - n < _CALM_ROUNDS for n in self._switches)
        now = Circumstances(
            self._roster.absent,
            joined,
            self._tolerance,
            last - round_ + 1 if last else max(round_, 10),
            dict(self._plans.cached),
            self._plans.move_ms,
            self._disagreed,
            self._caution * LEAST_GAIN * 1.5 ** max(recent - 1, 0),
        )
        latest = self._plans.next or self._plans.current
        old = latest.plan if latest else None
        job = partial(self._adviser.advise, self._evidence(), old, now, unless)
        self._asked = in_background(job), cause

    def _take(self, advice: Advice | None, cpu_s: float, cause: str, round_: int) -> None:
        now = self._clock()
        if advice is None:
            self._look_after = now + max(_LOOK_EVERY_S, 2 * cpu_s / _PLANNING_SHARE)
            return
        self._plan_after = now + cpu_s / _PLANNING_SHARE
        self._look_after = now + cpu_s / _DRIFT_SHARE
        self._belief, self._planned_round = advice.belief, round_
        self._unplannable = advice.plan is None
        if self._plans.current:
            self._observer(advice.measured)
        if advice.plan and advice.reason:
            self._switches.extend(() if cause or not self._plans.current else [round_])
            reason = f"{cause}; {advice.reason}" if cause else advice.reason
            self._plans.hand_out(advice.plan, reason if self._plans.current else self._first_reason)
