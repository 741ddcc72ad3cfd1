"""An event as one line of text, for the log and the terminal."""

from device_agents.protocol.messages import USUAL_BITS
from hgc_fl.records import events


def printable(text: str) -> str:
    """Return `text` without the characters with which a device could steer a terminal."""
    return "".join(c if c.isprintable() else " " if c.isspace() else "\ufffd" for c in text)


def scheme_label(scheme: str, bits: int = USUAL_BITS) -> str:
    remarks = ["inexact"] if scheme == "greedy" else []
    if bits != USUAL_BITS:
        remarks.append(f"rounded to {bits} bits" if bits < USUAL_BITS else f"{bits} bits")
    return f"{scheme} ({', '.join(remarks)})" if remarks else scheme


def metrics_line(event: events.RoundFinished) -> str:
    """Return the first few of a Flower app's metrics from each source."""
    parts = []
    for source, metrics in event.metrics.items():
        shown = [f"{key} {value:.4g}" for key, value in metrics.items() if type(value) is not list]
        parts += [f"{source}: {', '.join(shown[:4])}"] if shown else []
    return printable("; ".join(parts))


def partial_line(event: events.RoundFinished) -> str:
    lacking = [*(f"partition {number}" for number in event.failed), *event.missing]
    more = f" and {len(lacking) - 4} more" if len(lacking) > 4 else ""
    return printable(f"partial, without {', '.join(lacking[:4])}{more}")


def line_for(event: events.Event) -> str:
    """Return the line, or nothing for an event that has none."""
    match event:
        case events.RunStarted() if event.first_round > event.rounds > 0:
            text = f"{event.title}: all {event.rounds} rounds are done; ask for more to go on"
        case events.RunStarted():
            workers = sum(map(len, event.workers.values()))
            last = f"to {event.rounds}" if event.rounds else "on"
            text = (
                f"{event.title}: rounds {event.first_round} {last}, "
                f"{scheme_label(event.scheme, event.bits)}, "
                f"{len(event.workers)} gateways, {workers} workers"
            )
        case events.Waiting():
            text = event.text
        case events.PlanAdopted():
            text = f"round {event.round}: plan {event.number}: {event.reason}"
        case events.Notice():
            subject = f"{event.device}: " if event.device else ""
            text = f"round {event.round}: {event.kind}: {subject}{event.text}"
        case events.RoundFinished() if event.metrics:
            text = f"round {event.round}: {1e3 * event.seconds:.0f} ms; {metrics_line(event)}"
        case events.RoundFinished():
            text = f"round {event.round}: {1e3 * event.seconds:.0f} ms"
            text += "" if event.loss is None else f", loss {event.loss:.4f}"
            text += "" if event.accuracy is None else f", accuracy {event.accuracy:.1%}"
        case events.RunEnded():
            text = f"{event.status}: {event.message}" if event.message else event.status
        case _:
            text = ""
    if isinstance(event, events.RoundFinished) and event.handed_on:
        text += f"; {event.handed_on} shard(s) handed on"
    if isinstance(event, events.RoundFinished) and event.partial:
        text += f"; {partial_line(event)}"
    return printable(text)
