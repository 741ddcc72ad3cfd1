"""What a run has measured so far of its devices and its shards.

The coordinator adds to it. The replanner, the scheduler and the watchdog read it.
"""

from collections import Counter
from collections.abc import Iterable, Mapping

from device_agents.protocol.blocks import zero_bytes
from device_agents.protocol.capabilities import Capability
from device_agents.protocol.messages import Sample, Work, WorkerStatus
from device_agents.sums.collector import CheckedSum
from device_agents.sums.form import body_of, bytes_of
from device_agents.sums.quantized import reply_bytes
from hgc_fl.planning.estimators.costs import CostEstimator
from hgc_fl.planning.estimators.fleet import Observations
from hgc_fl.planning.estimators.links import link_bytes
from hgc_fl.planning.estimators.speeds import has_shard_times
from hgc_fl.planning.model.profile import Profile
from hgc_fl.records.events import Usage


class Measurements:
    """The timing samples, the partitions' costs, and the sizes of shards and messages."""

    def __init__(self, shards: int) -> None:
        self.observations, self.costs, self.workload = Observations(), CostEstimator(), Workload()
        self.examples: dict[int, float] = {}
        """The weight of each shard in the sums, which is usually its number of examples."""
        self.link_bytes = (0, 0)
        """What a model, and a sum, put on a link."""
        self.any_sampled = False
        """Whether any sum has asked for only some of the shards."""
        self.any_absent = False
        """Whether any sum was made while a device was absent."""
        self._shards = shards
        self._largest_bytes = (0, 0)
        """Of any model, and of any sum."""

    @property
    def suffice_to_plan(self) -> bool:
        """Whether a sum has ended and some computing has been timed.

        Links are timed before any shard is. A plan made for them alone would idle most workers.
        """
        return bool(self.examples) and self.observations.has_compute_samples

    def set_prior(self, profile: Profile) -> None:
        """Take what is known of the workers' speeds before any is measured."""
        self.costs.set_prior(profile)

    def add_samples(self, samples: Iterable[Sample]) -> None:
        """Keep timing samples, and give the cost estimator the time of each partition in them."""
        for sample in samples:
            self.observations.add([sample])
            if sample.kind == "compute" and has_shard_times(sample, self._shards):
                for shard, ms in zip(sample.shards, sample.each_ms, strict=True):
                    self.costs.add(sample.work, sample.device, shard, ms, bool(sample.done))

    def note_sampled(self) -> None:
        """Record that a round has asked for only some of the shards, as with client sampling."""
        self.any_sampled = True

    def note_examples(self, shard: int, examples: float) -> None:
        """Record a partition's number of examples, which helps to forecast its time."""
        self.costs.examples[shard] = examples

    def add_sum(self, work: Work, found: CheckedSum, any_absent: bool) -> None:
        """Record the sizes of a finished sum's shards, and of its messages.

        `any_absent` says whether some device was gone or quarantined when the sum ended.
        """
        self.any_absent |= any_absent
        if work.length or not any(self.examples.values()):
            self.examples.update((note.shard, note.weight) for note in found.notes)
            self.costs.examples.update((n.shard, n.weight) for n in found.notes if n.weight)
        model, reply = self._largest_bytes
        largest = max(len(work.body), model), max(reply_bytes(work), reply)
        if largest != self._largest_bytes:
            # Until transfers have been weighed, what this sum leaves at 0 is taken to be frozen.
            self._largest_bytes, usual = largest, bytes_of(work.length)
            frozen = zero_bytes(body_of(found.vector)) / max(found.vector.nbytes, 1) * usual
            self.link_bytes = link_bytes(largest[0], usual, largest[1], frozen)


class Workload:
    """How much each worker has computed in this run, from the counters in its heartbeats."""

    def __init__(self) -> None:
        self.sums = 0
        self._calls: Counter[str] = Counter()
        self._busy_ms: dict[str, float] = {}
        self._asked: Counter[str] = Counter()
        self._last: dict[str, WorkerStatus] = {}
        self._began: float | None = None
        self._ended = 0.0

    @property
    def calls(self) -> int:
        """How many shards all workers together have begun."""
        return self._calls.total()

    def add_sum(self, began: float, ended: float, asked: Iterable[str]) -> None:
        """Count a sum that ran from `began` to `ended`, and the workers first `asked` for it."""
        self.sums += 1
        self._asked.update(asked)
        self._began, self._ended = self._began or began, ended

    def update(self, workers: Mapping[str, WorkerStatus]) -> None:
        """Add what each worker's counters have gained since they were last read.

        A worker counts from its own start, which may have been long before this run's.
        """
        for device, status in workers.items():
            last = self._last.get(device)
            if last is status or Capability.READINGS not in status.capabilities:
                continue
            before = last or status
            if before.boot != status.boot:
                before = status._replace(calls=0, busy_ms=0.0)
            self._calls[device] += status.calls - before.calls
            self._busy_ms[device] = self._busy_ms.get(device, 0.0) + status.busy_ms - before.busy_ms
            self._last[device] = status

    def usage(self) -> dict[str, Usage]:
        """Return how much each worker was used, or nothing before the first sum has ended.

        That is the shards that it began, the share of the time that it was busy, and the share of
        the sums at whose start it was given shards.
        """
        if self._began is None or self._ended <= self._began:
            return {}
        span_ms = 1e3 * (self._ended - self._began)
        return {
            device: Usage(
                self._calls[device],
                round(min(ms / span_ms, 1.0), 3),
                round(self._asked[device] / self.sums, 3),
            )
            for device, ms in self._busy_ms.items()
        }
