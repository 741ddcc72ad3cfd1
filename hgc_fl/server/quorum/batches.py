"""Gives a slow board a smaller batch in gradient training, so that its gradient is still fresh.

The gradient keeps its full weight, so the sum stays unbiased, and only gets noisier. Stale
gradients would be worse: under momentum they can ruin a run.
"""

from collections import defaultdict, deque
from collections.abc import Iterable
from statistics import median_low

from device_agents.protocol.messages import Note
from device_agents.protocol.names import is_worker
from device_agents.scheduling.patience import allowance_s, time_to_quorum
from hgc_fl.planning.model.plan import Plan
from hgc_fl.server.tuning import BATCH_TIMINGS, MIN_BATCH_SHARE


class BatchSizer:
    """Times each shard at its full batch, and says which share of that batch each should use.

    The pace is that of the quickest workers that together hold `quorum` of the examples.
    """

    def __init__(self, quorum: float) -> None:
        self._quorum = quorum
        self._full_ms: dict[int, deque[float]] = defaultdict(lambda: deque(maxlen=BATCH_TIMINGS))
        self._weights: dict[int, float] = {}

    def add(self, notes: Iterable[Note]) -> None:
        """Take the times and weights of computed shards."""
        for note in notes:
            self._full_ms[note.shard].append(note.full_ms)
            self._weights[note.shard] = note.weight

    def shares(self, plan: Plan) -> dict[int, float]:
        """Return the share of its batch for each shard whose worker would otherwise be late.

        A shard that another worker holds too keeps its batch: the planner can move it. So does one
        that has been timed only once, since a first call may be slow on any board.
        """
        shard_ms = {k: median_low(times) for k, times in self._full_ms.items() if len(times) > 1}
        queues = {
            d: shards & shard_ms.keys() for d, shards in plan.computing.items() if is_worker(d)
        }
        worker_ms = {w: sum(shard_ms[k] for k in shards) for w, shards in queues.items() if shards}
        sizes = {w: sum(self._weights[shard] for shard in queues[w]) for w in worker_ms}
        pace_ms = time_to_quorum(worker_ms, sizes, self._quorum)
        return {
            shard: round(max(pace_ms / ms, MIN_BATCH_SHARE), 3)
            for worker, ms in worker_ms.items()
            if ms > 1e3 * allowance_s(pace_ms / 1e3)
            for shard in queues[worker] & plan.unreplicated
        }
