"""An event as one line of text, for the log and the terminal."""

from collections.abc import Mapping, Sequence
from typing import Any

from device_agents.protocol.messages import USUAL_BITS
from device_agents.wording import for_count, plural
from hgc_fl.records import events
from hgc_fl.records.scores import BASELINE, figure


def printable(text: str) -> str:
    """Replace the control characters in `text`, so that a device cannot send terminal escapes."""
    return "".join(c if c.isprintable() else " " if c.isspace() else "\ufffd" for c in text)


def scheme_label(scheme: str, bits: int = USUAL_BITS, quorum: float = 1) -> str:
    """Return a scheme's name with what affects its result, as in "auto (quantized to 8 bits)"."""
    remarks = ["inexact"] if scheme == "greedy" else []
    if bits != USUAL_BITS:
        remarks.append(f"quantized to {bits} bits" if bits < USUAL_BITS else f"{bits} bits")
    if quorum < 1:
        remarks.append(f"quorum {quorum}")
    return f"{scheme} ({', '.join(remarks)})" if remarks else scheme


def figures_line(metrics: Mapping[str, Any]) -> str:
    """Return the first four of some metrics, each beside that of repeating the last value."""
    shown = []
    for name, value in metrics.items():
        if type(value) is not list and not name.startswith(BASELINE):
            baseline = metrics.get(BASELINE + name)
            beside = "" if baseline is None else f" (last value: {figure(baseline)})"
            shown.append(f"{name} {figure(value)}{beside}")
    return printable(", ".join(shown[:4]))


def metrics_line(by_source: Mapping[str, Mapping[str, Any]]) -> str:
    """Return the first few metrics from each source."""
    lines = {source: figures_line(metrics) for source, metrics in by_source.items()}
    return printable("; ".join(f"{source}: {line}" for source, line in lines.items() if line))


def _first_few(names: Sequence[str]) -> str:
    """List the first four of `names`, and count the rest."""
    more = f" and {len(names) - 4} more" if len(names) > 4 else ""
    return printable(f"{', '.join(names[:4])}{more}")


def partial_line(event: events.RoundFinished) -> str:
    """Name the first few partitions and devices that a partial round lacks."""
    lacking = [*(f"partition {number}" for number in event.failed), *event.missing]
    return f"partial, without {_first_few(lacking)}"


def stale_line(event: events.RoundFinished) -> str:
    """Name the first few devices whose results a stale round estimated, the oldest first."""
    ages = sorted(event.stale.items(), key=lambda item: -item[1])
    return f"stale, with estimates for {_first_few([f'{d} (age {age})' for d, age in ages])}"


def batches_line(event: events.RoundFinished) -> str:
    """Name the first few workers that used a smaller batch, the smallest first."""
    sizes = sorted(event.batches.items(), key=lambda item: item[1])
    return _first_few([f"{worker} used {plural(size, 'sample')}" for worker, size in sizes])


def unevaluated_line(event: events.RoundFinished) -> str:
    """Name the first few devices that a quorum left out of a round's evaluation."""
    return f"evaluated without {_first_few(event.unevaluated)}"


def restarted_line(event: events.RoundFinished) -> str:
    """Name the first few partitions whose clients had started again before they answered."""
    return f"restarted: {_first_few([f'partition {number}' for number in event.restarted])}"


def backups_line(shards: int) -> str:
    """Say how many shards were sent to backup workers."""
    workers = for_count(shards, "a backup worker", "backup workers")
    return f"{plural(shards, 'shard')} sent to {workers}"


def rounds_label(started: events.RunStarted) -> str:
    """Say which rounds a run is about to do, as in "rounds 4 to 6"."""
    first, last = started.first_round, started.rounds
    if not last:
        return f"from round {first}"
    if first > last:
        done = "its 1 round is done" if last == 1 else f"all {last} rounds are done"
        return f"{done}; ask for more rounds to continue"
    return f"round {first}" if first == last else f"rounds {first} to {last}"


def line_for(event: events.Event) -> str:
    """Return the line that describes `event`, or "" for a kind of event that has none."""
    match event:
        case events.RunStarted() if event.first_round > event.rounds > 0:
            text = f"{event.title}: {rounds_label(event)}"
        case events.RunStarted():
            workers = sum(map(len, event.workers.values()))
            text = (
                f"{event.title}: {rounds_label(event)}, "
                f"{scheme_label(event.scheme, event.bits, event.quorum)}, "
                f"{plural(len(event.workers), 'gateway')}, {plural(workers, 'worker')}"
            )
        case events.Waiting():
            text = event.text
        case events.PlanAdopted():
            text = f"round {event.round}: plan {event.number}: {event.reason}"
        case events.Notice():
            subject = f"{event.device}: " if event.device else ""
            text = f"round {event.round}: {event.kind}: {subject}{event.text}"
        case events.RoundFinished() if event.metrics:
            text = (
                f"round {event.round}: {1e3 * event.seconds:.0f} ms; {metrics_line(event.metrics)}"
            )
        case events.RoundFinished():
            text = f"round {event.round}: {1e3 * event.seconds:.0f} ms"
            text += "" if event.loss is None else f", loss {event.loss:.4f}"
            text += "" if event.accuracy is None else f", accuracy {event.accuracy:.1%}"
        case events.Scored() if event.source == "test":
            text = f"round {event.round}: test: {figures_line(event.metrics) or 'no score'}"
            text += f"; without {_first_few(event.untested)}" if event.untested else ""
        case events.RunEnded():
            text = f"{event.status}: {event.message}" if event.message else event.status
        case _:
            text = ""
    if isinstance(event, events.RoundFinished):
        text += f"; {backups_line(event.handed_on)}" if event.handed_on else ""
        text += f"; {partial_line(event)}" if event.partial else ""
        text += f"; {stale_line(event)}" if event.stale else ""
        text += f"; smaller batches: {batches_line(event)}" if event.batches else ""
        text += f"; {unevaluated_line(event)}" if event.unevaluated else ""
        text += f"; {restarted_line(event)}" if event.restarted else ""
    return printable(text)
