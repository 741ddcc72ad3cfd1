"""Several runs side by side: the settings that differ, and the mean over seeds."""

import json
import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from statistics import fmean, stdev
from typing import Any

from hgc_fl.records.history import History, Line

FIGURES = ("accuracy", "loss", "seconds", "mean_round_ms", "round_energy_j")

_SEED_KEY = re.compile(r"(?i)(.*[-_.])?seed")
_SEED_FLAG = re.compile(r"(--[\w-]*seed)[= ]\S+")
"""As in the arguments of a project of scripts."""


@dataclass(frozen=True)
class Spread:
    mean: float
    deviation: float | None
    """The sample's standard deviation, which one run does not have."""


@dataclass(frozen=True)
class SeedGroup:
    """Runs that differ only in their seed. A figure that any of them lacks is absent."""

    runs: list[str]
    settings: Line
    """Those that tell it from the other runs."""
    figures: dict[str, Spread]


def differences(runs: Mapping[str, History]) -> dict[str, Line]:
    """Return the settings that are not the same in all runs, each with every run's value.

    Runs of earlier releases kept no settings, and are left out.
    """
    known = {name: _flat(run.started) for name, run in runs.items() if run.started.get("settings")}
    keys = dict.fromkeys(key for settings in known.values() for key in settings)
    table = {key: {name: settings.get(key) for name, settings in known.items()} for key in keys}
    return {key: row for key, row in table.items() if len(set(map(json.dumps, row.values()))) > 1}


def seed_groups(runs: Mapping[str, History]) -> list[SeedGroup]:
    """Return the finished runs in groups, or nothing if no two belong together."""
    groups: dict[str, list[str]] = defaultdict(list)
    for name, run in runs.items():
        if _is_comparable(run):
            kind = _unseeded(run.started), len(run.rounds)
            groups[json.dumps(kind, sort_keys=True)].append(name)
    if all(len(names) == 1 for names in groups.values()):
        return []
    shared = [_unseeded(runs[names[0]].started) for names in groups.values()]
    found = []
    for names, own in zip(groups.values(), shared, strict=True):
        telling = {key: v for key, v in own.items() if any(o.get(key) != v for o in shared)}
        found.append(SeedGroup(names, telling, _spreads([runs[name].summary() for name in names])))
    return found


def _is_comparable(run: History) -> bool:
    """A run that was resumed with other settings, but for its length, is like no other."""
    starts = [
        {key: value for key, value in _flat(started).items() if not key.endswith("rounds")}
        for started in run.of_kind("RunStarted")
    ]
    steady = all(start == starts[0] for start in starts)
    return steady and bool(run.started.get("settings")) and run.summary()["status"] == "finished"


def _flat(started: Line) -> Line:
    flat = {"title": started["title"], **started.get("conditions", {})}
    for key, value in started.get("settings", {}).items():
        if isinstance(value, dict):
            flat |= {f"{key}.{inner}": own for inner, own in value.items()}
        else:
            flat[key] = value
    return flat


def _unseeded(started: Line) -> Line:
    def unseeded(value: Any) -> Any:
        return _SEED_FLAG.sub(r"\1 N", value) if isinstance(value, str) else value

    return {key: unseeded(v) for key, v in _flat(started).items() if not _SEED_KEY.fullmatch(key)}


def _spreads(summaries: list[Line]) -> dict[str, Spread]:
    columns = {figure: [summary[figure] for summary in summaries] for figure in FIGURES}
    return {
        figure: Spread(fmean(values), stdev(values) if len(values) > 1 else None)
        for figure, values in columns.items()
        if None not in values
    }
