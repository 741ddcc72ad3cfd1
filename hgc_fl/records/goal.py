"""A target for a metric, as `--target` gives it, and what a run has spent to reach it."""

import math
import re
from collections import defaultdict
from dataclasses import dataclass
from typing import Self

from hgc_fl.errors import InputError
from hgc_fl.records.history import METRICS, History, each_line, total_bytes
from hgc_fl.records.scores import Key, entries_of, names_for, ranking_metric

Curve = dict[int, float]
"""A metric's values, by round."""

_GOAL = re.compile(
    r"(?:(?P<metric>[^<>=]+?)\s*(?P<relation>[<>]=?|=))?\s*(?P<value>[^<>=%]+)(?P<percent>%?)"
)


@dataclass(frozen=True)
class Reached:
    """The first evaluated round that meets a target, and the seconds and bytes up to its end."""

    round: int
    seconds: float
    bytes: int | None


@dataclass(frozen=True)
class Goal:
    """`metric` is to be at least `value` if `sign` is 1, and at most that if it is -1."""

    metric: str
    value: float
    sign: int

    @classmethod
    def parse(cls, text: str) -> Self:
        """Read an accuracy, as in "0.9" or "90%", or a metric, as in "rmse=45" or "gap<0.1"."""
        found = _GOAL.fullmatch(text.strip())
        try:
            value = float(found["value"]) if found else math.nan
        except ValueError:
            value = math.nan
        if not (found and math.isfinite(value)):
            raise InputError(
                f"--target {text!r} is no target; give an accuracy such as 0.9, or a metric and "
                "its value, such as rmse=45"
            )
        metric, relation = found["metric"] or "accuracy", found["relation"] or "="
        if found["percent"] and metric != "accuracy":
            raise InputError(f"--target {text!r}: leave out the %, and give the value as recorded")
        value /= 100 if found["percent"] or (metric == "accuracy" and value > 1) else 1
        if metric == "accuracy" and not 0 <= value <= 1:
            raise InputError(f"--target {text!r} is no accuracy; use 0 to 1, or name the metric")
        if relation != "=":
            return cls(metric, value, 1 if ">" in relation else -1)
        if not (ranking := ranking_metric([("", metric.rpartition("/")[2])])):
            raise InputError(
                f"--target {text!r} does not say whether more is better; write "
                f"'{metric}>{value:g}' or '{metric}<{value:g}', in quotes"
            )
        return cls(metric, value, ranking[1])

    def __str__(self) -> str:
        return f"{self.metric} {'>=' if self.sign > 0 else '<='} {self.value:g}"

    def reached_by(self, run: History) -> Reached | None:
        """Return when `run` first met the target, or None if it never has."""
        curve = curves_by_name(run).get(self.metric, {})
        met = (number for number, value in curve.items() if self.sign * (value - self.value) >= 0)
        if (first := min(met, default=None)) is None:
            return None
        rounds = [line for line in run.rounds if line["round"] <= first]
        return Reached(first, sum(line["seconds"] for line in rounds), total_bytes(rounds))

    def require_in(self, *runs: History) -> None:
        """Raise `InputError` if none of `runs` has recorded the metric."""
        known = {name: None for run in runs for name in curves_by_name(run)}
        if self.metric not in known:
            advice = f"name one of {', '.join(known)}" if known else "no metric was recorded"
            raise InputError(f"--target: no run has the metric {self.metric!r}; {advice}")


def fleet_curves(run: History) -> dict[Key, Curve]:
    """Return each of a run's metrics that is a single number."""
    curves: dict[Key, Curve] = defaultdict(dict)
    for line in each_line(run.path / METRICS):
        for key, value in entries_of(line):
            if isinstance(value, int | float):
                curves[key][line["round"]] = value
    return dict(curves)


def curves_by_name(run: History) -> dict[str, Curve]:
    """Return a run's metrics by their names in the summary, and also as "SOURCE/NAME".

    "accuracy" and "loss" are those of `rounds.jsonl`.
    """
    curves = fleet_curves(run)
    named = {name: curves[key] for key, name in names_for(curves).items()}
    reported = named.get("accuracy", {})
    for name in ("accuracy", "loss"):
        if own := {line["round"]: line[name] for line in run.rounds if line[name] is not None}:
            named[name] = own
    if 1 < max(reported.values(), default=0) <= 100:  # Its first values were taken for fractions.
        named["accuracy"] = {number: value / 100 for number, value in reported.items()}
    return named | {"/".join(key): curve for key, curve in curves.items()}
