"""A round's gradient under a quorum: slow boards use smaller batches, late ones are estimated."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from device_agents.compute.gradients import ShardDetails, with_batch_shares
from device_agents.protocol.messages import Work
from device_agents.sums.collector import CheckedSum
from device_agents.sums.form import zeros
from hgc_fl.server.bits import ModelLayout
from hgc_fl.server.quorum.batches import BatchSizer
from hgc_fl.server.quorum.offsets import Update
from hgc_fl.server.quorum.rounds import Quorum
from hgc_fl.training.loop import Run


class QuorumGradients:
    """Gets each round's sum of gradients from the `quorum` of a run. Call it with the round's work.

    `layout` says which arrays may be quantized, and a round may take `timeout_s`.
    """

    def __init__(
        self, run: Run, quorum: Quorum, timeout_s: float, layout: ModelLayout | None
    ) -> None:
        self._run, self._quorum, self._timeout_s, self._layout = run, quorum, timeout_s, layout
        self._sizer = BatchSizer(quorum.share)

    def __call__(self, work: Work) -> Update:
        """Return the sum of the fresh gradients and the estimated ones, with each shard's note."""
        run = self._run
        run.require_room(work, self._layout)
        work = with_batch_shares(work, self._sizer.shares(run.coordinator.plan))
        question = _Gradients(work, self._layout, self._timeout_s, self._sizer)
        estimates = self._quorum.train(question, range(run.fleet.shards))
        # In the order of the shards, so that the sum does not depend on who was first.
        updates = sorted(question.fresh, key=lambda update: update.notes[0].shard)
        for note in (note for update in updates for note in update.notes):
            if batch := ShardDetails.from_text(note.metrics).batch:
                run.tally.batches[run.coordinator.calls.workers[note.shard]] = batch
        if estimates:
            updates.append(estimates.update_of(estimates.last))
        total = zeros(work.length)
        for update in updates:
            total += update.vector
        return Update(total, sorted(note for update in updates for note in update.notes), {})


class _Gradients:
    """The `Question` of one round of gradient training."""

    kind, needs_all = "", False

    def __init__(
        self, work: Work, layout: ModelLayout | None, timeout_s: float, sizer: BatchSizer
    ) -> None:
        self.timeout_s = timeout_s
        self.fresh: list[Update] = []
        self._work, self._layout, self._sizer = work, layout, sizer

    def works(self, shards: Sequence[int]) -> Iterable[tuple[Work, ModelLayout | None]]:
        return [(replace(self._work, shards=tuple(shards)), self._layout)]

    def read(self, found: CheckedSum, is_late: bool) -> Sequence[Update]:
        """Return a sum of gradients as an update, and keep it for this round unless it is late."""
        self._sizer.add(found.notes)
        update = Update(found.vector, found.notes, {})
        if not is_late:
            self.fresh.append(update)
        return [update]
