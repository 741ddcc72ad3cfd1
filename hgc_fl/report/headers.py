"""The rule by which both views show one header, however many runs a ServerApp starts.

Each strategy is a run, and so is each stretch of messages that the ServerApp sends itself. Such a
stretch may be the app's own training loop, or only a query before or after a strategy. It begins
as a run of unknown length either way, and gets no header until it proves to be more than a query.
"""

from hgc_fl.records import events
from hgc_fl.records.lines import line_for, printable, rounds_label, scheme_label

_MOST_QUERY_ROUNDS = 2
"""A loop that goes on for longer is shown although it does not train, so that progress is seen."""


def may_be_query(started: events.RunStarted) -> bool:
    """Return whether a run could turn out to be only a query beside a strategy."""
    return not started.rounds


def is_more_than_query(finished: events.RoundFinished) -> bool:
    """Return whether a round shows that its run is a loop worth a header."""
    return "train" in finished.metrics or finished.round > _MOST_QUERY_ROUNDS


def opening_line(started: events.RunStarted, previous: events.RunStarted | None) -> str:
    """Return the header, or after a `previous` run a short line that says only what is new."""
    if previous is None:
        return line_for(started)
    text = f"then {started.title}: {rounds_label(started)}"
    label, before = (scheme_label(run.scheme, run.bits, run.quorum) for run in (started, previous))
    if label != before:
        text += f", {label}"
    return printable(text)
