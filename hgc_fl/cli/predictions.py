"""Works out the JSON documents of `plan` and `simulate`. `tables.py` prints them as text."""

from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from device_agents.protocol.messages import USUAL_BITS
from hgc_fl.cli.options import Overrides, say
from hgc_fl.errors import InputError
from hgc_fl.fleet import Fleet, load_fleet
from hgc_fl.fleet.sources import facts_of, sources_of
from hgc_fl.fleet.tables import BITS
from hgc_fl.planning.model.delays import Times, limit_ms, sample_delays
from hgc_fl.planning.model.profile import Profile
from hgc_fl.planning.model.rounds import losses
from hgc_fl.planning.planners.comparison import compare
from hgc_fl.planning.planners.jncss import gap_bound_ms
from hgc_fl.planning.planners.schemes import NoPlan, make_plan

if TYPE_CHECKING:
    from hgc_fl.training.model_size import ModelSize

Document = dict[str, Any]

_MAX_MODEL_MB = 10_000


def load_for_prediction(path: Path, overrides: Overrides, trains: bool = False) -> Fleet:
    """Read a fleet file, and print a note on what a prediction lacks or leaves out.

    One that `trains` follows events, traces and a quorum.
    """
    fleet = load_fleet(path, overrides)
    if not (fleet.timed or (trains and fleet.is_retimed)):
        say(f"{path} has no timings, so the devices count as homogeneous; a run measures them.")
    advice = "`emulate` shows" if fleet.with_data else "`simulate --train` and `emulate` show"
    if (quorum := fleet.training.quorum) < 1 and not trains:
        say(f"These figures leave out quorum = {quorum}; {advice} what it changes.")
    if fleet.changes and not trains:
        say(f"These figures leave out the {fleet.changes}; {advice} what they change.")
    return fleet


def model_size(fleet: Fleet, megabytes: float | None) -> "ModelSize | None":
    """Return the model's size: `megabytes`, which is `--model-mb`, or else that of the task's.

    Return None if the size is unknown, or does not matter because no link has a rate.
    """
    if megabytes is not None and not 0 < megabytes <= _MAX_MODEL_MB:
        raise InputError(
            f"--model-mb = {megabytes:g} is out of range; use above 0, up to {_MAX_MODEL_MB}"
        )
    traced = {field for trace in fleet.traces.values() for field in trace.fields}
    if not (traced & {"mbit", "site_mbit"} or any(g.mbit or g.site_mbit for g in fleet.gateways)):
        if megabytes or fleet.coding.bits != USUAL_BITS:
            say("No gateway has mbit or site-mbit, so --model-mb and bits change no round time.")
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
    say(f"The model of {task} has {size_mb:.3g} MB; for a Flower app's model, give --model-mb.")
    return size


def _profile(fleet: Fleet, size: "ModelSize | None", bits: int) -> Profile:
    """Return the fleet's timings, with the bytes that a model of `size` puts on each link."""
    return size.on_links(fleet.profile(), bits) if size else fleet.profile()


def plan_document(fleet: Fleet, model_mb: float | None = None) -> Document:
    """Return the document of `plan --json`.

    It has the plan, what losing a device costs, and the mean round under other schemes and bits.
    """
    size, policy, seed = model_size(fleet, model_mb), fleet.policy(), fleet.training.seed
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
    document["exact"] &= fleet.training.quorum == 1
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


def comparison_document(fleet: Fleet, size: "ModelSize | None") -> Document:
    """Return the document of `simulate --json`: the round times and loads of every scheme."""
    bits = fleet.coding.bits
    comparison = compare(
        _profile(fleet, size, bits),
        fleet.shards,
        fleet.policy(),
        fleet.training.seed,
        facts_of(fleet),
    )
    schemes: dict[str, Document] = {
        scheme: {
            **round_figures(outcome.round_ms),
            "max_worker_load": outcome.max_worker_load,
            "server_messages": outcome.server_messages,
            "exact": outcome.plan.exact and bits >= USUAL_BITS and fleet.training.quorum == 1,
            "rounded": bits < USUAL_BITS,
            "handed_on": round(outcome.backup_shards, 2),
            "copies": round(outcome.plan.replicas + outcome.backup_shards / fleet.shards, 2),
        }
        for scheme, outcome in comparison.outcomes.items()
    }
    limit = round(comparison.limit_ms, 1)
    return {"limit_ms": limit, "bits": bits, "schemes": schemes, "skipped": comparison.skipped}


def round_figures(round_ms: Times) -> Document:
    """Return the mean and the 95th percentile of some rounds' times."""
    return {
        "mean_round_ms": round(float(round_ms.mean()), 1),
        "p95_round_ms": round(float(np.quantile(round_ms, 0.95)), 1),
    }
