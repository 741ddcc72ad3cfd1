"""Shows a run as plain lines, for a log or a pipe."""

import sys
import time
from collections.abc import Callable
from contextlib import suppress

from hgc_fl.records import events
from hgc_fl.records.lines import line_for
from hgc_fl.report.headers import is_more_than_query, may_be_query, opening_line

_ROUND_EVERY_S = 2.0
_WAITING_EVERY_S = 5.0


def _print(line: str) -> None:
    """Print a line on standard error, in one write so that threads' lines do not mix."""
    with suppress(BrokenPipeError):  # A reader that has left is no reason to stop training.
        print(f"{line}\n", end="", file=sys.stderr, flush=True)


class PlainView:
    """An observer that prints every notice, the first and last round, and a round now and then.

    It also prints the first round that is stale, and the first with smaller batches.

    The header, plan and rounds of what may be only a query are held back: see `headers.py`.
    A view that nobody will `close` must not hold them back, and so has `holds_queries` off.
    """

    def __init__(self, show: Callable[[str], None] = _print, holds_queries: bool = True) -> None:
        self._show, self._holds_queries = show, holds_queries
        self._shown_run: events.RunStarted | None = None
        self._held: list[events.Event] = []
        self._was_partial = False
        self._shown_marks: set[str] = set()
        self._round_shown_at = self._test_shown_at = self._waiting_shown_at = float("-inf")

    def __call__(self, event: events.Event) -> None:
        match event:
            case events.RunStarted():
                self._held = [event]
                if not (self._holds_queries and may_be_query(event)):
                    self._release()
            case events.PlanAdopted() if len(self._held) == 1:
                self._held.append(event)
            case events.RoundFinished() if self._held:
                self._held.append(event)
                if is_more_than_query(event):
                    self._release()
            case _:
                self._display(event)

    def close(self) -> None:
        """Print what was held back, if the ServerApp did nothing else."""
        if not self._shown_run:
            self._release()

    def _release(self) -> None:
        """Print the events that were held back."""
        held, self._held = self._held, []
        for event in held:
            self._display(event)

    def _display(self, event: events.Event) -> None:
        """Print the event's line, unless one of its kind was printed a moment ago."""
        now, line = time.monotonic(), line_for(event)
        if isinstance(event, events.RunStarted):
            line = opening_line(event, self._shown_run)
            self._shown_run, self._round_shown_at = event, float("-inf")
            self._shown_marks.clear()
        elif isinstance(event, events.RoundFinished):
            pause_s = _ROUND_EVERY_S * (2 if event.accuracy is None else 1)
            is_last = self._shown_run and event.round == self._shown_run.rounds
            marks = {mark for mark in ("stale", "batches") if getattr(event, mark)}
            notable = is_last or event.partial != self._was_partial or marks - self._shown_marks
            self._shown_marks |= marks
            self._was_partial = event.partial
            if now - self._round_shown_at < pause_s and not notable:
                return
            self._round_shown_at = now
        elif isinstance(event, events.Scored):
            is_last = self._shown_run and event.round == self._shown_run.rounds
            if now - self._test_shown_at < _ROUND_EVERY_S and not is_last:
                return
            self._test_shown_at = now
        elif isinstance(event, events.Waiting):
            if now - self._waiting_shown_at < _WAITING_EVERY_S:
                return
            self._waiting_shown_at = now
        if line and not isinstance(event, events.RunEnded):
            self._show(line)
