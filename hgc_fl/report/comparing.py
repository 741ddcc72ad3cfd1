"""Several runs side by side: the settings that differ, and the mean over seeds."""

import json
import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import astuple, dataclass
from statistics import fmean, stdev
from typing import Any

from device_agents.protocol.messages import USUAL_BITS
from hgc_fl.records.goal import Goal
from hgc_fl.records.history import History, Line
from hgc_fl.records.lines import printable, scheme_label
from hgc_fl.records.scores import columns_of
from hgc_fl.records.settings import ASSUMED_OF_EARLIER_RUNS

FIGURES = ("accuracy", "loss", "seconds", "bytes", "mean_round_ms", "round_energy_j")
TO_TARGET = ("rounds_to_target", "seconds_to_target", "bytes_to_target")
_IN_SCHEME_LABEL = ("scheme", "bits", "quorum")

_SEED_KEY = re.compile(r"(?i)(.*[-_.])?seed")
_SEED_FLAG = re.compile(r"(--[\w-]*seed)[= ]\S+")
"""A seed among a script's arguments."""


@dataclass(frozen=True)
class Spread:
    """The mean and the standard deviation of one figure over several runs."""

    mean: float
    deviation: float | None
    """The sample's standard deviation, which one run does not have."""


@dataclass(frozen=True)
class SeedGroup:
    """Runs that differ only in their seed. A figure that any of them lacks is absent."""

    runs: list[str]
    settings: Line
    """The settings in which this group differs from the other groups."""
    figures: dict[str, Spread]
    label: str
    """The scheme, and any other of those settings."""
    reached: int | None = None
    """How many of the runs have reached the target, if there is one."""


def figures_of(run: History, goal: Goal | None = None) -> Line:
    """Return a run's `FIGURES`, what it has spent to reach `goal`, and its last metrics."""
    summary = run.summary()
    figures = {figure: summary[figure] for figure in FIGURES}
    if goal:
        reached = goal.reached_by(run)
        figures |= dict(zip(TO_TARGET, astuple(reached) if reached else [None] * 3, strict=True))
    metrics = {name: summary["metrics"][name] for name in columns_of([summary["metrics"]])}
    return figures | {name: value for name, value in metrics.items() if name not in figures}


def differences(runs: Mapping[str, History]) -> dict[str, Line]:
    """Return the settings that are not the same in all runs, each with every run's value.

    Runs of earlier releases kept no settings, and are left out.
    """
    known = {
        name: _flat_settings(run.started)
        for name, run in runs.items()
        if run.started.get("settings")
    }
    keys = dict.fromkeys(key for settings in known.values() for key in settings)
    table = {key: {name: settings.get(key) for name, settings in known.items()} for key in keys}
    return {key: row for key, row in table.items() if len(set(map(json.dumps, row.values()))) > 1}


def seed_groups(runs: Mapping[str, History], goal: Goal | None = None) -> list[SeedGroup]:
    """Group the finished runs that differ only in their seed. Empty if no two are such."""
    groups: dict[str, list[str]] = defaultdict(list)
    once_each = {run.path.resolve(): name for name, run in reversed(list(runs.items()))}
    for name, run in runs.items():
        if name in once_each.values() and _is_comparable(run):
            kind = _settings_without_seed(run.started), len(run.rounds)
            groups[json.dumps(kind, sort_keys=True)].append(name)
    if all(len(names) == 1 for names in groups.values()):
        return []
    shared = [_settings_without_seed(runs[names[0]].started) for names in groups.values()]
    found = []
    for names, own in zip(groups.values(), shared, strict=True):
        distinctive = {key: v for key, v in own.items() if any(o.get(key) != v for o in shared)}
        rows = [figures_of(runs[name], goal) for name in names]
        reached = sum(row["rounds_to_target"] is not None for row in rows) if goal else None
        others = (f"{k} = {v}" for k, v in distinctive.items() if k not in _IN_SCHEME_LABEL)
        label = printable(", ".join([scheme_of(runs[names[0]].summary()), *others]))
        found.append(SeedGroup(names, distinctive, _spreads(rows), label, reached))
    return found


def scheme_of(summary: Line) -> str:
    """Return a run's scheme, with its bits and its quorum."""
    bits = summary["settings"].get("bits", USUAL_BITS)
    return scheme_label(summary["scheme"], bits, summary["settings"].get("quorum", 1))


def _is_comparable(run: History) -> bool:
    """Return whether a run has finished, with one recorded set of settings throughout.

    A run that was resumed with other settings, apart from more rounds, is like no other run.
    """
    starts = [
        {key: value for key, value in _flat_settings(started).items() if not key.endswith("rounds")}
        for started in run.of_kind("RunStarted")
    ]
    unchanged = all(start == starts[0] for start in starts)
    return unchanged and bool(run.started.get("settings")) and run.summary()["status"] == "finished"


def _flat_settings(started: Line) -> Line:
    """Return a `RunStarted`'s title, conditions and settings as one table, with dotted keys."""
    flat = {"title": started["title"], **started.get("conditions", {})}
    for key, value in started.get("settings", {}).items():
        if isinstance(value, dict):
            flat |= {f"{key}.{inner}": own for inner, own in value.items()}
        else:
            flat[key] = value
    for key, value in ASSUMED_OF_EARLIER_RUNS.items():
        flat.setdefault(key, value)
    return flat


def _settings_without_seed(started: Line) -> Line:
    """Return the flat settings without seed keys, and with a script's `--seed` masked."""

    def unseeded(value: Any) -> Any:
        return _SEED_FLAG.sub(r"\1 N", value) if isinstance(value, str) else value

    return {
        key: unseeded(v)
        for key, v in _flat_settings(started).items()
        if not _SEED_KEY.fullmatch(key)
    }


def _spreads(rows: list[Line]) -> dict[str, Spread]:
    """Return the spread of each figure that all of these runs have."""
    columns: dict[str, list[Any]] = {
        figure: [row.get(figure) for row in rows] for figure in rows[0]
    }
    return {
        figure: Spread(fmean(values), stdev(values) if len(values) > 1 else None)
        for figure, values in columns.items()
        if all(isinstance(value, int | float) for value in values)
    }
