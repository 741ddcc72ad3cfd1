"""What `simulate --train` adds to the comparison of schemes: a simulated run of each."""

from itertools import accumulate
from pathlib import Path
from statistics import fmean

import numpy as np

from hgc_fl.cli.options import say
from hgc_fl.cli.predictions import Document, round_figures
from hgc_fl.errors import InputError, RunError
from hgc_fl.fleet import Fleet
from hgc_fl.fleet.reading import override
from hgc_fl.records.history import History
from hgc_fl.records.lines import printable, scheme_label
from hgc_fl.records.record import RunRecord
from hgc_fl.simulation.runs import needs_agents, problem_to_simulate, simulate_fleet, why_not
from hgc_fl.training.model_size import ModelSize


def with_training(
    comparison: Document,
    fleet: Fleet,
    only: str | None,
    size: ModelSize | None,
    out: Path | None,
    overwrite: bool,
) -> Document:
    """Return `comparison` with the learning curve of the scheme `only`, or of all if that is None.

    The run folder is `out`, or for all schemes one inside it for each. Under events, traces or a
    quorum every figure is that of a run, so a scheme without one is left out.
    """
    schemes, skipped = dict(comparison["schemes"]), dict(comparison["skipped"])
    if only in skipped:
        raise InputError(f"{fleet.source}: {skipped[only]}")
    problem, trained = problem_to_simulate(fleet), {}
    for note in problem.notes:
        say(f"note: {printable(note)}")
    for warning in problem.warnings:
        say(f"warning: {warning}")
    for scheme in [only] if only else schemes:
        own = override(fleet, {"scheme": scheme})
        if not only and (reason := why_not(own)):
            skipped[scheme] = reason
            continue
        say(f"training with {scheme_label(scheme, own.coding.bits, own.training.quorum)}")
        try:
            run = simulate_fleet(
                own, problem, out and (out if only else out / scheme), overwrite, size
            )
        except RunError as error:
            if only or not needs_agents(fleet):
                raise
            skipped[scheme] = f"{scheme} has failed: {error}"
            continue
        trained[scheme] = schemes[scheme] | _curve_of(run, fleet)
        if needs_agents(fleet):
            trained[scheme] |= _figures_of(run)
    if not trained:
        raise RunError(f"no scheme has finished; {list(skipped.values())[-1]}")
    return comparison | {
        "limit_ms": None if fleet.changes else comparison["limit_ms"],
        "schemes": trained if needs_agents(fleet) else schemes | trained,
        "skipped": skipped,
        "quorum": fleet.training.quorum,
    }


def _curve_of(run: RunRecord, fleet: Fleet) -> Document:
    """Return a run's evaluated rounds under "curve", and the keys of the last beside it."""
    clock = accumulate(line["seconds"] for line in run.rounds)
    curve = [
        {"round": r["round"], "seconds": seconds, "loss": r["loss"], "accuracy": r["accuracy"]}
        for r, seconds in zip(run.rounds, clock, strict=True)
        if fleet.training.evaluates(r["round"])
    ]
    return {**curve[-1], "curve": curve}


def _figures_of(run: RunRecord) -> Document:
    """Return a scheme's figures as its run has had them, in place of the predicted ones."""
    plans = [event["plan"] for event in History.read(run.path).of_kind("PlanAdopted")]
    workers = (w for plan in plans for gateway in plan["gateways"] for w in gateway["workers"])
    return {
        **round_figures(np.array([1e3 * line["seconds"] for line in run.rounds])),
        "max_worker_load": max(len(worker["shards"]) for worker in workers),
        "server_messages": round(fmean(len(line["gateways"]) for line in run.rounds)),
        "exact": run.summary["exact"],
        "handed_on": round(run.summary["handed_on"] / len(run.rounds), 2),
        "copies": round(run.summary["computed_per_used"], 2),
    }
