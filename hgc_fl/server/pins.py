"""Where the partitions of a run with `move-partitions = false` live, and when they may leave.

A partition is *pinned* to the first worker that it is sent to. A stalled board and a dead one look
the same, so a worker that falls silent keeps its partitions, and is waited for. Only after
`patience-s` may they go to another.
"""

from collections.abc import Collection, Iterable, Mapping

from device_agents.protocol.ports import HEARTBEAT_S


class Pins:
    """Each partition's worker. It lasts through all the runs that one app starts."""

    def __init__(self) -> None:
        self._workers: dict[int, str] = {}
        self._waited_s: dict[str, float] = {}
        """For how long each worker with a pinned partition has not been ready."""
        self._overdue: set[str] = set()
        self._updated_at = 0.0

    @property
    def workers(self) -> Mapping[int, str]:
        """The worker of each partition that has been sent to one."""
        return self._workers

    def pin(self, partition: int, worker: str) -> None:
        self._workers[partition] = worker

    def update(self, ready: Collection[str], now: float, patience_s: float) -> None:
        """Count the time for which the workers that are not `ready` have been waited for.

        A long pause between two calls does not count, since the server was not listening then.
        """
        elapsed_s, self._updated_at = min(now - self._updated_at, HEARTBEAT_S), now
        away = set(self._workers.values()).difference(ready)
        self._waited_s = {w: self._waited_s.get(w, -elapsed_s) + elapsed_s for w in away}
        self._overdue = {w for w, seconds in self._waited_s.items() if seconds >= patience_s}

    def awaited(self, partitions: Iterable[int], ready: Collection[str]) -> dict[int, str]:
        """Return those `partitions` that must wait for a worker which is not `ready`, with it."""
        pinned = ((k, self._workers[k]) for k in partitions if k in self._workers)
        return {k: w for k, w in pinned if w not in ready and w not in self._overdue}

    @property
    def awaited_workers(self) -> dict[str, float]:
        """The workers that are being waited for, each with the seconds for which it has been."""
        return {w: seconds for w, seconds in self._waited_s.items() if w not in self._overdue}
