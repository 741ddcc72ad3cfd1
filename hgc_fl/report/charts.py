"""The report's charts, each as the data URL of an SVG image.

An image runs no script, whatever a device is named.
"""

import base64
import io
import math
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from statistics import median_low
from typing import Any

import numpy as np
from matplotlib import colormaps, rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from device_agents.protocol.names import device_name, gateway_of, worker_of
from hgc_fl.records.goal import Goal, curves_by_name
from hgc_fl.records.history import History, Line
from hgc_fl.records.lines import printable
from hgc_fl.report.comparing import seed_groups

STYLE = {
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "hgc-fl",
    "text.parse_math": False,
}
_BLUE, _PALE, _GREY, _GREEN, _RED = "#2563eb", "#93c5fd", "#d1d5db", "#059669", "#dc2626"
_PURPLE, _AMBER = "#9333ea", "#d97706"
_MOST_LABELLED_ROWS = 60
_CLIPPED_ONE_IN = 30
"""A chart that zooms to a target leaves out one value in this many: the worst ones."""


@dataclass
class Chart:
    """The axes to draw on, and once drawing is over the data URL of the image."""

    axes: Axes
    image: str = ""


@contextmanager
def new_chart(width: float, height: float) -> Iterator[Chart]:
    """Yield an empty chart of this size in inches, and fill in its `image` after the block."""
    with rc_context(STYLE), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph")  # The browser draws text with its own fonts.
        figure = Figure(figsize=(width, height), layout="constrained")
        chart = Chart(figure.subplots())
        yield chart
        svg = io.BytesIO()
        figure.savefig(svg, format="svg", dpi=150, metadata={"Date": None})
    chart.image = "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()


def svg_of(image: str) -> bytes:
    """Return the file in a chart's data URL."""
    return base64.b64decode(image.partition(",")[2])


def line_styles(runs: Mapping[str, History]) -> dict[str, dict[str, Any]]:
    """Return each run's label and colour. Runs that differ only in their seed share them."""
    groups = [(group.label, group.runs) for group in seed_groups(runs)]
    grouped = {name for _, names in groups for name in names}
    groups += [(printable(name), [name]) for name in runs if name not in grouped]
    return {
        name: {"label": label[:50] if name == names[0] else "", "color": f"C{number}"}
        for number, (label, names) in enumerate(groups)
        for name in names
    }


def progress(runs: Mapping[str, History], metric: str, goal: Goal | None = None) -> str:
    """Draw `metric` against time, with a line at any `goal` for it. Return "" if no run has it."""
    curves = {name: curves_by_name(run).get(metric, {}) for name, run in runs.items()}
    if not any(curves.values()):
        return ""
    with new_chart(5, 2.8) as chart:
        for name, style in line_styles(runs).items():
            rounds, curve = runs[name].rounds, curves[name]
            times = zip(np.cumsum([line["seconds"] for line in rounds]), rounds, strict=True)
            points = [(t, curve[line["round"]]) for t, line in times if line["round"] in curve]
            marker = "." if len(points) * len(runs) < 120 else ""
            chart.axes.plot(*np.reshape(points, (-1, 2)).T, marker=marker, linewidth=1, **style)
        if goal and goal.metric == metric:
            chart.axes.axhline(goal.value, color="black", linestyle=":", label="target")
            _zoom_to(
                goal, [value for curve in curves.values() for value in curve.values()], chart.axes
            )
        chart.axes.set(xlabel="seconds", ylabel=printable(metric)[:50], xlim=(0, None))
        if len(runs) > 1:
            chart.axes.legend(fontsize=7)
    return chart.image


def _zoom_to(goal: Goal, values: list[float], axes: Axes) -> None:
    """Leave out the worst values if there are many. The first rounds' would flatten the rest."""
    ranked = sorted((v for v in values if math.isfinite(v)), key=lambda v: goal.sign * v)
    shown = [goal.value, *ranked[len(ranked) // _CLIPPED_ONE_IN :]]
    if margin := 0.05 * (max(shown) - min(shown)):
        axes.set_ylim(min(shown) - margin, max(shown) + margin)


def round_times(runs: Mapping[str, History]) -> str:
    """Draw each round's time. One run also gets marks: plans, faults, backups, inexact rounds."""
    with new_chart(10, 2.8) as chart:
        axes = chart.axes
        for name, style in line_styles(runs).items():
            run = runs[name]
            points = [(line["round"], 1e3 * line["seconds"]) for line in run.rounds]
            style |= {} if len(runs) > 1 else {"label": "round time"}
            axes.plot(*np.reshape(points, (-1, 2)).T, linewidth=0.9, **style)
        if len(runs) == 1:
            plans = [event["round"] for event in run.of_kind("PlanAdopted")[1:]]
            faults = sorted({n["round"] for n in run.of_kind("Notice") if _is_fault(n)})
            edge = axes.get_xaxis_transform()
            if plans:
                axes.vlines(
                    plans, 0, 1, transform=edge, colors=_GREEN, linestyles="--", label="new plan"
                )
            if faults:
                axes.plot(
                    faults, [0.97] * len(faults), "v", transform=edge, color=_RED, label="fault"
                )
            for key, marker, colour, label in (
                ("stale", "x", _PURPLE, "stale round"),
                ("batches", "+", _AMBER, "smaller batches"),
                ("handed_on", ".", _BLUE, "used backup workers"),
                ("partial", ".", _RED, "partial round"),
            ):
                if marked := [(r["round"], 1e3 * r["seconds"]) for r in run.rounds if r.get(key)]:
                    axes.plot(*np.transpose(marked), marker, color=colour, label=label)
        axes.set(xlabel="round", ylabel="ms", ylim=(0, None))
        longest = max(map(len, axes.get_legend_handles_labels()[1]))
        axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=min(7, 150 // longest))
    return chart.image


def _is_fault(notice: Line) -> bool:
    """Return whether a notice is of a fault, a lost device, or an injected kill or freeze."""
    return notice["kind"] in ("fault", "left") or notice["text"] in ("kill", "freeze")


def typical_round(run: History) -> Line | None:
    """Return the recorded `Timeline` of median length, or None if there is none."""
    timelines: list[Line] = run.latest.get("timelines", [])
    if not timelines:
        return None
    middle = median_low(timeline["seconds"] for timeline in timelines)
    return next(timeline for timeline in timelines if timeline["seconds"] == middle)


def timeline(traced: Line) -> str:
    """Draw a bar for each device in one round, from the recorded `Timeline` event `traced`.

    Only durations are measured, so a link's time is drawn as two equal halves.
    """
    spans = traced["spans"]
    starts: dict[str, float] = {}
    with new_chart(10, 0.9 + 0.17 * min(len(spans), _MOST_LABELLED_ROWS)) as chart:
        bars: list[tuple[int, float, float, str]] = []
        for row, span in enumerate(spans):
            gateway, worker = gateway_of(span["device"]), worker_of(span["device"])
            start = starts.get(gateway, 0.0) if worker else 0.0
            half = (span["elapsed_ms"] - span["held_ms"]) / 2
            bars.append((row, start, span["elapsed_ms"], _PALE if span["finished"] else _GREY))
            if span["finished"]:
                bars.append((row, start + half, span["held_ms"], _BLUE if worker else _GREEN))
            if not worker:
                starts[gateway] = half
        rows, lefts, widths, colours = zip(*bars, strict=True)
        chart.axes.barh(rows, widths, left=lefts, color=colours)
        _label_rows(chart.axes, [span["device"] for span in spans])
        chart.axes.set_xlabel("ms")
        keys = {"on a link": _PALE, "computing": _BLUE, "collecting": _GREEN, "cancelled": _GREY}
        handles = [Patch(color=colour, label=label) for label, colour in keys.items()]
        chart.axes.legend(handles=handles, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4)
    return chart.image


def shard_map(plan: Line) -> str:
    """Draw which worker computes which shard, with standby replicas in a paler colour."""
    holders = [
        (device_name(gateway["name"], worker["name"]), number, worker)
        for number, gateway in enumerate(plan["gateways"])
        for worker in gateway["workers"]
    ]
    pixels = np.full((len(holders), plan["shards"], 3), 255, np.uint8)
    for row, (_, site, worker) in enumerate(holders):
        colour = 255 * np.array(colormaps["tab10"](site % 10)[:3])
        pixels[row, worker.get("standby", [])] = 0.25 * colour + 0.75 * 255
        pixels[row, worker["shards"]] = colour
    with new_chart(10, 0.7 + 0.15 * min(len(holders), _MOST_LABELLED_ROWS)) as chart:
        chart.axes.imshow(pixels, aspect="auto", interpolation="nearest")
        _label_rows(chart.axes, [name for name, _, _ in holders])
        chart.axes.set_xlabel("shard")
    return chart.image


def _label_rows(axes: Axes, names: list[str]) -> None:
    """Name the rows from the top down, skipping some if there are too many to read."""
    step = -(-len(names) // _MOST_LABELLED_ROWS)
    labels = [printable(name)[:40] for name in names[::step]]
    axes.set_yticks(range(0, len(names), step), labels, fontsize=7)
    axes.set_ylim(len(names) - 0.5, -0.5)
