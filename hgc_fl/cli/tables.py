"""Prints the documents of `plan` and `simulate` as tables and sentences."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby

from device_agents.protocol.messages import USUAL_BITS
from device_agents.protocol.names import list_devices
from device_agents.wording import for_count, plural
from hgc_fl.cli.layout import Column, Row, table_lines, terminal_width, wrap
from hgc_fl.cli.predictions import Document
from hgc_fl.records.lines import scheme_label

_WHY_CHOSEN = {
    "auto": "This is the fastest plan that was found, with standby replicas for lost devices.",
    "jncss": "JNCSS (the paper's Algorithm 2) chose the tolerance with the lowest estimated time.",
}
_WHY_FIXED = "The scheme and the keys of [coding] fix this tolerance."
_WHERE_DATA_GOES = {
    "device": "on that device only",
    "site": "in that site only",
    "fleet": "anywhere in the fleet",
}
_LONGEST_SHARD_LIST = 60
"""In characters. The shards of a longer list are only counted."""


def show_plan(plan: Document) -> None:
    """Print which device computes and holds which shards, and what the plan is predicted to do."""
    columns = [Column("Device"), Column("Load", numeric=True), Column("Shards"), Column("Standby")]
    rows = []
    coded = any(gateway["worker_stragglers"] for gateway in plan["gateways"])
    for gateway in plan["gateways"]:
        stragglers = gateway["worker_stragglers"]
        tolerated = plural(stragglers, "worker") if stragglers else ""
        rows.append([gateway["name"], *_shard_cells(gateway), tolerated])
        rows += [[f"  {w['name']}", *_shard_cells(w), ""] for w in gateway["workers"]]
    if coded:
        columns.append(Column("Code tolerates"))
    _print(columns, [row[: len(columns)] for row in rows], _plan_sentences(plan))


def tolerance_sentence(gateways: int, workers: int) -> str:
    """Say how many gateways, and how many workers of each site, a plan can lose."""
    of_workers = f"{plural(workers, 'lost worker')} in each site" if workers else "no lost worker"
    of_gateways = plural(gateways, "lost gateway") if gateways else "no lost gateway"
    together = ", all at once" if gateways and workers else ""
    return f"Tolerates {of_workers}, and {of_gateways}{together}."


def _plan_sentences(plan: Document) -> Iterator[str]:
    """Yield the text under a plan's table: its time, its tolerance, and the alternatives."""
    mean_ms = plan["mean_round_ms"]

    def beside_mean(round_ms: float) -> str:
        return f"{round_ms:.0f} ms ({round_ms / max(mean_ms, 0.1):.2f} x)"

    for source in plan["data"]:
        shards = source["shards"]
        listed = _shard_ranges(shards)
        yield (
            f"The data of {source['device']} is {for_count(len(shards), 'shard', 'shards')} "
            f"{listed}, which may be held {_WHERE_DATA_GOES[source['share']]}."
        )
    yield f"{scheme_label(plan['scheme'], plan['bits'])}: {mean_ms:.0f} ms a round on average."
    yield tolerance_sentence(plan["survives"]["gateways"], plan["survives"]["workers"])
    for warning in plan["warnings"]:
        yield f"Note: {warning}."
    for kind, loss in plan["losses"].items():
        if loss["device"]:
            yield (
                f"A round that loses a {kind} takes up to {beside_mean(loss['round_ms'])}, "
                f"for {loss['device']}."
            )
        if loss["not_survived"]:
            yield f"The plan does not survive the loss of {list_devices(loss['not_survived'])}."
    yield _WHY_CHOSEN.get(plan["scheme"], _WHY_FIXED)
    if "gap_bound_ms" in plan:
        yield (
            f"That estimate is {plan['estimate_ms']:.1f} ms, and by Theorem 3 the mean is within "
            f"{plan['gap_bound_ms']:.0f} ms of it. JNCSS expects the first replies from "
            f"{', '.join(plan['expected'])}."
        )
    other_bits = {f"bits = {bits}": ms for bits, ms in plan["other_bits_ms"].items()}
    for other, other_ms in (plan["others_ms"] | other_bits).items():
        yield f"{other} would take {beside_mean(other_ms)}."
    yield f"The lower bound, with every delay known in advance, is {plan['limit_ms']:.0f} ms."


def show_comparison(document: Document) -> None:
    """Print a row for each scheme, and what the columns mean."""
    schemes = document["schemes"]
    headings = ["Mean ms", "95% ms", "Max load", "Messages", "Work"]
    if any("curve" in figures for figures in schemes.values()):
        headings += ["Seconds", "Accuracy"]
    whole_numbers = ("mean_round_ms", "p95_round_ms", "max_worker_load", "server_messages")
    rows = []
    for scheme, figures in schemes.items():
        row = [scheme_label(scheme), *(f"{figures[key]:.0f}" for key in whole_numbers)]
        row.append(f"{figures['copies']:.2f}")
        if "curve" in figures:
            accuracy = figures["accuracy"]
            row += [f"{figures['seconds']:.1f}", "" if accuracy is None else f"{accuracy:.2%}"]
        rows.append(row)
    if document["limit_ms"] is not None:
        rows.append(["lower bound", f"{document['limit_ms']:.0f}"])
    columns = [Column("Scheme"), *(Column(heading, numeric=True) for heading in headings)]
    sentences = [
        "Mean ms and 95% ms: the mean time of a round, and its 95th percentile.",
        "Max load: the most shards that one worker computes in a round.",
        "Messages: the replies that the server needs in a round.",
        "Work: how often a shard is computed in a round, with replicas and backups.",
        "jncss and auto keep the minimum tolerance; other schemes may tolerate less.",
    ]
    if document["bits"] < USUAL_BITS:
        sentences.append(f"Every scheme quantizes models and updates to {document['bits']} bits.")
    if (quorum := document.get("quorum", 1)) < 1:
        inexact = ", ".join(scheme for scheme, figures in schemes.items() if not figures["exact"])
        sentences.append(f"Inexact in these runs, with quorum = {quorum}: {inexact or 'none'}.")
    sentences += [f"Left out: {reason}." for reason in document["skipped"].values()]
    _print(columns, [row + [""] * (len(columns) - len(row)) for row in rows], sentences)


def _print(columns: Sequence[Column], rows: Sequence[Row], sentences: Iterable[str]) -> None:
    """Print a table, an empty line, and then each sentence on a line or more of its own."""
    width = terminal_width()
    prose = [line for sentence in sentences for line in wrap(sentence, width, "  ")]
    print(*table_lines(columns, rows, width), "", *prose, sep="\n")


def _shard_cells(device: Document) -> tuple[str, str, str]:
    """Return how many shards a device computes, which ones, and which standby replicas it holds."""

    def listed(shards: list[int]) -> str:
        text = _shard_ranges(shards)
        return text if len(text) <= _LONGEST_SHARD_LIST else plural(len(shards), "shard")

    computed = device["shards"]
    return str(len(computed)), listed(computed) or "idle", listed(device["standby"])


def _shard_ranges(shards: list[int]) -> str:
    """Write ascending shard numbers as in "0-3, 7, 38-39"."""
    # Consecutive numbers all differ by the same amount from their places in the list.
    groups = groupby(enumerate(shards), lambda pair: pair[1] - pair[0])
    runs = ([shard for _, shard in group] for _, group in groups)
    return ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)
