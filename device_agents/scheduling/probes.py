"""Trials: work whose reply is never used, and that times a child which real work does not."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace

from device_agents.protocol.messages import Work
from device_agents.protocol.ports import HEARTBEAT_S
from device_agents.roles.child_state import ChildState
from device_agents.scheduling.workers import child_of
from device_agents.sums.code import Code

_EAGER_TRIALS = 50
"""An idle child is tried every 3 rounds until it has had this many trials, then every 12."""

_TRIAL_BYTES = 1 << 18
"""A long trial costs more and tells more, so it counts once more for each of these. Two always
come early, since it takes two to show a new level."""


class Trials:
    def __init__(self, silence_s: float) -> None:
        self._silence_s, self._round = silence_s, 0

    def due(
        self,
        work: Work,
        code: Code,
        able: Mapping[str, ChildState],
        asked: Collection[str],
        now: float,
    ) -> Iterator[tuple[str, Work]]:
        """Yield the trials to send. In a dealt round the server has chosen them."""
        if work.assignments:
            for hand in work.assignments:
                name = child_of(hand.worker)
                if hand.probe >= 0 and name in able and name not in asked:
                    yield (
                        name,
                        _on_one_shard(replace(work, assignments=(hand,), costs=()), hand.probe),
                    )
            return
        elapsed, self._round = max(work.round - self._round, 0), work.round
        for name, child in able.items():
            if self._is_due(child, name in asked, elapsed, now):
                child.tried_at, child.untried_rounds = now, 0
                child.trials += min(1 + len(work.body) // _TRIAL_BYTES, _EAGER_TRIALS // 2)
                held = (k for k in work.attachments if name in code.holders.get(k, ()))
                if work.attachments:
                    yield name, _on_one_shard(work, next(held, min(work.attachments)))
                else:
                    yield name, replace(work, probe=True, standby=False)

    def _is_due(self, child: ChildState, asked: bool, elapsed: int, now: float) -> bool:
        """Say whether nothing has been measured of it lately."""
        unmeasured = not asked or now - max(child.reported, child.since) > self._silence_s
        child.untried_rounds = child.untried_rounds + elapsed if unmeasured else 0
        slack = 4 if asked or child.trials >= _EAGER_TRIALS else 1
        return child.untried_rounds >= 3 * slack and now - child.tried_at >= slack * HEARTBEAT_S


def _on_one_shard(work: Work, shard: int) -> Work:
    attachments = {k: data for k, data in work.attachments.items() if k == shard}
    return replace(work, probe=True, standby=False, shards=(shard,), attachments=attachments)
