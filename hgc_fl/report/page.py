"""`report.html`: one page that needs no network, for one run or for several side by side."""

import re
from collections.abc import Sequence
from pathlib import Path

from jinja2 import Environment, PackageLoader, StrictUndefined

from device_agents.protocol.messages import USUAL_BITS
from device_agents.protocol.names import device_name
from device_agents.stored import write_text
from device_agents.wording import for_count, plural
from hgc_fl.records.goal import Goal
from hgc_fl.records.history import History, Line
from hgc_fl.records.lines import scheme_label
from hgc_fl.records.readings import power_draw
from hgc_fl.records.scores import columns_of, figure, heading_of
from hgc_fl.report import charts
from hgc_fl.report.comparing import differences, seed_groups
from hgc_fl.report.curves import metric_charts
from hgc_fl.report.health import health
from hgc_fl.report.traffic import traffic


def by_name(histories: Sequence[History]) -> dict[str, History]:
    """Label runs by their folders' names, or by number and path if two names are the same."""
    names = [history.path.resolve().name for history in histories]
    if len(set(names)) < len(names):
        names = [f"{number}: {history.path}" for number, history in enumerate(histories, 1)]
    return dict(zip(names, histories, strict=True))


def write_report(
    histories: Sequence[History], path: Path, goal: Goal | None = None
) -> dict[str, str]:
    """Write the page to `path`: one run in detail, or several side by side.

    Return its charts' images, by their names.
    """
    runs = by_name(histories)
    metrics = dict.fromkeys(["accuracy", "loss", *([goal.metric] if goal else [])])
    drawn = {metric: charts.progress(runs, metric, goal) for metric in metrics}
    progress = {metric: image for metric, image in drawn.items() if image}
    round_times = charts.round_times(runs) if any(run.rounds for run in histories) else ""
    by_round, detail = metric_charts(runs), _detail(histories[0]) if len(runs) == 1 else None
    environment = Environment(
        loader=PackageLoader("hgc_fl.report", "."), autoescape=True, undefined=StrictUndefined
    )
    environment.filters.update(scheme=scheme_label, plural=plural, singulars=_with_singulars)
    environment.filters.update(figure=figure, heading=heading_of, columns=columns_of)
    environment.globals["for_count"] = for_count
    page = environment.get_template("report.html.jinja").render(
        summaries={name: history.summary() for name, history in runs.items()},
        progress=progress,
        round_times=round_times,
        metric_charts=by_round,
        detail=detail,
        goal=goal,
        reached={name: goal.reached_by(run) for name, run in runs.items()} if goal else {},
        simulated=[name for name, run in runs.items() if is_simulated(run)],
        differences=differences(runs),
        seed_groups=seed_groups(runs, goal),
    )
    write_text(path, page)
    images = {**progress, "round-times": round_times, **by_round}
    images |= {name: detail[name] for name in ("timeline", "shard_map")} if detail else {}
    return {name: image for name, image in images.items() if image}


def is_simulated(run: History) -> bool:
    """Return whether a run's seconds are those of a virtual clock."""
    return "clock" in run.started.get("conditions", {})


def _with_singulars(setting: str) -> str:
    """Mend "1 gateways" and "1 workers" in a fleet's label, whose stored form cannot change."""
    return re.sub(r"\b(1 (?:gateway|worker))s\b", r"\1", setting)


def _detail(run: History) -> Line:
    """Return the template's values for the sections that only a single run's report has."""
    plans, traced = run.of_kind("PlanAdopted"), charts.typical_round(run)
    plan = plans[-1]["plan"] if plans else {"gateways": []}
    loads = {}
    for gateway in plan["gateways"]:
        for worker in gateway["workers"]:
            loads[device_name(gateway["name"], worker["name"])] = len(worker["shards"])
    usage, round_ms = run.latest.get("usage", {}), run.summary()["mean_round_ms"] or 0.0
    as_planned = bool(run.latest.get("uncoded_round_ms"))
    bits = run.rounds[-1].get("bits", USUAL_BITS) if run.rounds else USUAL_BITS
    missing, failed, unevaluated = (
        {x for r in run.rounds for x in r.get(key, ())}
        for key in ("missing", "failed", "unevaluated")
    )
    return {
        "left_out": sorted({*missing, *(f"partition {number}" for number in failed)}),
        "unevaluated": sorted(unevaluated),
        "typical": traced,
        "timeline": charts.timeline(traced) if traced else "",
        "shard_map": charts.shard_map(plan) if plans else "",
        "profile": run.latest.get("profile", []),
        "usage": usage,
        "health": health(run.readings),
        "power": power_draw(run.readings),
        "loads": loads,
        "as_planned": as_planned,
        "traffic": traffic(
            run.latest.get("profile", []), plan, None if as_planned else usage, round_ms, bits
        ),
        "log": [event for event in run.events if event["event"] in ("PlanAdopted", "Notice")],
    }
