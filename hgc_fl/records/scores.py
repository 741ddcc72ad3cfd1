"""A run's metrics by source, for the fleet and for each device, and which device is worst."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

from device_agents.shards.readers.names import words_of
from device_agents.wording import finite_or_none

Key = tuple[str, str]
"""A metric's source, such as "test", and its name."""

BASELINE = "last_value_"
"""Before a metric's name, it is that of repeating the last value."""

_SOURCES = ("test", "server", "evaluate", "train")
"""Where two sources have a metric of one name, the earlier keeps that name."""

_SIGNS = (
    (-1, ("rmse",)),
    (1, ("accuracy", "acc")),
    (1, ("f1", "auc", "auroc", "precision", "recall", "r2", "iou", "dice", "map")),
    (-1, ("mae", "mse", "mape", "error", "loss", "perplexity")),
)
"""The words of the metrics by which devices are ranked, best first: 1 if more is better."""


def entries_of(line: Mapping[str, Any]) -> Iterable[tuple[Key, Any]]:
    """Yield the metrics in a line of `metrics.jsonl`."""
    for source, metrics in line.items():
        if isinstance(metrics, dict):
            yield from (((source, name), value) for name, value in metrics.items())


def names_for(keys: Iterable[Key]) -> dict[Key, str]:
    """Return a name for each metric: its own, or "SOURCE/NAME" if another source has that."""
    names: dict[Key, str] = {}
    ranks = {source: rank for rank, source in enumerate(_SOURCES)}
    for source, name in sorted(dict.fromkeys(keys), key=lambda key: ranks.get(key[0], len(ranks))):
        names[source, name] = f"{source}/{name}" if name in names.values() else name
    return names


def latest_metrics(lines: Iterable[Mapping[str, Any]]) -> dict[str, Any]:
    """Return the last value of each metric in the lines of `metrics.jsonl`."""
    last = dict(entry for line in lines for entry in entries_of(line))
    return {name: finite_or_none(last[key]) for key, name in names_for(last).items()}


class DeviceMetrics:
    """The last value of each device's metrics, from `Scored` events or the lines made of them."""

    def __init__(self) -> None:
        self._last: dict[str, dict[Key, float]] = defaultdict(dict)

    def add(self, source: str, by_device: Mapping[str, Mapping[str, float]]) -> None:
        if source == "test":  # A device that a test lacks must not show an older model's score.
            self._last.clear()
        for device, metrics in by_device.items():
            self._last[device].update(((source, name), v) for name, v in metrics.items())

    def worst_first(self) -> dict[str, dict[str, Any]]:
        """Return each device's metrics by name, with the device that has the worst score first."""
        names = names_for(key for own in self._last.values() for key in own)
        devices = list(self._last)
        if ranking := ranking_metric(names):
            key, sign = ranking

            def goodness(device: str) -> float:
                value = self._last[device].get(key)
                return math.inf if value is None else sign * value if value == value else -math.inf

            devices.sort(key=goodness)
        return {
            device: {n: finite_or_none(own[key]) for key, n in names.items() if key in own}
            for device in devices
            for own in [self._last[device]]
        }


def ranking_metric(keys: Iterable[Key]) -> tuple[Key, int] | None:
    """Return the metric that best tells a good model, and 1 if more is better or else -1."""
    found = [
        (source == "train", rank, len(name), (source, name), sign)
        for source, name in keys
        for rank, (sign, words) in enumerate(_SIGNS)
        if not name.startswith(BASELINE) and set(words).intersection(words_of(name))
    ]
    return min(found)[3:] if found else None


def columns_of(rows: Iterable[Mapping[str, Any]]) -> list[str]:
    """Return the names of the single numbers in some rows of metrics, each before its baseline."""
    names = dict.fromkeys(n for row in rows for n, value in row.items() if type(value) is not list)
    own = (
        name
        for name in names
        if name.removeprefix(BASELINE) == name or name.removeprefix(BASELINE) not in names
    )
    return [name for first in own for name in (first, BASELINE + first) if name in names]


def heading_of(name: str) -> str:
    """Return a metric's name for the head of a table's column."""
    return f"last value's {name.removeprefix(BASELINE)}" if name.startswith(BASELINE) else name


def figure(value: float | None) -> str:
    """Return a metric's value as the views show it."""
    if value is None:
        return "\u2013"
    return f"{value:,.0f}" if isinstance(value, int) or 1e3 <= abs(value) < 1e9 else f"{value:.4g}"
