"""The report's charts of each metric over the rounds, for the fleet and for each device."""

from collections import defaultdict
from collections.abc import Mapping
from itertools import islice
from typing import Any

from hgc_fl.records.goal import Curve, fleet_curves
from hgc_fl.records.history import SCORES, History, each_line
from hgc_fl.records.lines import printable
from hgc_fl.records.scores import BASELINE, Key, names_for
from hgc_fl.report.charts import line_styles, new_chart

_MOST_CHARTS = 24
_MOST_DEVICES = 40
_MOST_NAMED_DEVICES = 6
_MOST_MARKED_POINTS = 30


def metric_charts(runs: Mapping[str, History]) -> dict[str, str]:
    """Draw each metric of some runs, and return the images by their titles.

    A single run's chart also has the devices, of which the worst are named.
    """
    fleets = {name: fleet_curves(run) for name, run in runs.items()}
    devices = _device_curves(*runs.values()) if len(runs) == 1 else {}
    styles = line_styles(runs)
    keys = names_for([*(key for curves in fleets.values() for key in curves), *devices])
    shown = (key for key in keys if key[1] != "examples" and not key[1].startswith(BASELINE))
    return {
        (title := printable(f"{key[1]} ({key[0]})")): _draw(
            title, key, fleets, devices.get(key, {}), styles
        )
        for key in islice(shown, _MOST_CHARTS)
    }


def _device_curves(run: History) -> dict[Key, dict[str, Curve]]:
    """Return each metric of the worst devices, with the worst first."""
    worst = list(run.summary()["by_device"])[:_MOST_DEVICES]
    curves: dict[Key, dict[str, Curve]] = defaultdict(lambda: {device: {} for device in worst})
    for line in each_line(run.path / SCORES):
        for device in line["by_device"].keys() & worst:
            for name, value in line["by_device"][device].items():
                curves[line["source"], name][device][line["round"]] = value
    return dict(curves)


def _draw(
    title: str,
    key: Key,
    fleets: Mapping[str, Mapping[Key, Curve]],
    devices: Mapping[str, Curve],
    styles: Mapping[str, Mapping[str, Any]],
) -> str:
    with new_chart(5, 2.8) as chart:

        def plot(curve: Curve | None, label: str, **style: Any) -> None:
            if curve:
                marker = "." if len(curve) < _MOST_MARKED_POINTS else ""
                rounds, values = zip(*sorted(curve.items()), strict=True)
                chart.axes.plot(rounds, values, marker=marker, label=label, **style)

        for place, (device, curve) in enumerate(devices.items()):
            if place < _MOST_NAMED_DEVICES:
                plot(curve, printable(device)[:30], linewidth=0.9)
            else:
                plot(curve, "", linewidth=0.5, color="#d1d5db", zorder=1)
        for name, curves in fleets.items():
            if len(fleets) > 1:
                plot(curves.get(key), **styles[name])
                continue
            plot(curves.get(key), "fleet" if devices else key[0], color="black", linewidth=1.8)
            plot(
                curves.get((key[0], BASELINE + key[1])), "last value", color="black", linestyle=":"
            )
        chart.axes.set(xlabel="round", ylabel=title[:50])
        chart.axes.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
        if chart.axes.get_legend_handles_labels()[0]:
            chart.axes.legend(fontsize=7, ncols=2)
    return chart.image
