"""What a simulated worker computes: real gradients, which take their drawn time."""

from collections.abc import Callable

from device_agents.compute.gradients import Gradients
from device_agents.protocol.messages import Work
from device_agents.protocol.ports import Clock
from device_agents.sums.encoding import Contribution
from device_agents.sums.form import Vector
from hgc_fl.emulation.schedule import Schedule
from hgc_fl.training.problem import Problem


class SharedGradients:
    """Computes each shard's gradient once a round, since all its holders would get the same."""

    def __init__(self, problem: Problem) -> None:
        shards = {index: problem.shard(index) for index in range(problem.job.shards)}
        self._gradients = Gradients(problem.task, problem.job, shards)
        self._round = 0
        self._known: dict[tuple[int, int, str, bool], tuple[Contribution, Vector]] = {}

    def contribute(self, work: Work, shard: int, vector: Vector) -> Contribution:
        """Fill `vector` with the gradient of `shard` on the model of `work`."""
        if work.round > self._round:
            self._round, self._known = work.round, {}
        key = work.round, shard, work.options, work.probe
        if key not in self._known:
            self._gradients.load(work)  # The task may have had another model since.
            self._known[key] = self._gradients.contribute(shard, vector), vector.copy()
        contribution, vector[:] = self._known[key]
        return contribution


class TimedGradients:
    """One worker's `Computation`. Shard d ends the jitter plus d times `shard-ms` after the start.

    A smaller batch takes its share of `shard-ms`, as in an emulation.
    """

    def __init__(
        self,
        shared: SharedGradients,
        schedule: Schedule,
        clock: Clock,
        sleep: Callable[[float], None],
    ) -> None:
        self._shared, self._schedule, self._clock, self._sleep = shared, schedule, clock, sleep

    def load(self, work: Work) -> None:
        jitter_s, self._shard_s = self._schedule.computing_s(work)
        self._work, self._due = work, self._clock() + jitter_s

    def contribute(self, shard: int, vector: Vector) -> Contribution:
        contribution = self._shared.contribute(self._work, shard, vector)
        self._due += contribution.share * self._shard_s
        self._sleep(self._due - self._clock())
        return contribution
