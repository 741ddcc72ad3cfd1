"""The readings that boards take of themselves, and the strain and energy that they show.

A board is *strained* while it is throttled, too hot, or short of memory.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from statistics import fmean, median
from typing import Any

from device_agents.wording import plural

Values = Mapping[str, Any]
"""One reading of one device. It has only what the board can measure."""

_NUMERIC_READINGS = ("temperature_c", "power_w", "free_memory_mb", "free_disk_mb")

_HOT_C = 80.0
"""A Raspberry Pi lowers its clock from here on. Used where a board has no throttling flags."""

_SHORT_OF_MEMORY_MB = 100


def expected(reported: Any) -> dict[str, Any]:
    """Return the known and plausible readings in a device's report, which may hold anything."""
    values = {
        key: reported[key] for key in _NUMERIC_READINGS if is_plausible_number(reported.get(key))
    }
    if "throttling" in reported:
        values["throttling"] = [str(cause)[:40] for cause in reported["throttling"][:8]]
    return values


def is_plausible_number(value: Any) -> bool:
    """Return whether `value` is a number that a reading could have: from 0 to below 1e9."""
    return type(value) in (int, float) and 0 <= value < 1e9


def causes(values: Values) -> list[str]:
    """Return what strains a board at this reading, such as "heat". Empty if nothing does."""
    found = list(values.get("throttling", ()))
    if "throttling" not in values and values.get("temperature_c", 0) >= _HOT_C:
        found.append("heat")
    if values.get("free_memory_mb", _SHORT_OF_MEMORY_MB) < _SHORT_OF_MEMORY_MB:
        found.append("a lack of memory")
    return found


def explanation(strained: list[Values], others: list[Values]) -> str:
    """Say what strained a device, and how long a shard took then and at other times.

    `strained` is its readings that show a cause, and `others` those to compare them with.
    """
    named = dict.fromkeys(cause for values in strained for cause in causes(values))
    text = f"it reports {', '.join(named)}"
    if heats := _all_of("temperature_c", strained):
        text += f", at {max(heats):.0f} C"
    if then_ms := _all_of("shard_ms", strained):
        text += f"; a shard takes {median(then_ms):.0f} ms"
        if otherwise_ms := _all_of("shard_ms", others):
            text += f", against {median(otherwise_ms):.0f} ms at other times"
    return text


def by_device(lines: Iterable[Values]) -> dict[str, list[Values]]:
    """Group readings by their device, in the order of the devices' names."""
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
        """Say how much energy a round of `round_s` seconds takes."""
        joules = self.watts * round_s
        energy = f"{joules:.0f}" if joules >= 10 else f"{joules:.2g}"
        return f"{energy} J a round, on {self.metered} of {plural(self.boards, 'board')}"


def power_draw(lines: Iterable[Values]) -> PowerDraw | None:
    """Return the boards' mean power during the rounds, or None if no board measures it.

    A gateway and a worker on one board count once. Readings from before round 1 are left out, since
    a board is still idle then.
    """
    boards: dict[str, list[Values]] = defaultdict(list)
    for line in lines:
        if line["round"]:
            boards[line.get("board", line["device"])].append(line)
    means = [fmean(watts) for own in boards.values() if (watts := _all_of("power_w", own))]
    return PowerDraw(sum(means), len(means), len(boards)) if means else None


def _all_of(key: str, readings: list[Values]) -> list[float]:
    """Return the value of `key` from each reading that has it."""
    return [values[key] for values in readings if key in values]
