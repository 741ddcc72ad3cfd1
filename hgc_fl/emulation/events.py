"""Hands out a fleet file's events as their rounds come."""

from hgc_fl.fleet import Fleet
from hgc_fl.records.events import Notice


class DueEvents:
    """The events of one fleet, each of which is due once."""

    def __init__(self, fleet: Fleet) -> None:
        self._fleet, self._played_round = fleet, 0

    def until(self, round_: int) -> tuple[list[tuple[str, str]], list[Notice]]:
        """Return each action that is due before `round_` with its device, and this round's notices.

        In a resumed run, the first call also returns the actions of the earlier rounds.
        """
        due = [event for event in self._fleet.events if self._played_round < event.round <= round_]
        due.sort(key=lambda event: event.round)
        self._played_round = round_
        actions = [(e.action, device) for e in due for device in self._fleet.matching(e.device)]
        return actions, [
            Notice(round_, "emulated", e.device, e.action) for e in due if e.round == round_
        ]
