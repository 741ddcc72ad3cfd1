"""What boards say of themselves during a run, and what follows from it: strain and energy."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from statistics import fmean, median
from typing import Any

from device_agents.wording import plural

Values = Mapping[str, Any]
"""One reading of one device. It has only what the board can measure."""

_AMOUNTS = ("temperature_c", "power_w", "free_memory_mb", "free_disk_mb")

_HOT_C = 80.0
"""A Raspberry Pi lowers its clock from here on. It counts only where a board cannot tell."""

_SHORT_OF_MEMORY_MB = 100


def expected(said: Any) -> dict[str, Any]:
    """Take only the known readings, since a device may say anything."""
    values = {key: said[key] for key in _AMOUNTS if is_amount(said.get(key))}
    if "throttling" in said:
        values["throttling"] = [str(cause)[:40] for cause in said["throttling"][:8]]
    return values


def is_amount(value: Any) -> bool:
    return type(value) in (int, float) and 0 <= value < 1e9


def causes(values: Values) -> list[str]:
    """Return what slows a board at this reading."""
    found = list(values.get("throttling", ()))
    if "throttling" not in values and values.get("temperature_c", 0) >= _HOT_C:
        found.append("heat")
    if values.get("free_memory_mb", _SHORT_OF_MEMORY_MB) < _SHORT_OF_MEMORY_MB:
        found.append("a lack of memory")
    return found


def explanation(strained: list[Values], others: list[Values]) -> str:
    """Say what a device reported under strain, and how fast it was then and at other times."""
    named = dict.fromkeys(cause for values in strained for cause in causes(values))
    text = f"it reports {', '.join(named)}"
    if heats := _all_of("temperature_c", strained):
        text += f", at {max(heats):.0f} C"
    if then_ms := _all_of("shard_ms", strained):
        text += f"; a shard takes {median(then_ms):.0f} ms"
        if otherwise_ms := _all_of("shard_ms", others):
            text += f", and otherwise {median(otherwise_ms):.0f} ms"
    return text


def by_device(lines: Iterable[Values]) -> dict[str, list[Values]]:
    found = defaultdict(list)
    for line in lines:
        found[line["device"]].append(line)
    return dict(sorted(found.items()))


@dataclass(frozen=True)
class PowerDraw:
    """The mean power of the `metered` boards together, out of all `boards` that were read."""

    watts: float
    metered: int
    boards: int

    def sentence(self, round_s: float) -> str:
        joules = self.watts * round_s
        amount = f"{joules:.0f}" if joules >= 10 else f"{joules:.2g}"
        return f"{amount} J a round, on {self.metered} of {plural(self.boards, 'board')}"


def power_draw(lines: Iterable[Values]) -> PowerDraw | None:
    """A gateway and a worker on one board count once. Before round 1 a board is still idle."""
    boards: dict[str, list[Values]] = defaultdict(list)
    for line in lines:
        if line["round"]:
            boards[line.get("board", line["device"])].append(line)
    means = [fmean(watts) for own in boards.values() if (watts := _all_of("power_w", own))]
    return PowerDraw(sum(means), len(means), len(boards)) if means else None


def _all_of(key: str, readings: list[Values]) -> list[float]:
    return [values[key] for values in readings if key in values]
