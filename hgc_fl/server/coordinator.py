"""Gets one exact sum from the fleet, whatever happens to the fleet meanwhile."""

import time
from collections import defaultdict, deque
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

from device_agents.protocol.capabilities import Capability
from device_agents.protocol.messages import (
    APP,
    OWN,
    USUAL_BITS,
    Avoid,
    BackupTask,
    Fetch,
    Incoming,
    Status,
    Term,
    Work,
)
from device_agents.protocol.names import device_name, is_worker, list_devices
from device_agents.protocol.ports import Clock
from device_agents.roles.parent import Parent
from device_agents.roles.round import Finished
from device_agents.scheduling.tuning import GATEWAY_SLACK, overrun
from device_agents.sums.collector import CheckedSum
from device_agents.sums.form import zeros
from hgc_fl.errors import InputError, RunError
from hgc_fl.planning.model.plan import Plan
from hgc_fl.records.events import Notice, Observer, PlanAdopted, Presence, Waiting
from hgc_fl.server.bits import Bits, ModelLayout
from hgc_fl.server.channel import Channel as Channel
from hgc_fl.server.device_data import DeviceData
from hgc_fl.server.measurements import Knowledge
from hgc_fl.server.membership import Roster
from hgc_fl.server.planning_job import Aside, in_background
from hgc_fl.server.replanner import Steering
from hgc_fl.server.rollout import Handout
from hgc_fl.server.run_spec import RunSpec
from hgc_fl.server.scheduler import Dealing
from hgc_fl.server.shard_store import ShardStore
from hgc_fl.server.tally import Tally, asked_workers

_TICK_S = 0.1
_SETTLED_S = 4.0
"""The run starts without the missing devices once nobody has arrived for this long."""

_LEAST_DEADLINE_S = 10.0
_DEADLINE_ROUNDS = 6
_TRACE_EVERY_S = 1.0

_OLD_AGENTS = (
    "{} run(s) the agent of release 0.1.0, so tolerance is bought by computing shards several "
    "times; update the kits with `hgc-fl deploy`, so that late work is handed on instead"
)
_CANNOT_CHOOSE_BITS = (
    "bits = {} needs newer agents on {}, so the run goes on with 32; update the kits with "
    "`hgc-fl deploy`"
)
_CANNOT_PIN = (
    "move-partitions = false needs newer agents on {}; update the kits with `hgc-fl deploy`"
)


class Coordinator:
    def __init__(
        self,
        spec: RunSpec,
        channel: Channel,
        store: ShardStore,
        observer: Observer,
        clock: Clock = time.monotonic,
        aside: Aside = in_background,
    ) -> None:
        self.round = 0
        self.plan_number = 0
        self.tally = Tally()
        self._channel, self._store, self._observer, self._clock = channel, store, observer, clock
        self._patience_s = spec.fleet.training.patience_s
        self._parent = Parent(channel.send, clock, channel.silence_s, GATEWAY_SLACK)
        self._roster = Roster(
            spec.fleet.devices, clock, self._tell, spec.fleet.coding.scheme == "auto"
        )
        self._data = store.on_devices
        self._plans = Handout(spec, self._parent, self._roster, clock, self._data)
        self._knowledge = Knowledge(spec, self._plans, self._roster, self._data)
        self._dealing = Dealing(self._knowledge.costs, spec.pinned)
        self._spec = spec
        self._bits = Bits(spec.fleet.coding.bits, spec.job.seed)
        self._steering = Steering(
            spec, self._plans, self._roster, self._knowledge, clock, observer, aside
        )
        self._recent_s: dict[str, deque[float]] = defaultdict(lambda: deque(maxlen=20))
        """How long the latest sums of each kind of work took."""
        self._kind = ""
        self._told_of_old_agents = False
        self._ticked = self._traced = self._announced = 0.0
        self._progress = (0, 0.0)
        """How many calls of an app had begun when that number last changed, and when that was."""
        self._hopeless_since: float | None = None
        self._absent: frozenset[str] | None = None

    def assemble(self, wait_s: float, timeout_s: float) -> None:
        """Wait up to `wait_s` for the fleet, and then until a first plan is ready."""
        started, roster = self._clock(), self._roster
        self._parent.ping()
        while roster.absent:
            self._listen()
            now = self._clock()
            enough = any(map(is_worker, roster.devices - roster.absent))
            settled = now - roster.changed_at > max(_SETTLED_S, self._channel.silence_s / 3)
            if enough and (settled or now - started > wait_s):
                self._tell("warning", "", f"starting without {list_devices(roster.absent)}", "")
                break
            if now - started > wait_s:
                raise RunError(
                    f"no site came within {wait_s:.0f} s; "
                    f"missing: {list_devices(roster.absent, 50)}; "
                    "start the agents, and run `hgc-fl doctor` if they are running"
                )
            self._announce(started, f"waiting for {list_devices(roster.absent)}", wait_s)
        roster.quiet, started = False, self._clock()
        while not self._adopt(urgent=True):
            self._listen()
            self._supervise(started, timeout_s)

    @property
    def capabilities(self) -> Capability:
        """The lowest revision of the protocol among the devices that are present."""
        return self._roster.capabilities

    @property
    def bits(self) -> int:
        """Those of the fleet file, unless a device cannot use them."""
        return self._bits.bits

    def begin_round(self, number: int) -> None:
        self.round, self.tally = number, Tally()

    def sum(
        self,
        work: Work,
        timeout_s: float,
        avoid: Mapping[int, str] | None = None,
        layout: ModelLayout | None = None,
    ) -> CheckedSum:
        """Return the sum that `work` asks for. Its id and its plan are filled in here.

        A shard in `avoid` is computed by a holder other than that worker, if it has one. Only
        work with a `layout` travels in the run's bits.
        """
        self._roster.new_round()
        self._adopt(urgent=False)
        started, self._kind = self._clock(), work.kind
        if started - self._traced >= _TRACE_EVERY_S:
            self._traced, work = started, replace(work, trace=True)
        self._knowledge.sampled |= bool(work.shards) and not avoid
        if self._spec.job.task == APP and not self._knowledge.is_schedulable:
            timeout_s *= len(work.shards) or self._spec.fleet.shards  # No call is seen to begin.
        attempt, repeated, overdue = self._clock(), False, frozenset[str]()
        if layout and not self._channel.carries_data:  # Over a SuperLink, models travel whole.
            layout = layout._replace(places=())
        asked = self._attempt(work, layout, avoid)
        deadline_s = self._deadline_s(asked)
        while not (finished := self._listen()):
            if not self._has_any(work):
                self._note_missing(work)
                return CheckedSum(zeros(work.length), (), (), 0.0, {})
            self._supervise(started, timeout_s)
            if self._must_repeat() or asked.bits not in (USUAL_BITS, self.bits):
                attempt, repeated = self._clock(), True
                asked = self._attempt(work, layout, avoid)
            elif self._clock() - attempt > deadline_s:
                late = self._roster.awaited - self._roster.absent - self._silent()
                if len(late) <= max(len(asked_workers(asked, self._plan)) / 2, 1):
                    self._roster.set_overdue(late, deadline_s)  # If most are late, none is hung.
                    overdue |= late
                deadline_s = 2 * (self._clock() - attempt)
        self._recent_s[work.kind].append(self._clock() - attempt)
        if not repeated:  # Those who were overdue have finished the round after all.
            self._roster.readmit(overdue)
        self.tally.add(finished, self._plan, self._parent.children, asked)
        self._knowledge.workload.note_sum(started, self._clock(), asked_workers(asked, self._plan))
        self._note_missing(work)
        self._knowledge.learn(asked, finished.sum)
        self._steering.tick(self.round + 1)
        return finished.sum

    def note_size(self, shard: int, examples: float) -> None:
        """Take a size that only an app's own reply tells. It helps to forecast the shard's time."""
        self._knowledge.costs.examples[shard] = examples

    def close(self) -> None:
        """Release the devices, and report the last measurements."""
        self._parent.keep_plans(())
        self._parent.ping()
        if any(self._recent_s.values()):  # Measurements climb a hop with each heartbeat.
            with suppress(RunError):
                self._linger()
                self._parent.ping()
                self._linger()
        self._steering.measure()

    def _linger(self) -> None:
        until = self._clock() + 2 * _TICK_S
        while self._clock() < until:
            self._listen()

    @property
    def _plan(self) -> Plan:
        assert self._plans.current
        return self._plans.current.plan

    def _has_any(self, work: Work) -> bool:
        """Say whether the plan has any of the shards that `work` selects."""
        return not (
            self._data and work.shards and set(work.shards).isdisjoint(self._plan.top.shards)
        )

    def _note_missing(self, work: Work) -> None:
        if self._data:
            left_out = set(work.shards or range(len(self._data.homes))) - set(self._plan.top.shards)
            self.tally.missing.update(self._data.homes[shard] for shard in left_out)

    def _attempt(
        self, work: Work, layout: ModelLayout | None, avoid: Mapping[int, str] | None
    ) -> Work:
        """Ask for the sum, and return the work as it was sent."""
        assert self._plans.current
        work = replace(self._bits.applied(work, layout), plan=self._plans.current.id)
        if self._knowledge.is_schedulable and self._plan.is_schedulable and self._has_any(work):
            ready = self._roster.workers_ready_for(work.plan)
            work = self._dealing.dealt(work, self._plan, self._steering.profile, ready)
        self._roster.failed.clear()
        self._parent.hold(work)
        if avoid and Capability.BACKUPS in self.capabilities:
            shards = set(self._plan.top.shards).intersection(work.shards or self._plan.top.shards)
            terms = tuple(Term(shard, 1.0, 0.0) for shard in sorted(shards))
            self._parent.take_on(
                BackupTask(0, OWN, terms, avoid=tuple(map(Avoid._make, avoid.items())))
            )
        else:
            self._parent.ask_for_rows()
            self._parent.try_idle(work)
        return work

    def _must_repeat(self) -> bool:
        """Say whether this attempt cannot finish, while a new one could."""
        plan, roster, round_ = self._plan, self._roster, self._parent.round
        lost = roster.absent.union(roster.failed)
        if lost and not plan.decodes_without(lost):
            return self._adopt(urgent=True) or plan.decodes_without(roster.absent)
        in_doubt = (round_ and round_.stuck) or (roster.disagreement and plan.mixes)
        return bool(in_doubt) and self._adopt(urgent=True)

    def _adopt(self, urgent: bool) -> bool:
        if not self._plans.promote(urgent):
            return False
        assert self._plans.current
        plan, reason = self._plans.current.plan, self._plans.current.reason
        self.plan_number += 1
        self._observer(PlanAdopted(self.plan_number, self.round, reason, plan.to_json(self.bits)))
        for warning in plan.warnings:
            self._tell("warning", "", warning, "")
        return True

    def _listen(self) -> Finished | None:
        finished = None
        for name, message in self._channel.receive():
            if isinstance(message, Fetch):
                if piece := self._store.piece(message):
                    self._channel.send(name, piece)
                continue
            if self._data:
                self._pass_on(self._data, name, message)
            finished = self._parent.receive(name, message) or finished
            if isinstance(message, Status):
                named = (s._replace(device=device_name(name, s.device)) for s in message.samples)
                self._knowledge.observe(s for s in named if s.device in self._roster.devices)
        if self._clock() >= self._parent.watch_at:
            self._parent.watch()
        if self._clock() - self._ticked >= _TICK_S:
            self._ticked = self._clock()
            self._parent.tick()
            self._knowledge.observe(self._parent.samples)
            self._parent.samples.clear()
            self._roster.update(self._parent, self._plans.ids)
            self._knowledge.workload.update(self._roster.rolls)
            if self._roster.absent != self._absent:
                self._absent = self._roster.absent
                self._observer(Presence(self._absent))
            self._suit_the_devices()
        return finished

    def _pass_on(self, data: DeviceData, gateway: str, message: Incoming) -> None:
        """Data that turns up unusable during a run stays left out, and does not end the run."""
        try:
            data.receive(gateway, message)
        except InputError as error:
            self._tell("warning", "", f"{error}; that data stays left out", "")

    def _suit_the_devices(self) -> None:
        if self._data and (arrived := self._data.tick()):
            self._steering.plan_again(f"the data of {list_devices(arrived)} has come")
        if self._roster.disagreement:
            self._steering.stop_mixing()
        if self._knowledge.is_schedulable and self._knowledge.sampled:
            self._steering.stop_coding()
        if self._spec.pinned and (old := self._roster.lacking(Capability.SCHEDULING)):
            raise RunError(_CANNOT_PIN.format(list_devices(old)))
        if self.bits != USUAL_BITS and (old := self._roster.lacking(Capability.BITS)):
            self._tell("note", "", _CANNOT_CHOOSE_BITS.format(self.bits, list_devices(old)), "")
            self._bits.give_up()
        if not self._told_of_old_agents and (old := self._roster.lacking(Capability.BACKUPS)):
            self._told_of_old_agents = True
            self._steering.do_without_handing_on()
            self._tell("warning", "", _OLD_AGENTS.format(list_devices(old)), "")

    def _supervise(self, started: float, timeout_s: float) -> None:
        """Steer, say whom a long wait is for, and end one that has reached its bound."""
        steering, roster, now = self._steering, self._roster, self._clock()
        steering.tick(self.round)
        current = self._plans.current
        if steering.hopeless and not (current and current.plan.decodes_without(roster.absent)):
            self._hopeless_since = self._hopeless_since or now
            if roster.readmit(roster.devices):
                return
            if error := roster.commonest_fault():
                raise error
            missing = list_devices(roster.absent, 50)
            if now - self._hopeless_since > self._patience_s:
                raise self._knowledge.shortage(roster.absent) or RunError(
                    f"too few devices are left for a plan; missing: {missing}"
                )
            self._announce(self._hopeless_since, f"waiting for {missing}", self._patience_s)
            return
        self._hopeless_since = None
        if (
            self._knowledge.is_schedulable
        ):  # Each call has its own limit, so a queue of them needs none.
            if (calls := self._knowledge.workload.calls.total()) != self._progress[0]:
                self._progress = calls, now
            started = max(started, self._progress[1])
        usual_s = _DEADLINE_ROUNDS / 3 * max(self._recent_s[self._kind], default=0.0)
        usual_s = max(usual_s, _LEAST_DEADLINE_S / 3) if usual_s else 0.0
        if now - started > min(timeout_s, max(2.0, usual_s)):
            loading = self._plans.unready()
            late = list_devices(loading or roster.awaited or roster.absent)
            text = f"waiting for {late or 'a plan'}{' to get ready' if loading else ''}"
            if lacking := sum(child.status.lacking for child in self._parent.children.values()):
                text += f", with {lacking / 1e6:.0f} MB still to be copied"
            if now - started > timeout_s:
                raise RunError(f"gave up after {timeout_s:.0f} s of {text}")
            self._announce(started, text, timeout_s)

    def _silent(self) -> set[str]:
        """Return the gateways that are not hung, but will soon be either heard or gone."""
        since = self._clock() - self._channel.silence_s
        return {name for name, child in self._parent.children.items() if child.heard < since}

    def _deadline_s(self, work: Work) -> float:
        """Until a sum of this kind has finished, nothing says how long one should take."""
        if self._spec.pinned or not (recent_s := self._recent_s[self._kind]):
            return float("inf")
        sigma = max((cost.sigma for cost in work.costs), default=0.0)
        expected_s = work.expected_ms / 1e3 * (1 + overrun(sigma))
        least_s = max(_LEAST_DEADLINE_S, 2 * self._channel.silence_s)
        return max(least_s, _DEADLINE_ROUNDS * max(*recent_s, expected_s))

    def _announce(self, since: float, text: str, bound_s: float) -> None:
        now = self._clock()
        if now - since >= 1 and now - self._announced >= 1:
            self._announced = now
            self._observer(Waiting(f"{text} ({now - since:.0f} of at most {bound_s:.0f} s)"))

    def _tell(self, kind: Any, device: str, text: str, detail: str) -> None:
        self._observer(Notice(self.round, kind, device, text, detail))
