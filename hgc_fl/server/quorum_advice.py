"""Tells a run without a quorum what one would save, if it mostly waits for unreplicated data."""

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
    """Times each worker's results, and works out how soon a quorum of them is there."""

    def __init__(self) -> None:
        self._ms: dict[tuple[str, str], deque[float]] = defaultdict(
            lambda: deque(maxlen=ADVICE_TIMINGS)
        )
        """By kind of work and device: a worker's time for its shards, or a gateway's round trip."""

    def add_samples(self, samples: Iterable[Sample]) -> None:
        """Take the workers' timing samples."""
        for sample in samples:
            if sample.kind == "compute" and sample.done:
                self._ms[sample.work, sample.device].append(sample.ms)

    def add_sum(self, kind: str, finished: Finished) -> None:
        """Take the sites' round trips from a finished sum of this kind of work."""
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
        round_s = max(seconds.values())
        for quorum in ADVISED_QUORUMS:
            pace_s = time_to_quorum(seconds, sizes, quorum)
            late = [worker for worker in seconds if seconds[worker] > allowance_s(pace_s)]
            quick_s = max(own for worker, own in seconds.items() if worker not in late)
            is_worth_it = round_s - quick_s >= max(round_s / 2, MIN_ADVISED_SAVING_S)
            if is_worth_it and all(plan.computing[w] & plan.unreplicated for w in late):
                return (
                    f"rounds mostly wait for {list_devices(late)}, whose data no other board has; "
                    f"with --quorum {quorum}, training would take about {quick_s:.2g} s a round "
                    f"instead of {round_s:.2g} s, and would no longer be exact"
                )
        return ""
