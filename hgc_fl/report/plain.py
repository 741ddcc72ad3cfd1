"""Plain lines, for a log or a pipe."""

import sys
import time
from collections.abc import Callable
from contextlib import suppress

from hgc_fl.records import events
from hgc_fl.records.lines import line_for

_ROUND_EVERY_S = 2.0
_WAITING_EVERY_S = 5.0


def _print(line: str) -> None:
    with suppress(BrokenPipeError):  # A reader that has left is no reason to stop training.
        print(f"{line}\n", end="", file=sys.stderr, flush=True)


class PlainView:
    """Shows every notice, the first and the last round, and a round every few seconds."""

    def __init__(self, show: Callable[[str], None] = _print) -> None:
        self._show = show
        self._last_round, self._partial = 0, False
        self._round_shown = self._waiting_shown = float("-inf")

    def __call__(self, event: events.Event) -> None:
        now = time.monotonic()
        if isinstance(event, events.RunStarted):
            self._last_round = event.rounds
        elif isinstance(event, events.RoundFinished):
            pause_s = _ROUND_EVERY_S * (2 if event.accuracy is None else 1)
            notable = event.round == self._last_round or event.partial != self._partial
            self._partial = event.partial
            if now - self._round_shown < pause_s and not notable:
                return
            self._round_shown = now
        elif isinstance(event, events.Waiting):
            if now - self._waiting_shown < _WAITING_EVERY_S:
                return
            self._waiting_shown = now
        if not isinstance(event, events.RunEnded) and (line := line_for(event)):
            self._show(line)
