"""Estimates the updates of late shards from how they differed from the others last time.

Let `m` be a round's weighted mean of the fresh updates. When a shard's update `d` arrives, however
late, its *offset* is `d` minus the `m` of the round in which it was asked. While the shard is late
it counts as the present `m` plus its offset, at its full weight. Offsets are a control variate, as
in SCAFFOLD and FedVARP. No estimate ever enters `m`, or the run would diverge once most are late.

Updates arrive as sums. The shards of one sum are a *group*, and share the offset of its mean.
"""

import base64
import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from device_agents.protocol.arrays import Arrays
from device_agents.protocol.messages import Attachments, Note
from device_agents.sums.form import Vector


class Update(NamedTuple):
    """The weighted sum of some shards' updates. Each shard has a note with its weight.

    `attachments` has, for each shard, what else must be known to stand in for it later.
    """

    vector: Vector
    notes: Sequence[Note]
    attachments: Attachments

    @property
    def weight(self) -> float:
        return math.fsum(note.weight for note in self.notes)


def mean_of(updates: Sequence[Update]) -> Vector | None:
    """Return the weighted mean of `updates`, or None if they have no weight."""
    if not (weight := math.fsum(update.weight for update in updates)):
        return None
    total = updates[0].vector.copy()
    for update in updates[1:]:
        total += update.vector
    total /= weight
    return total


class Basis(NamedTuple):
    """What a round's offsets are measured from: its number, and its `m`."""

    round: int
    mean: Vector


@dataclass(frozen=True, eq=False)
class _Group:
    """The offset of shards whose updates came as one sum."""

    offset: Vector
    weight: float = 0.0
    """That of all shards in the sum, also of those that have had a later result."""
    basis: Basis | None = None
    """None after a resume. A recalled reply then cannot split the group."""


@dataclass(frozen=True)
class _Last:
    """A shard's last result, which was asked for in `round`."""

    round: int
    group: _Group
    note: Note
    attachment: bytes


@dataclass(frozen=True)
class Estimates:
    """The estimated updates of a round's late shards. Results that come later do not alter them."""

    common: Vector
    """What each offset is added to: the round's `m`, with any correction for momentum."""
    last: Mapping[int, _Last]

    def update_of(self, shards: Iterable[int]) -> Update:
        """Return the weighted sum of these shards' estimates, with their last notes."""
        chosen = {shard: self.last[shard] for shard in sorted(shards)}
        weights: dict[_Group, float] = {}
        for last in chosen.values():
            weights[last.group] = weights.get(last.group, 0.0) + last.note.weight
        vector = self.common * np.float32(sum(weights.values()))
        for group, weight in weights.items():
            vector += group.offset * np.float32(weight)
        notes = [last.note for last in chosen.values()]
        return Update(vector, notes, {shard: last.attachment for shard, last in chosen.items()})


class Offsets:
    """Each shard's last offset, for one kind of work. A group's vector is kept only once."""

    def __init__(self) -> None:
        self._last: dict[int, _Last] = {}
        self._none_since: dict[int, int] = {}
        """For each shard without an offset, the round from which its age counts."""

    def expect(self, shards: Iterable[int], round_: int) -> None:
        """Start the age of those `shards` that are wanted for the first time in `round_`."""
        for shard in shards:
            if shard not in self._last:
                self._none_since.setdefault(shard, round_ - 1)

    def age(self, shard: int, round_: int) -> int:
        """Return how many rounds before `round_` a shard's last answer was asked for.

        One that has never answered counts from the round before it was first wanted.
        """
        last = self._last.get(shard)
        return round_ - (last.round if last else self._none_since[shard])

    def add(self, update: Update, basis: Basis) -> None:
        """Take the offset of an update that was asked for in the round of `basis`."""
        group = _Group(update.vector / np.float32(update.weight) - basis.mean, update.weight, basis)
        for note in update.notes:
            attachment = bytes(update.attachments.get(note.shard, b""))
            self._last[note.shard] = _Last(basis.round, group, note, attachment)
            self._none_since.pop(note.shard, None)

    def forget(self, shards: Iterable[int], round_: int) -> None:
        """Record that these shards answered `round_` with no update, as when they have failed."""
        for shard in shards:
            self._last.pop(shard, None)
            self._none_since[shard] = round_

    def separate(self, update: Update, round_: int) -> None:
        """Give some shards of a group their own offset, from their own `update` in `round_`.

        The rest of the group gets what remains of its sum. Nothing changes unless that update is
        within the group's, which is so if the shards' last results are all from that one sum.
        """
        own = {note.shard for note in update.notes if note.weight}
        if not own or not own <= self._last.keys():
            return
        groups = {(self._last[shard].round, self._last[shard].group) for shard in own}
        number, group = groups.pop()
        if groups or number != round_ or not group.basis:
            return
        rest = [k for k, last in self._last.items() if last.group is group and k not in own]
        offset = update.vector / np.float32(update.weight) - group.basis.mean
        self._regroup(own, _Group(offset, update.weight, group.basis))
        if rest:
            weight = group.weight - update.weight
            remainder = group.offset + np.float32(update.weight / weight) * (group.offset - offset)
            self._regroup(rest, _Group(remainder, weight, group.basis))

    def estimates(self, shards: Iterable[int], mean: Vector) -> Estimates:
        """Return estimates for those `shards` that have an offset. `mean` is the round's `m`."""
        known = ((shard, self._last[shard]) for shard in shards if shard in self._last)
        fitting = {shard: last for shard, last in known if last.group.offset.shape == mean.shape}
        return Estimates(mean, fitting)

    def copy(self) -> "Offsets":
        """Return a copy that later results do not alter. It shares the vectors."""
        copy = Offsets()
        copy._last, copy._none_since = dict(self._last), dict(self._none_since)
        return copy

    def to_checkpoint(self, prefix: str) -> tuple[Arrays, dict[str, Any]]:
        """Return the groups' offsets under names that begin with `prefix`, and the rest as JSON."""
        groups = dict.fromkeys(last.group for last in self._last.values())
        names = {group: f"{prefix}{number}" for number, group in enumerate(groups)}
        shards = [
            [last.round, names[last.group], last.note, base64.b64encode(last.attachment).decode()]
            for last in self._last.values()
        ]
        arrays: Arrays = {name: group.offset for group, name in names.items()}
        return arrays, {"shards": shards, "none_since": list(self._none_since.items())}

    @classmethod
    def from_checkpoint(cls, arrays: Arrays, facts: Mapping[str, Any]) -> "Offsets":
        """Return the offsets whose `arrays` and JSON `facts` were saved by `to_checkpoint`."""
        offsets, groups = cls(), {name: _Group(array) for name, array in arrays.items()}
        for round_, name, fields, attachment in facts["shards"]:
            last = _Last(round_, groups[name], Note(*fields), base64.b64decode(attachment))
            offsets._last[last.note.shard] = last
        offsets._none_since = dict(facts["none_since"])
        return offsets

    def _regroup(self, shards: Collection[int], group: _Group) -> None:
        self._last |= {shard: replace(self._last[shard], group=group) for shard in shards}
