"""What a run has learnt so far of its devices and its shards.

How much each worker has computed in this run, from the counters in its heartbeats.
"""

from collections import Counter
from collections.abc import Iterable, Mapping

from device_agents.protocol.blocks import zero_bytes
from device_agents.protocol.capabilities import Capability
from device_agents.protocol.messages import APP, Sample, Work, WorkerStatus
from device_agents.protocol.names import is_worker
from device_agents.sums.collector import CheckedSum
from device_agents.sums.form import body_of, bytes_of
from device_agents.sums.quantized import reply_bytes
from hgc_fl.errors import RunError
from hgc_fl.planning.estimators.costs import CostEstimator
from hgc_fl.planning.estimators.fleet import Observations
from hgc_fl.planning.estimators.links import link_bytes
from hgc_fl.planning.estimators.speeds import lists_shards, shard_costs
from hgc_fl.planning.model.profile import ShardFacts
from hgc_fl.records.events import Usage
from hgc_fl.server.device_data import DeviceData
from hgc_fl.server.membership import Roster
from hgc_fl.server.planning_job import Evidence
from hgc_fl.server.rollout import Handout
from hgc_fl.server.run_spec import RunSpec


class Knowledge:
    def __init__(
        self, spec: RunSpec, plans: Handout, roster: Roster, data: DeviceData | None
    ) -> None:
        self.observations, self.costs, self.workload = Observations(), CostEstimator(), Workload()
        self.sampled = False
        """Whether any round has asked for only some of the shards."""
        self.incomplete = False
        """Whether any sum was made while a device was absent."""
        self._spec, self._plans, self._roster, self._data = spec, plans, roster, data
        self._examples: dict[int, float] = {}
        self._largest = (0, 0)
        """The bytes of the largest model and of the largest sum."""
        self._link_bytes = (0, 0)

    @property
    def informed(self) -> bool:
        """Links are timed before any shard is. Planned for alone, they would idle most workers."""
        return bool(self._examples) and self.observations.has_computing

    @property
    def is_schedulable(self) -> bool:
        """Whether rounds are dealt, as far as their plan allows."""
        return self._spec.job.task == APP and Capability.SCHEDULING in self._roster.capabilities

    @property
    def settled(self) -> bool:
        """Whether no plan can be faster than another that deals."""
        return self.is_schedulable and (self.sampled or self._spec.pinned)

    def observe(self, samples: Iterable[Sample]) -> None:
        for sample in samples:
            self.observations.add([sample])
            if sample.kind == "compute" and lists_shards(sample, self._spec.fleet.shards):
                for shard, ms in zip(sample.shards, sample.each_ms, strict=True):
                    self.costs.add(sample.work, sample.device, shard, ms, bool(sample.done))

    def learn(self, work: Work, found: CheckedSum) -> None:
        """Note the sizes of a finished sum's messages and shards."""
        self.incomplete |= bool(self._roster.absent)
        if work.length or not any(self._examples.values()):
            self._examples.update((note.shard, note.weight) for note in found.notes)
            self.costs.examples.update((n.shard, n.weight) for n in found.notes if n.weight)
        model, total = self._largest
        largest = max(len(work.body), model), max(reply_bytes(work), total)
        if largest != self._largest:
            # Until transfers have been weighed, what this sum leaves at 0 is taken to be frozen.
            self._largest, usual = largest, bytes_of(work.length)
            frozen = zero_bytes(body_of(found.vector)) / max(found.vector.nbytes, 1) * usual
            down, up = link_bytes(largest[0], usual, largest[1], frozen)
            self._link_bytes = down, up

    def facts(self, absent: frozenset[str]) -> ShardFacts:
        computing = self._plans.current.plan.computing if self._plans.current else {}
        warm = {k: device for device, own in computing.items() if is_worker(device) for k in own}
        if not (data := self._data):
            return ShardFacts(computed_by=warm, cached=dict(self._plans.cached))
        warm = dict(enumerate(data.homes)) | warm
        return ShardFacts((), data.reach, data.unreachable(absent), warm, dict(self._plans.cached))

    def evidence(self, absent: frozenset[str]) -> Evidence:
        """Return a copy, which the adviser's thread may read."""
        facts, shards = self.facts(absent), self._spec.fleet.shards
        usable = set(range(shards)) - facts.left_out
        sources = self._data.sources_for(usable) if self._data else ()
        return Evidence(
            self.observations.snapshot(),
            shard_costs(self.costs.heaviest(), shards),
            facts,
            not self.shortage(absent),
            self._link_bytes,
            {source.shard: source.size for source in sources},
            dict(self.costs.warm) if self._spec.pinned else {},
        )

    def shortage(self, absent: frozenset[str]) -> RunError | None:
        """Return the error to end with, if too little data has a living holder."""
        if not (data := self._data):
            return None
        if data.suffices(left_out := data.unreachable(absent), self._examples):
            return None
        return data.shortage(left_out, self._examples)


class Workload:
    def __init__(self) -> None:
        self.calls: Counter[str] = Counter()
        self._busy_ms: dict[str, float] = {}
        self._last: dict[str, WorkerStatus] = {}
        self._began: float | None = None
        self._ended, self._sums = 0.0, 0
        self._estimate: tuple[int, float] | None = None
        self._estimated_ms = 0.0
        self._asked: Counter[str] = Counter()

    def note_sum(self, began: float, ended: float, asked: Iterable[str]) -> None:
        self._sums += 1
        self._asked.update(asked)
        self._began, self._ended = self._began or began, ended

    def update(self, rolls: Mapping[str, WorkerStatus]) -> None:
        """A worker counts from its own start, which may have been long before this run's."""
        for device, roll in rolls.items():
            if (
                last := self._last.get(device)
            ) is roll or Capability.READINGS not in roll.capabilities:
                continue
            before = last or roll
            if before.boot != roll.boot:
                before = roll._replace(calls=0, busy_ms=0.0)
            self.calls[device] += roll.calls - before.calls
            self._busy_ms[device] = self._busy_ms.get(device, 0.0) + roll.busy_ms - before.busy_ms
            self._last[device] = roll

    def mean_of(self, estimate_ms: float | None) -> float | None:
        """Return the mean of an estimate over the sums so far. Each holds until the next."""
        if estimate_ms is None or not self._sums:
            return estimate_ms
        since, before_ms = self._estimate or (0, estimate_ms)
        self._estimated_ms += (self._sums - since) * before_ms
        self._estimate = self._sums, estimate_ms
        return self._estimated_ms / self._sums

    def usage(self) -> dict[str, Usage]:
        if self._began is None or self._ended <= self._began:
            return {}
        span_ms = 1e3 * (self._ended - self._began)
        return {
            device: Usage(
                self.calls[device],
                round(min(ms / span_ms, 1.0), 3),
                round(self._asked[device] / self._sums, 3),
            )
            for device, ms in self._busy_ms.items()
        }
