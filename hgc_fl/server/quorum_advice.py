"""Tells a run that mostly waits for unreplicated data what a quorum, or a lower one, would save."""

from collections import defaultdict, deque
from collections.abc import Iterable, Mapping
from statistics import median

from device_agents.protocol.messages import Sample
from device_agents.protocol.names import gateway_of, list_devices
from device_agents.roles.round import Finished
from device_agents.scheduling.patience import allowance_s, time_to_quorum
from hgc_fl.planning.model.plan import Plan
from hgc_fl.server.tuning import ADVICE_TIMINGS, ADVISED_QUORUMS, MIN_ADVISED_SAVING_S


class QuorumAdvisor:
    """Times each worker's results, and works out how soon a quorum of them is there.

    `quorum` is the run's own. With `pinned`, no partition may leave its worker, whatever replicas
    the plan has.
    """

    def __init__(self, quorum: float, pinned: bool) -> None:
        self._quorum, self._pinned = quorum, pinned
        self._ms: dict[tuple[str, str], deque[float]] = defaultdict(
            lambda: deque(maxlen=ADVICE_TIMINGS)
        )
        """By kind of work and device: a worker's time, a site's round trip, or for "" a sum's."""

    def add_samples(self, samples: Iterable[Sample]) -> None:
        """Take the workers' timing samples."""
        for sample in samples:
            if sample.kind == "compute" and sample.done:
                self._ms[sample.work, sample.device].append(sample.ms)

    def add_sum(self, kind: str, finished: Finished) -> None:
        """Take the time of a finished sum of this kind of work, and its sites' round trips."""
        self._ms[kind, ""].append(max((t.elapsed_ms for t in finished.timings), default=0.0))
        for timing in finished.timings:
            if timing.finished:
                self._ms[kind, timing.device].append(timing.elapsed_ms - timing.held_ms)

    def advice(self, kind: str, plan: Plan, examples: Mapping[int, float]) -> str:
        """Return a sentence on the quorum that would halve this kind of work's time, or else "".

        `examples` has the shards' sizes, as far as they are known.
        """
        seconds, sizes = {}, {}
        for worker, shards in plan.computing.items():
            if worker != gateway_of(worker):
                times = self._ms[kind, worker], self._ms[kind, gateway_of(worker)]
                if min(map(len, times)) < ADVICE_TIMINGS:
                    return ""
                seconds[worker] = sum(map(median, times)) / 1e3
                sizes[worker] = sum(examples.get(shard) or 1.0 for shard in shards)

        def round_at(quorum: float) -> tuple[float, list[str]]:
            """Return how long a round would take at this quorum, and who would be late."""
            allowed_s = allowance_s(time_to_quorum(seconds, sizes, quorum))
            late = [worker for worker in seconds if seconds[worker] > allowed_s]
            return max(own for own in seconds.values() if own <= allowed_s), late

        round_s, late_now = round_at(self._quorum)
        round_s = min(round_s, median(self._ms[kind, ""]) / 1e3)  # Sampling may miss slow boards.
        for quorum in (quorum for quorum in ADVISED_QUORUMS if quorum < self._quorum):
            quick_s, late = round_at(quorum)
            late = [worker for worker in late if worker not in late_now]
            is_worth_it = round_s - quick_s >= max(round_s / 2, MIN_ADVISED_SAVING_S)
            is_fixed = self._pinned or all(plan.computing[w] & plan.unreplicated for w in late)
            if late and is_worth_it and is_fixed:
                return (
                    f"rounds mostly wait for {list_devices(late)}, whose work no other board can "
                    f"do; with --quorum {quorum}, training would take about {1e3 * quick_s:,.0f} "
                    f"ms a round instead of {1e3 * round_s:,.0f} ms, by estimating late updates"
                )
        return ""
