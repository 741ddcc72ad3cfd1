"""Gets one exact sum from the fleet, whatever happens to the fleet meanwhile.

Late and dead devices are first left to backup workers, within an *attempt* at the sum. Only when
an attempt cannot finish is the work sent again, under a new plan.

Work that must not hold up its round is started as a *call* instead: see `calls.py`.
"""

import math
import time
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import replace

from device_agents.protocol.capabilities import Capability
from device_agents.protocol.messages import (
    APP,
    OWN,
    USUAL_BITS,
    Avoid,
    BackupTask,
    Fetch,
    Incoming,
    Released,
    Reply,
    Status,
    Term,
    Work,
)
from device_agents.protocol.names import device_name, gateway_of, is_worker, list_devices
from device_agents.protocol.ports import Clock
from device_agents.roles.parent import Parent
from device_agents.roles.round import Finished, Round
from device_agents.scheduling.tuning import GATEWAY_SLACK
from device_agents.sums.collector import CheckedSum
from device_agents.sums.form import WIDE_BITS, zeros
from hgc_fl.errors import InputError, RunError
from hgc_fl.planning.model.plan import Plan
from hgc_fl.records.events import Notice, Observer, PlanAdopted, Presence
from hgc_fl.server import old_agents
from hgc_fl.server.bits import Bits, ModelLayout
from hgc_fl.server.calls import Call, Calls, Receiver
from hgc_fl.server.channel import Channel
from hgc_fl.server.device_data import DeviceData
from hgc_fl.server.measurements import Measurements
from hgc_fl.server.membership import FleetView, Membership, NoticeKind
from hgc_fl.server.quorum_advice import QuorumAdvisor
from hgc_fl.server.replanning.planning_job import RunJob, run_in_thread
from hgc_fl.server.replanning.replanner import Replanner
from hgc_fl.server.run_spec import RunSpec
from hgc_fl.server.scheduler import Scheduler
from hgc_fl.server.shard_store import ShardStore
from hgc_fl.server.supervisor import Supervisor
from hgc_fl.server.tally import Tally, asked_workers
from hgc_fl.server.tuning import ASSEMBLY_QUIET_S, TICK_S, TRACE_INTERVAL_S
from hgc_fl.server.watchdog import Watchdog

_NO_QUORUM_OVER_SUPERNODES = (
    "quorum = {} does not work through SuperNodes; use `hgc-fl serve` or hgc_fl.superlink:app, or "
    "leave it out"
)


class Coordinator:
    """Drives a run's sums. Call `assemble`, then `begin_round` and `sum` for each, then `close`.

    All its work is done inside those calls, on the caller's thread. Only planning runs elsewhere.
    """

    def __init__(
        self,
        spec: RunSpec,
        channel: Channel,
        store: ShardStore,
        observer: Observer,
        clock: Clock = time.monotonic,
        run_job: RunJob = run_in_thread,
    ) -> None:
        self.round = self.plan_number = 0
        self.tally = Tally()
        self._spec, self._channel, self._store, self._data = spec, channel, store, store.on_devices
        self._observer, self._clock = observer, clock
        self._parent = Parent(channel.send, clock, channel.silence_s, GATEWAY_SLACK)
        is_auto = spec.fleet.coding.scheme == "auto"
        self._membership = Membership(spec.fleet.devices, clock, self._notify, is_auto)
        self._measurements = Measurements(spec.fleet.shards)
        self._replanner = Replanner(
            spec, self._parent, self._measurements, self._data, clock, observer, run_job
        )
        self._measurements.set_prior(self._replanner.profile)
        self._scheduler = Scheduler(self._measurements.costs, spec.pins if spec.pinned else None)
        self._watchdog = Watchdog(clock, observer, channel.silence_s)
        watched = self._parent, self._membership, self._measurements, self._replanner
        self._supervisor = Supervisor(spec, *watched, self._watchdog, clock)
        self._bits = Bits(spec.fleet.coding.bits, spec.job.seed)
        self.calls = Calls(self._parent)
        allows_quorum = channel.carries_data and spec.fleet.coding.bits != WIDE_BITS
        self._advisor: QuorumAdvisor | None = None
        if allows_quorum and (self._data or spec.pinned):
            self._advisor = QuorumAdvisor(spec.fleet.training.quorum, spec.pinned)
        self._attempt_round: Round | None = None
        self._ticked_at = self._traced_at = self._advised_at = 0.0
        self._reported_absent: frozenset[str] | None = None
        self._told_of_old_agents = self._told_of_repeats = False

    @property
    def capabilities(self) -> Capability:
        """What all the devices that are heard from can do."""
        return self._fleet.capabilities

    @property
    def bits(self) -> int:
        """Bits for each element: 32 if any agent is too old for the fleet file's."""
        return self._bits.bits

    @property
    def why_no_calls(self) -> str:
        """Why work cannot outlive its round on this fleet, as a clause; or "" if it can."""
        if not self._channel.carries_data:
            return "the gateways are reached through SuperNodes"
        old = self._fleet.lacking(Capability.LASTING_WORK)
        return f"the agents on {list_devices(old)} are too old to do otherwise" if old else ""

    @property
    def plan(self) -> Plan:
        """The plan in use. There is one once the fleet has assembled."""
        assert self._replanner.current
        return self._replanner.current.plan

    @property
    def planned_shards(self) -> frozenset[int]:
        """The shards that the plan covers. It may leave out the data of absent devices."""
        return frozenset(self.plan.top.shards)

    @property
    def rows(self) -> dict[int, float]:
        """The shards' sizes that the devices have reported of their own data, for a task."""
        return dict(self._data.rows()) if self._data else {}

    def device_of(self, shard: int) -> str:
        """Return the device that a shard stands for: its data's, or else its last worker."""
        if self._data:
            return self._data.homes[shard]
        planned = (d for d, own in self.plan.computing.items() if is_worker(d) and shard in own)
        return self.calls.workers.get(shard) or next(planned, f"shard {shard}")

    def continue_from(self, round_: int, plan_number: int) -> None:
        """Go on from the last round and plan numbers of an interrupted run, on resuming it."""
        self.round, self.plan_number = round_, plan_number

    def assemble(self, wait_s: float, timeout_s: float) -> None:
        """Wait up to `wait_s` for the fleet, and then up to `timeout_s` for its first plan."""
        if (quorum := self._spec.fleet.training.quorum) < 1 and not self._channel.carries_data:
            raise InputError(_NO_QUORUM_OVER_SUPERNODES.format(quorum))
        self._wait_for_devices(wait_s)
        self._membership.start_announcing()
        started = self._clock()
        while not self._adopt_next_plan(urgent=True):
            self._listen()
            self._supervisor.check(self.round, "", started, timeout_s)

    def begin_round(self, number: int) -> None:
        """Start the counts of the round with this `number`.

        A round may have several sums, as for training and evaluation.
        """
        self.round, self.tally = number, Tally()

    def sum(
        self,
        work: Work,
        timeout_s: float,
        avoid: Mapping[int, str] | None = None,
        layout: ModelLayout | None = None,
    ) -> CheckedSum:
        """Return the sum that `work` asks for, or raise `RunError`. Its id and plan are set here.

        `avoid` names, for some shards, a worker to use only if there is no other holder. `layout`
        says which arrays may be quantized; without it the work travels in 32 bits. For an app,
        `timeout_s` is for each call of the ClientApp.
        """
        self.begin_sum()
        started, work = self._clock(), self._traced_if_due(work)
        if work.shards and not avoid:
            self._measurements.note_sampled()
        if self._spec.job.task == APP and not self._schedules:
            timeout_s *= len(work.shards) or self._spec.fleet.shards  # No call is seen to begin.
        if layout and not self._channel.carries_data:  # Over a SuperLink, models travel whole.
            layout = layout._replace(places=())

        attempted, repeated, hung = self._clock(), False, frozenset[str]()
        sent = self._attempt(work, layout, avoid, timeout_s)
        hang_timeout_s = math.inf if self._spec.pinned else self._watchdog.hang_timeout_s(sent)
        while not (finished := self._listen()):
            if not self._plan_has_any(work):
                self._note_missing_data(work)
                return CheckedSum(zeros(work.length), (), (), 0.0, {})
            self._supervisor.check(self.round, work.kind, started, timeout_s)
            if self._needs_new_attempt() or sent.bits not in (USUAL_BITS, self.bits):
                attempted, repeated = self._clock(), True
                sent = self._attempt(work, layout, avoid, timeout_s)
            elif self._clock() - attempted > hang_timeout_s:
                hung |= self._quarantine_hung(sent, hang_timeout_s)
                hang_timeout_s = 2 * (self._clock() - attempted)

        self._watchdog.add_sum(work.kind, self._clock() - attempted)
        if not repeated:  # Those that seemed to have hung have finished the sum after all.
            self._membership.readmit_hung(hung)
        self._record(finished, sent, started)
        self._replanner.tick(self.round + 1, self._fleet)
        return finished.sum

    def begin_sum(self) -> None:
        """Get ready for new work: switch to the next plan, if its devices are ready."""
        self._membership.begin_sum()
        self._adopt_next_plan(urgent=False)

    def reachable(self, shards: Collection[int], idle: bool = False) -> set[int]:
        """Return those `shards` for which a call could be started now.

        With `idle`, leave out those that could wait for whichever of their holders is free first.
        """
        if not shards:
            return set()
        ready = self._ready_workers.difference(self._fleet.lacking(Capability.LASTING_WORK))
        if idle and self.plan.is_schedulable and not self._spec.pinned:
            ready -= self.calls.busy_workers
        return self._runnable(shards, ready)

    def start(
        self, work: Work, layout: ModelLayout | None, receiver: Receiver, instalments: bool = False
    ) -> Call:
        """Send `work` as a call, and return at once. Its shards must be `reachable`, and not busy.

        `receiver` gets its results during any later wait. With `instalments`, each site's come as
        soon as they can, unless the plan is coded. `layout` says which arrays may be quantized.
        """
        is_plain = self.plan.replicas == 1 and self._spec.fleet.coding.scheme != "greedy"
        work = replace(work, lasting=True, instalments=instalments and is_plain)
        work = self._ready_to_send(self._traced_if_due(work), layout)
        self._measurements.note_sampled()
        call = self.calls.start(work, self.plan, receiver)
        if instalments:
            self._parent.probe_idle(work)
        return call

    def wait(self, kind: str, since: float, timeout_s: float, needs_plan: bool) -> None:
        """Wait a moment for the results of calls, or raise `RunError` if the wait is too long.

        The wait is for this `kind` of work, began at `since`, and may last `timeout_s`. If it
        `needs_plan`, it cannot end without shards that are not `reachable`.
        """
        self._listen()
        self._supervisor.check(self.round, kind, since, timeout_s, needs_plan)
        if needs_plan:
            self._adopt_next_plan(urgent=True)

    def wait_until_free(self, shards: Collection[int], kind: str, timeout_s: float) -> None:
        """Wait up to `timeout_s` until no call is out for these `shards`, before `kind` of work."""
        since = self._clock()
        while not self.calls.busy_shards.isdisjoint(shards):
            self.wait(kind, since, timeout_s, needs_plan=False)

    def scorers_of(self, shards: Collection[int]) -> tuple[int, dict[int, list[str]]]:
        """Return the current plan's id, and the workers that can test on each of `shards`."""
        assert self._replanner.current
        old, found = set(self._fleet.lacking(Capability.SERIES)), dict[int, list[str]]()
        for worker in sorted(self._ready_workers):
            if old.isdisjoint((worker, gateway_of(worker))):
                for shard in self.plan.holdings.get(worker, frozenset()).intersection(shards):
                    found.setdefault(shard, []).append(worker)
        return self._replanner.current.id, found

    def idle(self, needs_plan: bool, text: str, since: float, bound_s: float) -> None:
        """Listen for a moment between sums, and move to a new plan if the wait `needs_plan`.

        `text` says what the wait is for. It began at `since`, and its caller ends it at `bound_s`.
        """
        self._listen()
        if needs_plan:
            self._replanner.tick(self.round, self._fleet)
            self._adopt_next_plan(urgent=True)
        self._watchdog.announce(since, text, bound_s)

    def note_size(self, shard: int, examples: float) -> None:
        """Record a partition's number of examples, where only the app's own reply tells it."""
        self._measurements.note_examples(shard, examples)

    def close(self) -> None:
        """Tell the devices that the run is over, and report the last measurements."""
        self._parent.keep_plans(())
        self._parent.ping()
        if self._measurements.workload.sums:  # Measurements climb one hop with each heartbeat.
            with suppress(RunError):
                self._listen_for(2 * TICK_S)
                self._parent.ping()
                self._listen_for(2 * TICK_S)
        self._replanner.finish(self._fleet)

    @property
    def _fleet(self) -> FleetView:
        return self._membership.view

    @property
    def _schedules(self) -> bool:
        """Whether shards are assigned to workers anew in each round, where the plan allows it."""
        return self._spec.schedules_rounds(self.capabilities)

    @property
    def _ready_workers(self) -> set[str]:
        """The workers that can be given work under the current plan."""
        current = self._replanner.current
        return set(self._fleet.ready_workers(current.id)) if current else set()

    def _runnable(self, shards: Collection[int], ready: set[str]) -> set[int]:
        """Return those `shards` that a `ready` worker holds, and that need not wait for another."""
        held = self.plan.computable_by(ready).intersection(shards)
        return held.difference(self._spec.pins.awaited(held, ready))

    def _wait_for_pinned_workers(self, work: Work, timeout_s: float) -> None:
        """Wait until each shard of `work` can go to its own worker, or may leave that worker."""
        since = self._clock()
        while True:
            wanted = self.planned_shards.intersection(work.shards or self.planned_shards)
            if self._runnable(wanted, self._ready_workers) == wanted:
                return
            self.wait(work.kind, since, timeout_s, needs_plan=True)

    def _wait_for_devices(self, wait_s: float) -> None:
        """Wait until all devices have come, or until some worker has and no more are coming.

        After `wait_s`, start with the workers that are there, or raise `RunError` if there is none.
        """
        started = self._clock()
        quiet_s = max(ASSEMBLY_QUIET_S, self._channel.silence_s / 3)
        self._parent.ping()
        while self._fleet.absent:
            self._listen()
            now, absent = self._clock(), self._fleet.absent
            any_worker = any(map(is_worker, self._membership.devices - absent))
            if any_worker and (now - self._fleet.changed_at > quiet_s or now - started > wait_s):
                self._notify("warning", "", f"starting without {list_devices(absent)}")
                return
            if now - started > wait_s:
                raise RunError(
                    f"no site came within {wait_s:.0f} s; missing: {list_devices(absent, 50)}; "
                    "start the agents, and run `hgc-fl doctor` if they are running"
                )
            self._watchdog.announce(started, f"waiting for {list_devices(absent)}", wait_s)

    def _attempt(
        self,
        work: Work,
        layout: ModelLayout | None,
        avoid: Mapping[int, str] | None,
        timeout_s: float,
    ) -> Work:
        """Send `work` to the gateways under the current plan, and return it as it was sent.

        `layout` says which arrays may be quantized; without it the work travels in 32 bits. `avoid`
        names, for some shards, a worker to use only if there is no other holder. Pinned shards
        first wait for their workers, for up to `timeout_s`.
        """
        if self._spec.pinned:
            self._wait_for_pinned_workers(work, timeout_s)
        work = self._ready_to_send(work, layout)
        self._membership.begin_attempt()
        round_ = self._attempt_round = self._parent.start_work(work)
        if avoid and Capability.BACKUPS in self.capabilities:
            shards = set(self.plan.top.shards).intersection(work.shards or self.plan.top.shards)
            terms = tuple(Term(shard, 1.0, 0.0) for shard in sorted(shards))
            task = BackupTask(0, OWN, terms, avoid=tuple(map(Avoid._make, avoid.items())))
            self._parent.request_backup_sum(round_, task)
        else:
            self._parent.request_rows(round_)
            self._parent.probe_idle(work)
        return work

    def _ready_to_send(self, work: Work, layout: ModelLayout | None) -> Work:
        """Return `work` with the current plan, the run's bits, and any schedule of its own."""
        assert self._replanner.current
        work = replace(self._bits.applied(work, layout), plan=self._replanner.current.id)
        if not (self._schedules and self.plan.is_schedulable and self._plan_has_any(work)):
            return work
        ready, busy = self._fleet.ready_workers(work.plan), self.calls.busy_workers
        return self._scheduler.schedule(work, self.plan, self._replanner.profile, ready, busy)

    def _traced_if_due(self, work: Work) -> Work:
        """Return `work`, marked to bring its workers' timings along if the last were long ago."""
        if self._clock() - self._traced_at < TRACE_INTERVAL_S:
            return work
        self._traced_at = self._clock()
        return replace(work, trace=True)

    def _needs_new_attempt(self) -> bool:
        """Say whether the work must be sent again, since only then can its sum finish.

        To that end it may switch to the next plan.
        """
        plan, lost, round_ = self.plan, self._membership.lost, self._attempt_round
        if lost and not plan.decodes_without(lost):
            return self._adopt_next_plan(urgent=True) or plan.decodes_without(self._fleet.absent)
        if self._spec.pinned and round_ and round_.stuck:  # No backup worker will finish it.
            owing = (worker for worker, _ in round_.owing_workers())
            if any(lost.intersection((worker, gateway_of(worker))) for worker in owing):
                return True
        in_doubt = (round_ and round_.stuck) or (
            self._membership.replicas_disagree and plan.mixes_replicas
        )
        return bool(in_doubt) and self._adopt_next_plan(urgent=True)

    def _quarantine_hung(self, sent: Work, waited_s: float) -> frozenset[str]:
        """Quarantine and return the devices that send heartbeats but have not replied to `sent`.

        If most workers are that late, the work is just long, and none is taken to have hung.
        `waited_s` is how long they have had, for the message.
        """
        silent_since = self._clock() - self._channel.silence_s
        silent = {name for name, c in self._parent.children.items() if c.heard_at < silent_since}
        late = self._fleet.awaited - self._fleet.absent - silent
        if len(late) > max(len(asked_workers(sent, self.plan)) / 2, 1):
            return frozenset()
        self._membership.quarantine_hung(late, waited_s)
        return late

    def _record(self, finished: Finished, sent: Work, started: float) -> None:
        """Add a finished sum to the round's tally and to the measurements.

        `sent` is the work as it was last sent, and `started` is when the sum was first asked for.
        """
        self._attempt_round = None
        self.tally.add(finished, self.plan, self._parent.children, sent, is_late=False)
        self._note_missing_data(sent)
        if not self.plan.exact:
            dropped = set(sent.shards or self.plan.top.shards).intersection(self.plan.top.shards)
            dropped -= {note.shard for note in finished.sum.notes}
            self.tally.add_missing(map(self.device_of, dropped))
        self._measurements.workload.add_sum(started, self._clock(), asked_workers(sent, self.plan))
        self._measurements.add_sum(sent, finished.sum, bool(self._fleet.absent))
        self._advise_once(sent, finished)

    def _advise_once(self, work: Work, finished: Finished) -> None:
        """Time a finished sum of training, and tell the user if a quorum would save much."""
        if self._advisor and work.kind.partition(".")[0] in ("", "train"):
            self._advisor.add_sum(work.kind, finished)
            if self._clock() - self._advised_at < TRACE_INTERVAL_S:
                return
            self._advised_at, examples = self._clock(), self._measurements.costs.examples
            if advice := self._advisor.advice(work.kind, self.plan, examples):
                self._advisor = None
                self._notify("note", "", advice)

    def _take_result(self, call: Call, result: Finished) -> None:
        """Add a call's result to the round's tally and to the measurements, and hand it over."""
        work, now = call.work, self._clock()
        if not result.recalled:
            is_late = work.instalments and work.round != self.round
            self.tally.add(result, call.plan, self._parent.children, work, is_late)
            self._measurements.add_sum(work, result.sum, bool(self._fleet.absent))
        self.calls.deliver(call, result)
        if not call.owed:
            if work.instalments:
                self._advise_once(work, result)
            self._watchdog.add_sum(work.kind, now - work.sent_at)
            self._measurements.workload.add_sum(work.sent_at, now, asked_workers(work, call.plan))

    def _plan_has_any(self, work: Work) -> bool:
        """Say whether the plan covers at least one of the shards that `work` asks for.

        It does not if they are all data on devices that are absent.
        """
        return not (
            self._data and work.shards and set(work.shards).isdisjoint(self.plan.top.shards)
        )

    def _note_missing_data(self, work: Work) -> None:
        """Mark the round as partial if the plan leaves out data that `work` asks for."""
        if self._data:
            left_out = set(work.shards or range(len(self._data.homes))) - set(self.plan.top.shards)
            self.tally.add_missing(self._data.homes[shard] for shard in left_out)

    def _adopt_next_plan(self, urgent: bool) -> bool:
        """Switch to the next plan and announce it, if its devices are ready. Say whether it was.

        `urgent` means that no round can finish without it, so it waits less for the last devices.
        """
        if not self._replanner.adopt_next(self._fleet, urgent):
            return False
        assert self._replanner.current
        plan, reason = self.plan, self._replanner.current.reason
        self.plan_number += 1
        document = plan.to_json(self.bits)
        document["exact"] &= self._spec.fleet.training.quorum == 1
        self._observer(PlanAdopted(self.plan_number, self.round, reason, document))
        for warning in plan.warnings:
            self._notify("warning", "", warning)
        return True

    def _listen(self) -> Finished | None:
        """Handle the messages and timers that are due. Return the sum if one has completed it.

        This is one turn of the event loop. It waits a moment if nothing has arrived.
        """
        finished = None
        for gateway, message in self._channel.receive():
            if isinstance(message, Fetch):
                if piece := self._store.piece(message):
                    self._channel.send(gateway, piece)
                continue
            if self._data:
                self._give_to_device_data(self._data, gateway, message)
            found = self._parent.receive(gateway, message)
            if isinstance(message, Reply | Released) and (call := self.calls.get(message.id)):
                if result := found or call.round.take_instalment(self._clock()):
                    self._take_result(call, result)
            elif found:
                finished = found
            if isinstance(message, Status):
                named = (s._replace(device=device_name(gateway, s.device)) for s in message.samples)
                samples = [sample for sample in named if sample.device in self._membership.devices]
                self._measurements.add_samples(samples)
                if self._advisor:
                    self._advisor.add_samples(samples)
        if self._clock() >= self._parent.watch_at:
            self._parent.watch()
        if self._clock() - self._ticked_at >= TICK_S:
            self._ticked_at = self._clock()
            self._tick()
        return finished

    def _listen_for(self, seconds: float) -> None:
        """Run the event loop for that long."""
        until = self._clock() + seconds
        while self._clock() < until:
            self._listen()

    def _tick(self) -> None:
        """Read the heartbeats into the membership and the measurements, and act on them."""
        parent = self._parent
        parent.tick()
        self._measurements.add_samples(parent.drain_samples())
        statuses = {name: child.status for name, child in parent.children.items()}
        self._membership.update(statuses, parent.awaited, parent.faults, self._replanner.plan_ids)
        self._measurements.workload.update(self._fleet.workers)
        if self._spec.pinned and self._replanner.current:
            patience_s = self._spec.fleet.training.patience_s
            self._spec.pins.update(self._ready_workers, self._clock(), patience_s)
        self.calls.give_up_hopeless()
        parent.keep_plans(self._replanner.plan_ids)  # An old one stays only while work lasts in it.
        if self._fleet.absent != self._reported_absent:
            self._reported_absent = self._fleet.absent
            self._observer(Presence(self._fleet.absent))
        if self._data and (arrived := self._data.tick()):
            self._replanner.plan_for_new_data(arrived)
        if self._membership.replicas_disagree:
            self._replanner.avoid_mixing()
        if self._schedules and self._measurements.any_sampled:
            self._replanner.avoid_coded_replicas()
        self._adapt_to_old_agents()

    def _give_to_device_data(self, data: DeviceData, gateway: str, message: Incoming) -> None:
        """Pass a gateway's message to the survey of the data that lives on the devices.

        Data that proves unusable at this stage is left out with a warning.
        """
        try:
            data.receive(gateway, message)
        except InputError as error:
            self._notify("warning", "", f"{error}; that data stays left out")

    def _adapt_to_old_agents(self) -> None:
        """Do without the features that some agent lacks, or raise `RunError` if the run cannot."""
        old_agents.require_new_enough(self._spec, self._fleet)
        if note := old_agents.why_32_bits(self.bits, self._fleet):
            self._notify("note", "", note)
            self._bits.fall_back_to_32_bits()
        if not self._told_of_old_agents and (warning := old_agents.why_no_backups(self._fleet)):
            self._told_of_old_agents = True
            self._replanner.avoid_backups()
            self._notify("warning", "", warning)
        if not self._told_of_repeats and (
            warning := old_agents.why_repeats(self._spec, self._fleet)
        ):
            self._told_of_repeats = True
            self._notify("warning", "", warning)

    def _notify(self, kind: NoticeKind, device: str, text: str, detail: str = "") -> None:
        """Send the observer a notice about a device, or with no `device` about the whole run."""
        self._observer(Notice(self.round, kind, device, text, detail))
