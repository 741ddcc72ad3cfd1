"""What a run has learnt so far of its devices and its shards."""

from collections.abc import Iterable

from device_agents.protocol.blocks import zero_bytes
from device_agents.protocol.chunks import CHUNK_BYTES
from device_agents.protocol.messages import Sample, Work
from device_agents.protocol.names import is_worker
from device_agents.sums.collector import CheckedSum
from device_agents.sums.form import body_of, bytes_of
from hgc_fl.errors import RunError
from hgc_fl.planning.estimation import Observations
from hgc_fl.planning.shards import ShardFacts
from hgc_fl.server.adviser import Evidence
from hgc_fl.server.device_data import DeviceData
from hgc_fl.server.handout import Handout


class Knowledge:
    def __init__(self, plans: Handout, data: DeviceData | None) -> None:
        self.observations = Observations()
        self._plans, self._data = plans, data
        self._examples: dict[int, float] = {}
        self._largest = (0, 0)
        """The bytes of the largest model and of the largest sum."""
        self._link_bytes = (0, 0)

    @property
    def informed(self) -> bool:
        """Links are timed before any shard is. Planned for alone, they would idle most workers."""
        return bool(self._examples) and self.observations.has_computing

    def observe(self, samples: Iterable[Sample]) -> None:
        self.observations.add(samples)

    def learn(self, work: Work, found: CheckedSum) -> None:
        """Note the sizes of a finished sum's messages and shards."""
        if work.length or not any(self._examples.values()):
            self._examples.update((note.shard, note.weight) for note in found.notes)
        model, total = self._largest
        largest = max(len(work.body), model), max(bytes_of(work.length), total)
        if largest != self._largest:
            # Until transfers have been weighed, what this sum leaves at 0 is taken to be frozen.
            self._largest, frozen = largest, zero_bytes(body_of(found.vector))
            down, up = (max(size - frozen, min(size, 2 * CHUNK_BYTES)) for size in largest)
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
        history, enough = self.observations.snapshot(), not self.shortage(absent)
        return Evidence(history, dict(self._examples), self.facts(absent), enough, self._link_bytes)

    def shortage(self, absent: frozenset[str]) -> RunError | None:
        """Return the error to end with, if too little data has a living holder."""
        if not (data := self._data):
            return None
        if data.suffices(left_out := data.unreachable(absent), self._examples):
            return None
        return data.shortage(left_out, self._examples)
