"""Writes a report's tables as CSV and its charts as SVG, for `report --export`."""

import csv
import io
import json
import re
from collections.abc import Iterable, Mapping
from pathlib import Path

from device_agents.stored import write_bytes, write_text
from device_agents.wording import as_spreadsheet_text
from hgc_fl.records.goal import Goal
from hgc_fl.records.history import History, Line
from hgc_fl.report.charts import svg_of
from hgc_fl.report.comparing import SeedGroup, differences, figures_of, seed_groups

_ABOUT_A_RUN = ("scheme", "exact", "status", "rounds", "partial_rounds", "stale_rounds")


def export(
    runs: Mapping[str, History], goal: Goal | None, images: Mapping[str, str], folder: Path
) -> None:
    """Write the tables of `runs` and these `images` into `folder`. An empty table has no file."""
    folder.mkdir(parents=True, exist_ok=True)
    differing = differences(runs)
    tables = {
        "runs": [_run_row(name, run, goal, differing) for name, run in runs.items()],
        "over_seeds": [_group_row(group) for group in seed_groups(runs, goal)],
        "by_device": [
            {"run": name, "device": device, **metrics}
            for name, run in runs.items()
            for device, metrics in run.summary()["by_device"].items()
        ],
    }
    for name, rows in tables.items():
        if rows:
            write_text(folder / f"{name}.csv", _as_csv(rows))
        else:  # It would be taken for one of these runs'.
            (folder / f"{name}.csv").unlink(missing_ok=True)
    stems: set[str] = set()
    for name, image in images.items():
        stem = re.sub(r"[\W_]+", "-", name.lower()).strip("-")[:60] or "metric"
        stems.add(stem := f"{stem}-{len(stems)}" if stem in stems else stem)
        write_bytes(folder / f"{stem}.svg", svg_of(image))


def _run_row(name: str, run: History, goal: Goal | None, differing: Mapping[str, Line]) -> Line:
    """Return what a run was, its figures, and its values of the settings that differ."""
    summary = run.summary()
    row = {"run": name, **{key: summary[key] for key in _ABOUT_A_RUN}}
    row |= {"seed": summary["settings"].get("seed")}
    settings = {key: values.get(name) for key, values in differing.items()}
    for more in (figures_of(run, goal), settings):
        row |= {key: value for key, value in more.items() if key not in row}
    return row


def _group_row(group: SeedGroup) -> Line:
    row: Line = {"method": group.label, "runs": len(group.runs)}
    if group.reached is not None:
        row["reached"] = group.reached
    for name, spread in group.figures.items():
        row |= {name: spread.mean, f"{name}_deviation": spread.deviation}
    return row | {key: value for key, value in group.settings.items() if key not in row}


def _as_csv(rows: list[Line]) -> str:
    """Return a table with a column for every key of any row."""

    def cells(values: Iterable[object]) -> list[str]:
        return [
            "" if v is None else as_spreadsheet_text(v) if isinstance(v, str) else json.dumps(v)
            for v in values
        ]

    columns = list(dict.fromkeys(key for row in rows for key in row))
    writer = csv.writer(text := io.StringIO(), lineterminator="\n")
    writer.writerows([cells(columns), *(cells(map(row.get, columns)) for row in rows)])
    return text.getvalue()
