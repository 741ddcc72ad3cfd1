"""How much each worker has computed in this run, from the counters in its heartbeats."""

from collections import Counter
from collections.abc import Iterable, Mapping

from device_agents.protocol.messages import Roll
from device_agents.version import DEALING
from hgc_fl.records.events import Usage


class Workload:
    def __init__(self) -> None:
        self.calls: Counter[str] = Counter()
        self._busy_ms: dict[str, float] = {}
        self._last: dict[str, Roll] = {}
        self._began: float | None = None
        self._ended, self._sums = 0.0, 0
        self._estimate: tuple[int, float] | None = None
        self._estimated_ms = 0.0
        self._asked: Counter[str] = Counter()

    def note_sum(self, began: float, ended: float, asked: Iterable[str]) -> None:
        self._sums += 1
        self._asked.update(asked)
        self._began, self._ended = self._began or began, ended

    def update(self, rolls: Mapping[str, Roll]) -> None:
        """A worker counts from its own start, which may have been long before this run's."""
        for device, roll in rolls.items():
            if (last := self._last.get(device)) is roll or roll.revision < DEALING:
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
