"""Sums up each board's readings for the report."""

from collections.abc import Iterable
from dataclasses import dataclass
from statistics import fmean

from device_agents.wording import plural
from hgc_fl.records.readings import Values, by_device, causes, explanation


@dataclass(frozen=True)
class Health:
    """One device's readings over a run. What it cannot measure is None.

    `strain` is a sentence on when and why it was slowed, or empty if it never was.
    """

    device: str
    hottest_c: float | None
    mean_power_w: float | None
    least_memory_mb: float | None
    least_disk_mb: float | None
    strain: str


def health(readings: Iterable[Values]) -> list[Health]:
    """Return a summary of each device's readings, in the order of their names."""
    return [_of_device(device, lines) for device, lines in by_device(readings).items()]


def _of_device(device: str, lines: list[Values]) -> Health:
    """Sum up one device's readings. Its mean power leaves out those from before round 1."""

    def column(key: str) -> list[float]:
        return [line[key] for line in lines if key in line]

    watts = [line["power_w"] for line in lines if "power_w" in line and line["round"]]
    return Health(
        device,
        max(column("temperature_c"), default=None),
        fmean(watts) if watts else None,
        min(column("free_memory_mb"), default=None),
        min(column("free_disk_mb"), default=None),
        _strain(lines),
    )


def _strain(lines: list[Values]) -> str:
    """Say in which rounds a device was throttled or short of memory, or return "" if in none."""
    if not (strained := [line for line in lines if causes(line)]):
        return ""
    first, last = strained[0]["round"], strained[-1]["round"]
    text = explanation(strained, [line for line in lines if not causes(line)])
    when = f"in round {first}" if first == last else f"from round {first} to {last}"
    return f"In {len(strained)} of {plural(len(lines), 'reading')}, {when}, {text}."
