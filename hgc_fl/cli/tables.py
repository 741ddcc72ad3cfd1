"""The documents of `plan` and `simulate`, and the same as tables."""

from contextlib import suppress
from dataclasses import asdict, replace
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from rich import box
from rich.console import Console
from rich.table import Column, Table

from device_agents.protocol.messages import USUAL_BITS
from device_agents.protocol.names import list_devices
from hgc_fl.cli.options import Overrides, say
from hgc_fl.errors import InputError
from hgc_fl.fleet import Fleet, load_fleet
from hgc_fl.fleet.sources import facts_of, sources_of
from hgc_fl.fleet.tables import BITS
from hgc_fl.planning.model.delays import limit_ms, sample_delays
from hgc_fl.planning.model.profile import Profile
from hgc_fl.planning.model.rounds import losses
from hgc_fl.planning.planners.comparison import compare
from hgc_fl.planning.planners.jncss import gap_bound_ms
from hgc_fl.planning.planners.schemes import NoPlan, make_plan
from hgc_fl.records.lines import scheme_label

if TYPE_CHECKING:
    from hgc_fl.training.model_size import ModelSize

Document = dict[str, Any]

_MOST_MB = 10_000

_WHY = {
    "auto": "It has the fastest healthy round that was found, and standby copies for losses.",
    "jncss": "Its tolerance has the lowest estimate under Algorithm 2.",
}


def load_timed(path: Path, overrides: Overrides) -> Fleet:
    fleet = load_fleet(path, overrides)
    if not fleet.timed:
        say(f"{path} has no timings, so all devices are taken to be alike; a run measures them.")
    return fleet


def _model_size(fleet: Fleet, megabytes: float | None) -> "ModelSize | None":
    """Return None if no link has a rate, so that the size does not matter, or if it is unknown."""
    if megabytes is not None and not 0 < megabytes <= _MOST_MB:
        raise InputError(f"--model-mb = {megabytes:g} is no size; use above 0, up to {_MOST_MB}")
    if not any(gateway.mbit or gateway.site_mbit for gateway in fleet.gateways):
        if megabytes or fleet.coding.bits != USUAL_BITS:
            say("No gateway has mbit or site-mbit, so the bytes on a link change no time here.")
        return None
    from hgc_fl.training.model_size import ModelSize

    if megabytes:
        return ModelSize.of_megabytes(megabytes)
    try:
        if sources_of(fleet):
            raise InputError("the model's size depends on the devices' data")
        size = ModelSize.of_task(fleet)
    except InputError as error:
        say(f"note: {error}. The links' rates are left out, unless you give --model-mb.")
        return None
    task, size_mb = fleet.training.task, size.model / 1e6
    say(f"The model of {task} has {size_mb:.3g} MB; for an app's, give --model-mb.")
    return size


def _profile(fleet: Fleet, size: "ModelSize | None", bits: int) -> Profile:
    return size.on_links(fleet.profile(), bits) if size else fleet.profile()


def explain(fleet: Fleet, model_mb: float | None = None) -> Document:
    """Return the plan's document, with the figures of its alternatives."""
    size, policy, seed = _model_size(fleet, model_mb), fleet.policy(), fleet.training.seed
    profile = _profile(fleet, size, policy.bits)
    try:
        plan = make_plan(profile, fleet.shards, policy, seed=seed, facts=facts_of(fleet))
    except NoPlan as error:
        raise InputError(f"{fleet.source}: {error}") from None
    others = {}
    for scheme in sorted({"uncoded", "jncss"} - {policy.scheme}):
        with suppress(NoPlan):
            other = make_plan(
                profile,
                fleet.shards,
                replace(policy, scheme=scheme),
                seed=seed,
                facts=facts_of(fleet),
            )
            others[scheme] = round(other.mean_round_ms, 1)
    document = plan.to_json(policy.bits)
    document["other_bits_ms"] = {}
    for bits in (choice for choice in BITS if size and choice != policy.bits):
        with suppress(NoPlan):
            coding = fleet.coding.model_copy(update={"bits": bits})
            asked, links = replace(fleet, coding=coding).policy(), _profile(fleet, size, bits)
            other = make_plan(links, fleet.shards, asked, seed=seed, facts=facts_of(fleet))
            document["other_bits_ms"][str(bits)] = round(other.mean_round_ms, 1)
    document |= {
        "others_ms": others,
        "limit_ms": round(limit_ms(sample_delays(profile), fleet.shards), 1),
    }
    document["data"] = [
        {"device": s.device, "share": s.share, "shards": list(s.shards)} for s in sources_of(fleet)
    ]
    document["losses"] = {kind: asdict(loss) for kind, loss in losses(plan).items()}
    if choice := plan.selection:
        used = tuple(g for g, site in zip(profile, plan.sites, strict=True) if site.shards)
        document |= {"gap_bound_ms": round(gap_bound_ms(used, choice), 1), "expected": choice.nodes}
    return document


def show_plan(plan: Document) -> None:
    console = Console(markup=False, highlight=False, emoji=False)
    table = _table("Device", ">Load", "Shards", "Standby", "Code tolerates")
    for gateway in plan["gateways"]:
        spare = f"{gateway['worker_stragglers']} worker(s)" if gateway["worker_stragglers"] else ""
        table.add_row(gateway["name"], *_holding(gateway), spare, style="bold")
        for worker in gateway["workers"]:
            table.add_row(f"  {worker['name']}", *_holding(worker), "")
    console.print(table)
    for source in plan["data"]:
        place = {"device": "stay on it", "site": "stay in its site", "fleet": "may go anywhere"}
        console.print(
            f"{source['device']}: shard(s) {_ranges(source['shards'])} {place[source['share']]}."
        )
    mean_ms, survives = plan["mean_round_ms"], plan["survives"]
    console.print(
        f"{scheme_label(plan['scheme'], plan['bits'])}: {mean_ms:.0f} ms a round on average. "
        f"It survives {survives['gateways']} gateway(s) and {survives['workers']} worker(s) a site "
        "at once."
    )
    for warning in plan["warnings"]:
        console.print(f"Note: {warning}.")
    for kind, loss in plan["losses"].items():
        if loss["device"]:
            console.print(
                f"The round in which a {kind} is lost takes up to {loss['round_ms']:.0f} ms "
                f"({loss['round_ms'] / max(mean_ms, 0.1):.2f} x, for {loss['device']})."
            )
        if loss["not_survived"]:
            console.print(f"It does not survive the loss of {list_devices(loss['not_survived'])}.")
    console.print(_WHY.get(plan["scheme"], "Its tolerance is fixed by the scheme and by [coding]."))
    if "gap_bound_ms" in plan:
        console.print(
            f"That estimate is {plan['estimate_ms']:.1f} ms, and by Theorem 3 the mean is within "
            f"{plan['gap_bound_ms']:.0f} ms of it. It waits for {', '.join(plan['expected'])}."
        )
    other_bits = {f"bits = {bits}": ms for bits, ms in plan["other_bits_ms"].items()}
    for other, other_ms in (plan["others_ms"] | other_bits).items():
        console.print(
            f"{other} would take {other_ms:.0f} ms ({other_ms / max(mean_ms, 0.1):.2f} x)."
        )
    console.print(
        f"With all delays known beforehand, {plan['limit_ms']:.0f} ms would be the limit."
    )


def simulated(
    fleet: Fleet, train: bool, only: str | None, model_mb: float | None = None
) -> Document:
    bits = fleet.coding.bits
    profile = _profile(fleet, _model_size(fleet, model_mb), bits)
    comparison = compare(
        profile, fleet.shards, fleet.policy(), fleet.training.seed, facts_of(fleet)
    )
    schemes: dict[str, Document] = {
        scheme: {
            "mean_round_ms": round(float(outcome.round_ms.mean()), 1),
            "p95_round_ms": round(float(np.quantile(outcome.round_ms, 0.95)), 1),
            "max_worker_load": outcome.max_worker_load,
            "server_messages": outcome.server_messages,
            "exact": outcome.plan.exact and bits >= USUAL_BITS,
            "rounded": bits < USUAL_BITS,
            "handed_on": round(outcome.backup_shards, 2),
            "copies": round(outcome.plan.replicas + outcome.backup_shards / fleet.shards, 2),
        }
        for scheme, outcome in comparison.outcomes.items()
    }
    if train:
        from hgc_fl.records.lines import printable
        from hgc_fl.training.problem import Problem
        from hgc_fl.training.virtual_clock import train_virtually

        if only in comparison.skipped:
            raise InputError(f"{fleet.source}: {comparison.skipped[only]}")
        if sources_of(fleet):
            raise InputError(
                f"{fleet.source}: --train cannot read the devices' data; use `emulate`"
            )
        problem = Problem.of(fleet)
        if problem.job.shards < fleet.shards:
            raise InputError(
                f"{fleet.source}: there are too few samples; set shards = {problem.job.shards}"
            )
        for note in problem.notes:
            say(f"note: {printable(note)}")
        for warning in problem.warnings:
            say(f"warning: {warning}")
        for scheme in [only] if only else schemes:
            say(f"training with {scheme_label(scheme, bits)}")
            points = list(
                train_virtually(fleet, problem, comparison.outcomes[scheme].plan, profile)
            )
            curve = [asdict(point) for point in points if fleet.training.evaluates(point.round)]
            schemes[scheme] |= {**curve[-1], "curve": curve}
    limit = round(comparison.limit_ms, 1)
    return {"limit_ms": limit, "bits": bits, "schemes": schemes, "skipped": comparison.skipped}


def show_comparison(document: Document) -> None:
    console = Console(markup=False, highlight=False, emoji=False)
    trained = any("curve" in figures for figures in document["schemes"].values())
    more = (">Seconds", ">Accuracy") if trained else ()
    table = _table("Scheme", ">Mean ms", ">95% ms", ">Max load", ">Messages", ">Copies", *more)
    for scheme, figures in document["schemes"].items():
        cells = [f"{figures[key]:.0f}" for key in list(figures)[:4]] + [f"{figures['copies']:.2f}"]
        if "curve" in figures:
            accuracy = figures["accuracy"]
            cells += [f"{figures['seconds']:.1f}", "" if accuracy is None else f"{accuracy:.2%}"]
        table.add_row(scheme_label(scheme), *cells)
    table.add_row("the limit", f"{document['limit_ms']:.0f}", style="dim")
    console.print(table)
    if document["bits"] < USUAL_BITS:
        console.print(f"Under every scheme the result is rounded to {document['bits']} bits.")
    console.print("Copies is how often a shard is computed, with the work that auto hands on.")
    console.print("jncss and auto keep the minimum tolerance; other schemes may survive less.")
    for reason in document["skipped"].values():
        console.print(f"Left out: {reason}.")


def _table(*headers: str) -> Table:
    columns = (Column(h.lstrip(">"), justify="right" if h[0] == ">" else "left") for h in headers)
    return Table(*columns, box=box.SIMPLE_HEAD, pad_edge=False)


def _holding(device: Document) -> tuple[str, str, str]:
    """Return how many shards a device computes, which, and which it stands by for."""
    return (
        str(len(device["shards"])),
        _ranges(device["shards"]) or "idle",
        _ranges(device["standby"]),
    )


def _ranges(shards: list[int]) -> str:
    """Write shards as in "0-3, 38-39", or only count them if that would be long."""
    runs = ([k for _, k in run] for _, run in groupby(enumerate(shards), lambda p: p[1] - p[0]))
    text = ", ".join(f"{run[0]}-{run[-1]}" if run[1:] else str(run[0]) for run in runs)
    return text if len(text) <= 60 else f"{len(shards)} shards"
