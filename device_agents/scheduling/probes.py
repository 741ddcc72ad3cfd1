"""Probes: work whose reply is thrown away, sent to time a child that real work does not time.

Without them, a child that was left idle for being slow could never show that it has recovered.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace

from device_agents.protocol.messages import Work
from device_agents.protocol.ports import HEARTBEAT_S
from device_agents.scheduling.estimates import child_of
from device_agents.scheduling.tuning import (
    EAGER_PROBES,
    PROBE_BACKOFF,
    PROBE_INTERVAL_ROUNDS,
    PROBE_UNIT_BYTES,
)
from device_agents.sums.code import Code


@dataclass
class _Record:
    """When a child was last measured and probed, and how often it has been probed."""

    measured_at: float
    probed_at: float = 0.0
    unmeasured_rounds: int = 0
    probes: int = 0


class Prober:
    """Decides which of a parent's children to probe in each round.

    A child is unmeasured if it is idle, or has sent no timing sample for `stale_after_s`.
    """

    def __init__(self, stale_after_s: float) -> None:
        self._stale_after_s, self._round = stale_after_s, 0
        self._records: dict[str, _Record] = {}

    def add_child(self, child: str, now: float) -> None:
        """Start afresh with a child that has just joined or restarted."""
        self._records[child] = _Record(now)

    def note_measured(self, child: str, now: float) -> None:
        """Record that a child needs no probe for now, as when it has just sent timing samples."""
        self._records[child].measured_at = now

    def due(
        self, work: Work, code: Code, able: Collection[str], asked: Collection[str], now: float
    ) -> Iterator[tuple[str, Work]]:
        """Yield each child to probe in the round of `work`, with the probe to send it.

        A probe is work that is sent only to time a child. `code` says who holds which shards,
        `able` are the children that can take the work, and `asked` those that have real work. If
        the work has a schedule, the server has already chosen the probes.
        """
        if work.assignments:
            for assignment in work.assignments:
                child = child_of(assignment.worker)
                if assignment.probe >= 0 and child in able and child not in asked:
                    own = replace(work, assignments=(assignment,), costs=())
                    yield child, _probe_of_shard(own, assignment.probe)
            return
        new_rounds, self._round = max(work.round - self._round, 0), work.round
        for child in able:
            record, is_working = self._records[child], child in asked
            is_measured = is_working and now - record.measured_at <= self._stale_after_s
            record.unmeasured_rounds = 0 if is_measured else record.unmeasured_rounds + new_rounds
            if _is_due(record, is_working, now):
                record.probed_at, record.unmeasured_rounds = now, 0
                # However large they are, two probes come early: it takes two to show a new speed.
                record.probes += min(1 + len(work.body) // PROBE_UNIT_BYTES, EAGER_PROBES // 2)
                yield child, _probe_for(child, work, code.holders)


def _is_due(record: _Record, is_working: bool, now: float) -> bool:
    """Say whether a child has gone unmeasured for enough rounds, and enough time, to be probed.

    A child that `is_working` on real work, or that has had many probes, waits longer.
    """
    backoff = PROBE_BACKOFF if is_working or record.probes >= EAGER_PROBES else 1
    enough_rounds = record.unmeasured_rounds >= backoff * PROBE_INTERVAL_ROUNDS
    return enough_rounds and now - record.probed_at >= backoff * HEARTBEAT_S


def _probe_for(child: str, work: Work, holders: Mapping[int, list[str]]) -> Work:
    """Return `work` as a probe for `child`: work that is sent only to time it.

    An app's probe is for one partition, if possible one of which the child is among the `holders`.
    """
    if not work.attachments:
        return replace(work, probe=True, standby=False)
    held = (shard for shard in work.attachments if child in holders.get(shard, ()))
    return _probe_of_shard(work, next(held, min(work.attachments)))


def _probe_of_shard(work: Work, shard: int) -> Work:
    """Return `work` as a probe that computes only `shard`, and carries only its attachment."""
    attachments = {k: data for k, data in work.attachments.items() if k == shard}
    return replace(work, probe=True, standby=False, shards=(shard,), attachments=attachments)
