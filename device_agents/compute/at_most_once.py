"""Keeps the results of pinned partitions' calls, so that a call which comes again is not run again.

A gateway or a broker that restarts loses the replies that it had, and the same calls then come in
new work. A call is known by its message's id, which stays the same whatever work carries it.
"""

from __future__ import annotations

from collections import deque
from typing import NamedTuple

from device_agents.protocol.messages import Body, Work
from device_agents.sums.encoding import Contribution

_REMEMBERED_IDS = 64
"""For each partition. No message is held up on its way while this many later ones are run."""


class Result(NamedTuple):
    """What one call gives: its contribution, and its changes to the model by their offsets."""

    contribution: Contribution
    changes: tuple[tuple[int, Body], ...] = ()


class _Kept(NamedTuple):
    call: str
    result: Result
    round: int | None
    """The round at whose end the server has this result, or None if the call may outlive it."""


class KeptResults:
    """Each partition's last result, and the ids of the calls before it."""

    def __init__(self) -> None:
        self._last: dict[int, _Kept] = {}
        self._begun: dict[int, deque[str]] = {}

    def begin(self, partition: int, call: str) -> bool:
        """Record that a call is about to run. Return False instead if it has begun before."""
        begun = self._begun.setdefault(partition, deque(maxlen=_REMEMBERED_IDS))
        if call in begun:
            return False
        begun.append(call)
        self._last.pop(partition, None)
        return True

    def keep(self, partition: int, call: str, result: Result, work: Work) -> None:
        """Keep the `result` of a call that came in `work`."""
        self._last[partition] = _Kept(call, result, None if work.lasting else work.round)

    def result_of(self, partition: int, call: str) -> Result | None:
        """Return the result of a call that has begun before, if that is still kept."""
        kept = self._last.get(partition)
        if not (kept and kept.call == call):
            return None
        return kept.result._replace(contribution=kept.result.contribution._replace(timed=False))

    def free_before(self, round_: int) -> None:
        """Free the results that the server must have had in order to begin this round."""
        self._last = {
            partition: kept
            for partition, kept in self._last.items()
            if kept.round is None or kept.round >= round_
        }
