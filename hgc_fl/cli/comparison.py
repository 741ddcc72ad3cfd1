"""The tables that `report` prints: one of the runs, and one of their means over seeds."""

from collections.abc import Mapping

from hgc_fl.cli.layout import Column, table_lines, terminal_width, wrap
from hgc_fl.records.goal import Goal
from hgc_fl.records.history import History, Line
from hgc_fl.records.lines import printable
from hgc_fl.records.scores import figure, ranking_metric
from hgc_fl.report.comparing import SeedGroup, Spread, figures_of, scheme_of, seed_groups

_Shown = dict[str, tuple[str, float, str]]
"""For each figure's key: its heading, its factor, and its format."""

_TIMES: _Shown = {"seconds": ("Seconds", 1, ".1f"), "mean_round_ms": ("Round ms", 1, ".0f")}
_TO_TARGET: _Shown = {
    "rounds_to_target": ("Rounds", 1, ".0f"),
    "seconds_to_target": ("Seconds", 1, ".1f"),
    "bytes_to_target": ("MB", 1e-6, ".2f"),
}


def comparison_lines(runs: Mapping[str, History], goal: Goal | None) -> list[str]:
    """Return the tables. With a `goal`, their times and bytes are those up to it."""
    figures = {name: figures_of(run, goal) for name, run in runs.items()}
    shown = _score_column(list(figures.values()), goal) | (_TO_TARGET if goal else _TIMES)
    columns, width = [Column(heading, True) for heading, _, _ in shown.values()], terminal_width()
    rows = []
    for name, run in runs.items():
        summary, own = run.summary(), figures[name]
        status = "" if summary["status"] == "finished" else f", {summary['status']}"
        spreads = {key: Spread(own[key], None) for key in shown if own.get(key) is not None}
        rows.append(
            [printable(name), scheme_of(summary) + status, *_cells(spreads, shown, "never")]
        )
    lines = table_lines([Column("Run"), Column("Scheme"), *columns], rows, width)
    if groups := seed_groups(runs, goal):
        rows = [[g.label, str(len(g.runs)), *_cells(g.figures, shown, _reached(g))] for g in groups]
        lines += [
            "",
            *table_lines([Column("Over seeds"), Column("Runs", True), *columns], rows, width),
        ]
    if goal:
        text = f"Rounds, seconds and MB on the server's links are those up to {goal}."
        lines += ["", *wrap(printable(text), width)]
    return lines


def _score_column(figures: list[Line], goal: Goal | None) -> _Shown:
    """Return the column of the runs' last score: the goal's metric, or the most telling one."""
    names = {name for own in figures for name, value in own.items() if value is not None}
    ranking = ranking_metric(("", name) for name in names)
    name = goal.metric if goal and goal.metric in names else ranking[0][1] if ranking else "loss"
    return {name: (f"Last {printable(name)}", 1, ".2%" if name == "accuracy" else "")}


def _reached(group: SeedGroup) -> str:
    """Say how many of a group have reached the target. A mean of only those would flatter it."""
    return f"{group.reached} of {len(group.runs)}" if group.reached else "never"


def _cells(spreads: Mapping[str, Spread], shown: _Shown, unreached: str) -> list[str]:
    """Return the `shown` figures, each with its deviation. `unreached` stands for absent rounds."""
    cells = []
    for key, (_, factor, form) in shown.items():
        if spread := spreads.get(key):
            numbers = (factor * x for x in (spread.mean, spread.deviation) if x is not None)
            cells.append(" \u00b1 ".join(format(x, form) if form else figure(x) for x in numbers))
        else:
            cells.append(unreached if key == "rounds_to_target" else figure(None))
    return cells
