"""Rounds that end once a quorum has answered, and the rest are not expected soon.

In such a round, a shard is one of these:

    fresh     its result for this round's model has come
    stale     it is late, and counts by its offset
    missing   it is late and has no offset yet, or is past `max-staleness` and left out of the plan

A shard that is still busy with an earlier round is not asked. It goes on in the first round that
begins after its result has come, or at once if it has only just missed its own or is needed.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Protocol

import numpy as np

from device_agents.protocol.arrays import Arrays
from device_agents.protocol.messages import Work
from device_agents.protocol.ports import Clock
from device_agents.roles.round import Finished
from device_agents.sums.collector import CheckedSum
from hgc_fl.server.bits import ModelLayout
from hgc_fl.server.calls import Call
from hgc_fl.server.coordinator import Coordinator
from hgc_fl.server.quorum.damping import Damper, Position
from hgc_fl.server.quorum.offsets import Basis, Estimates, Offsets, Update, mean_of


class Question(Protocol):
    """What one round asks of its shards: a gradient, or the replies to an app's messages."""

    kind: str
    timeout_s: float

    @property
    def needs_all(self) -> bool:
        """Whether the round must wait for every shard after all. Any result may show that."""

    def works(self, shards: Sequence[int]) -> Iterable[tuple[Work, ModelLayout | None]]:
        """Return the work that asks for these shards, with the arrays that may be quantized."""

    def read(self, found: CheckedSum, is_late: bool) -> Sequence[Update]:
        """Take some shards' result, which `is_late` if its round is over. Return its updates."""


@dataclass(eq=False)
class _Gathering:
    """One question in one round. It lives on until the last of its calls has ended."""

    question: Question
    round: int
    shards: frozenset[int]
    offsets: Offsets | None
    """None for an evaluation, whose results are not estimated."""
    to_ask: set[int] = field(default_factory=set)
    calls: list[Call] = field(default_factory=list)
    answered: set[int] = field(default_factory=set)
    failed: set[int] = field(default_factory=set)
    """Those of the answered shards that gave no update."""
    updates: list[Update] = field(default_factory=list)
    basis: Basis | None = None
    """Set when the round is over, if it has had a fresh update."""


class Quorum:
    """Runs rounds that end at `share` of their examples, and keeps the offsets between them.

    A shard whose last result is more than `max_age` rounds old is waited for.
    """

    def __init__(self, coordinator: Coordinator, share: float, max_age: int, clock: Clock) -> None:
        self.share, self.max_age = share, max_age
        self._coordinator, self._clock = coordinator, clock
        self._offsets: dict[str, Offsets] = {}
        self._dampers: dict[str, Damper] = {}
        """One of each for each kind of work."""
        self._examples: dict[int, float] = {}
        self._late: set[int] = set()
        """The shards that were late when they were last wanted for training."""
        self._present: _Gathering | None = None

    def train(
        self, question: Question, shards: Collection[int], position: Position | None = None
    ) -> Estimates | None:
        """Run a round of training on `shards`, and return the estimates for the late ones, if any.

        `question` is given the fresh results, and later the late ones. `position` is the model, if
        the updates are changes of it. The round's tally is told who is stale or missing.
        """
        coordinator, number = self._coordinator, self._coordinator.round
        offsets = self._offsets.setdefault(question.kind, Offsets())
        offsets.expect(shards, number)
        gathering = _Gathering(question, number, frozenset(shards), offsets)
        self._gather(gathering, self.share)
        updates, gathering.updates = gathering.updates, []
        if (mean := mean_of(updates)) is not None:
            gathering.basis = Basis(number, mean)
        self._keep(gathering, updates, gathering.failed)

        late = gathering.shards - gathering.answered
        self._late = (self._late - gathering.answered) | late
        ages = {shard: offsets.age(shard, number) for shard in late}
        usable = [k for k in late if ages[k] <= self.max_age and not question.needs_all]
        estimates = None if mean is None else offsets.estimates(usable, mean)
        if estimates and position:
            damper = self._dampers.setdefault(question.kind, Damper())
            estimates = _damped(estimates, updates, damper, position)
        for shard in late:
            if estimates and shard in estimates.last:
                coordinator.tally.add_stale(coordinator.device_of(shard), ages[shard])
            else:
                coordinator.tally.add_missing([coordinator.device_of(shard)])
        return estimates if estimates and estimates.last else None

    def evaluate(self, question: Question, shards: Collection[int], waits: bool) -> set[int]:
        """Ask `shards` for results that cannot be estimated, and return those that gave none.

        If the round `waits`, it does so for every living board. Otherwise it ends at the quorum,
        and boards that are late with their training are not asked, since that would delay it more.
        """
        skipped = set() if waits else self._late | self._coordinator.calls.busy_shards
        gathering = _Gathering(question, self._coordinator.round, frozenset(shards) - skipped, None)
        self._gather(gathering, 1.0 if waits else self.share)
        return set(shards) - gathering.answered

    def snapshot(self) -> Mapping[str, Offsets]:
        """Return the offsets as they are now, for `to_checkpoint`."""
        return {kind: offsets.copy() for kind, offsets in self._offsets.items()}

    def restore(self, arrays: Arrays, facts: Mapping[str, Any]) -> None:
        """Go on with the offsets that `to_checkpoint` has saved as `arrays` and JSON `facts`."""
        self._offsets = {kind: Offsets.from_checkpoint(arrays, own) for kind, own in facts.items()}
        notes = (shard[2] for own in facts.values() for shard in own["shards"])
        self._examples = {shard: weight for shard, weight, *_ in notes}

    def _gather(self, gathering: _Gathering, share: float) -> None:
        """Ask the shards and take their results, until the round may end at this `share`."""
        coordinator, question = self._coordinator, gathering.question
        started, pace_s = self._clock(), None
        gathering.to_ask, self._present = set(gathering.shards), gathering
        self._examples = coordinator.rows | self._examples
        coordinator.begin_sum()
        try:
            while True:
                self._ask(gathering, share)
                if pace_s is None and self._has_share(gathering, gathering.answered, share):
                    pace_s = self._clock() - started
                if pace_s is not None and self._suffices(gathering, gathering.answered, share):
                    out = (call.round for call in gathering.calls if call.owed)
                    waits = (own.wait_until(pace_s, own.work.sent_at - started) for own in out)
                    if self._clock() >= max(waits, default=0.0):
                        return
                coming = gathering.answered | coordinator.calls.busy_shards
                needs_plan = not self._suffices(gathering, coming, share)
                coordinator.wait(question.kind, started, question.timeout_s, needs_plan)
        finally:
            self._present, gathering.calls = None, []

    def _ask(self, gathering: _Gathering, share: float) -> None:
        """Start calls for the shards that are due to be asked, as far as they are free and up.

        All free shards are due if the round cannot end with those that it has asked.
        """
        coordinator, due, gathering.to_ask = self._coordinator, gathering.to_ask, set()
        asked = gathering.answered.union(*(call.owed for call in gathering.calls))
        if not self._suffices(gathering, asked, share):
            due = set(gathering.shards)
        free = (due & gathering.shards) - gathering.answered - coordinator.calls.busy_shards
        if shards := sorted(coordinator.reachable(free)):
            for work, layout in gathering.question.works(shards):
                receiver = partial(self._receive, gathering)
                gathering.calls.append(coordinator.start(work, layout, receiver, instalments=True))

    def _counted(self, gathering: _Gathering) -> frozenset[int]:
        """Return the shards that a round's quorum is a share of.

        The data that the plan leaves out does not count. In an evaluation, nor does that of dead
        boards, which are left to the training's rules.
        """
        coordinator, shards = self._coordinator, gathering.shards - gathering.failed
        if gathering.offsets:
            return shards & (coordinator.planned_shards | gathering.answered)
        alive = coordinator.reachable(shards) | coordinator.calls.busy_shards
        return shards & (alive | gathering.answered)

    def _has_share(self, gathering: _Gathering, have: set[int], share: float) -> bool:
        """Say whether the shards in `have` hold `share` of a round's examples.

        A shard of unknown size counts as one of the mean size.
        """
        counted, known = self._counted(gathering), self._examples
        if share == 1 or gathering.question.needs_all:
            return counted <= have
        typical = sum(known.values()) / len(known) if known else 1.0
        sizes = {shard: known.get(shard) or typical or 1.0 for shard in counted}
        return sum(sizes[k] for k in counted & have) >= (share - 1e-9) * sum(sizes.values())

    def _suffices(self, gathering: _Gathering, have: set[int], share: float) -> bool:
        """Say whether a round could end with the shards in `have`: a quorum, and none too stale."""
        if offsets := gathering.offsets:
            lacking = self._counted(gathering) - have
            if any(offsets.age(shard, gathering.round) > self.max_age for shard in lacking):
                return False
        return self._has_share(gathering, have, share)

    def _receive(self, gathering: _Gathering, result: Finished) -> None:
        """Take a result of one of a round's calls, in that round or in any later one."""
        found, present = result.sum, self._present
        if result.recalled:
            if gathering.offsets:
                gathering.offsets.separate(Update(found.vector, found.notes, {}), result.recalled)
            return
        shards = {note.shard for note in found.notes}
        updates = [u for u in gathering.question.read(found, gathering is not present) if u.weight]
        weights = {note.shard: note.weight for update in updates for note in update.notes}
        failed = shards - weights.keys() if gathering.offsets else set()
        self._examples |= weights
        if gathering is present:
            gathering.answered |= shards
            gathering.failed |= failed
            gathering.updates += updates
            return
        self._keep(gathering, updates, failed)
        if present and present.round - gathering.round <= 1:
            present.to_ask |= shards

    def _keep(self, gathering: _Gathering, updates: Sequence[Update], failed: set[int]) -> None:
        """Store the offsets of a finished round's `updates`. The `failed` shards lose theirs.

        So do all, if that round had no fresh update from which to measure them.
        """
        if not (offsets := gathering.offsets):
            return
        offsets.forget(failed, gathering.round)
        for update in updates:
            if gathering.basis:
                offsets.add(update, gathering.basis)
            else:
                offsets.forget([note.shard for note in update.notes], gathering.round)


def _damped(
    estimates: Estimates, fresh: Sequence[Update], damper: Damper, position: Position
) -> Estimates:
    """Return a round's `estimates`, corrected for any momentum that the server's steps show.

    `position` is the round's model, and `fresh` are its other updates.
    """
    damper.begin_round(position)
    late, mean = estimates.update_of(estimates.last), estimates.common
    if late.weight:
        share = late.weight / (late.weight + sum(update.weight for update in fresh))
        offset = late.vector / late.weight - mean
        if (correction := damper.correction(offset, share)) is not None:
            estimates, offset = replace(estimates, common=mean + correction), offset + correction
        mean = (mean + share * offset).astype(np.float32, copy=False)
    damper.end_round(mean)
    return estimates


def to_checkpoint(snapshot: Mapping[str, Offsets]) -> tuple[Arrays, dict[str, Any]]:
    """Return the arrays and the JSON facts in which a `Quorum.snapshot` is saved."""
    arrays: Arrays = {}
    facts = {}
    for number, (kind, offsets) in enumerate(snapshot.items()):
        own, facts[kind] = offsets.to_checkpoint(f"{number}.")
        arrays |= own
    return arrays, facts
