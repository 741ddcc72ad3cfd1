"""One sum at a parent: check each reply as it comes, and decode as soon as that is possible.

Each child owes one *row* of the code. A row that is late may be cut into *pieces*, which other
children compute with the row's own coefficients, and a piece may be cut again. A row is known from
its own reply or from all of its pieces, never from both, so each shard counts exactly once.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Callable

import numpy as np

from device_agents.protocol.messages import OWN, Assign, Attachments, Note, Reply, Term, Work
from device_agents.sums import check
from device_agents.sums.decoder import Decoder, Vector, combine, padded

Complain = Callable[[str, str, str], None]
"""Takes the device, the kind of fault, and a sentence."""

_DRIFT = (
    "copies of a shard differ in small elements, as between a GPU and a CPU, and the code "
    'magnifies that; set code = "repetition"'
)


def coefficients(terms: Iterable[Term]) -> dict[int, complex]:
    return {term.shard: complex(term.real, term.imag) for term in terms}


class Code:
    """A parent's layer of a plan: what its children send, and what it must make of that."""

    def __init__(self, assign: Assign) -> None:
        self.seed = assign.job.seed
        self.exact = not assign.quorum
        self.target = coefficients(assign.terms)
        self.rows = {m.name: coefficients(m.terms) for m in assign.members if m.terms}
        self.stands_by = assign.stands_by
        self.hands_on, self._costs = assign.hands_on, assign.costs
        self.warned_of_drift = False
        self.holders: dict[int, list[str]] = {}
        for member in assign.members:
            for shard in (*self.rows.get(member.name, ()), *member.standby):
                self.holders.setdefault(shard, []).append(member.name)
        self._names = list(self.rows)
        self._nodes = {name: node for node, name in enumerate(self._names)}
        columns = {shard: column for column, shard in enumerate(self.target)}
        matrix = np.zeros((len(self.rows), len(columns)), np.complex128)
        groups: dict[int, list[int]] = {}
        for member in assign.members:
            for shard, value in self.rows.get(member.name, {}).items():
                matrix[self._nodes[member.name], columns[shard]] = value / self.target[shard]
            if member.terms:
                groups.setdefault(member.group, []).append(self._nodes[member.name])
        self._decoder = Decoder(matrix.round(14), list(groups.values()), assign.quorum)

    def load(self, shards: Collection[int]) -> float:
        """Return how many typical shards these are worth."""
        return sum(self._costs[shard] for shard in shards) if self._costs else len(shards)

    def weights(self, names: Collection[str]) -> dict[str, complex] | None:
        found = self._decoder.weights([self._nodes[name] for name in names])
        return {self._names[node]: weight for node, weight in found.items()} if found else None


@dataclass(eq=False)
class Part:
    """A row or a piece, and the child that is asked for it. Without a child it has only pieces."""

    child: str
    number: int
    terms: dict[int, complex]
    asked_at: float = 0.0
    answered_at: float = 0.0
    reply: Reply | None = None
    refused: bool = False
    """Its reply was bad, and no other is taken."""
    pieces: list[Part] = field(default_factory=list)

    def answers(self) -> list[Part] | None:
        """Return the answered parts that add up to this one, or None if there are none such."""
        if self.reply or not self.terms:
            return [self] if self.reply else []
        found: list[Part] = []
        for piece in self.pieces:
            if (answers := piece.answers()) is None:
                return None
            found += answers
        return found or None

    def walk(self) -> Iterator[Part]:
        yield self
        for piece in self.pieces:
            yield from piece.walk()

    def wanted(self) -> Iterator[Part]:
        """Yield the parts whose reply would still help."""
        if self.answers() is None:
            if self.child and not self.refused:
                yield self
            for piece in self.pieces:
                yield from piece.wanted()


@dataclass(frozen=True)
class CheckedSum:
    """A checked sum, with one note for each shard in it, and the replies that it was made from."""

    vector: Vector
    notes: tuple[Note, ...]
    replies: tuple[tuple[str, Reply], ...]
    residual: float
    attachments: Attachments

    @property
    def weight(self) -> float:
        return sum(note.weight for note in self.notes)


class Collector:
    """Collects the plan's sum, or with `terms` one that has no rows and is all dealt in pieces."""

    def __init__(
        self, code: Code, work: Work, complain: Complain, terms: dict[int, complex] | None = None
    ) -> None:
        self._code, self._length, self._complain = code, work.length, complain
        self._planned = terms is None
        self._target = code.target if terms is None else terms
        rows = code.rows if terms is None else {"": terms}
        if selected := frozenset(work.shards):
            rows = {n: {k: c for k, c in row.items() if k in selected} for n, row in rows.items()}
        if not code.exact:  # A child with nothing to do must not count towards the quorum.
            rows = {name: row for name, row in rows.items() if row}
        self.rows = {name: Part(name, OWN, row, work.sent_at) for name, row in rows.items()}
        self._disputed = False

    def parts(self) -> Iterator[Part]:
        return (part for row in self.rows.values() for part in row.walk())

    def wanted(self) -> Iterator[Part]:
        return (part for row in self.rows.values() for part in row.wanted())

    def weights(self, rows: Collection[str]) -> dict[str, complex] | None:
        """Return the weight of each of `rows` that the sum needs, or None if they are too few."""
        everyone = len(rows) == len(self.rows) > 0
        if self._planned and (self._code.exact or not everyone):
            return self._code.weights(rows)
        return dict.fromkeys(rows, 1 + 0j) if everyone else None

    def add(self, part: Part, reply: Reply) -> CheckedSum | None:
        """Take the reply for `part`, and return the sum if it is now known."""
        if fault := self._fault_of(part, reply):
            part.refused = True
            self._complain(part.child, *fault)
            return None
        part.reply = reply
        return self._decode()

    def settle(self, present: Collection[str]) -> None:
        """If copies still disagree and no third opinion can come, set aside all who differ."""
        if self._disputed and not any(part.child in present for part in self.wanted()):
            self._disputed = False
            notes = self._notes()
            disputes = check.opponents(notes)
            for name in disputes or notes:
                self._set_aside(name, disputes.get(name, ()))

    def _fault_of(self, part: Part, reply: Reply) -> tuple[str, str] | None:
        if len(reply.body) != 4 * padded(self._length):
            return "check", f"its reply has {len(reply.body) // 4} elements, not {self._length}"
        due, noted = part.terms.keys(), {note.shard for note in reply.notes}
        whole = noted == due if self._code.exact else noted <= due
        if not whole or len(noted) != len(reply.notes) or not noted.issuperset(reply.attachments):
            return "check", "its reply is for other shards than the plan's"
        error = check.residual(_vector(reply), reply.notes, part.terms, self._code.seed)
        if error == np.inf:
            return "non-finite", "its reply is not finite"
        if error > check.LIMIT:
            return "check", f"its reply fails the round's check (residual {error:.1e})"
        return None

    def _decode(self) -> CheckedSum | None:
        while used := self._weighted_replies():
            terms = ((weight, _vector(reply)) for weight, _, reply in used)
            with np.errstate(all="ignore"):
                vector = combine(terms, padded(self._length))
            notes = {note.shard: note for _, _, reply in used for note in reply.notes}
            error = check.residual(vector, notes.values(), self._target, self._code.seed)
            if error <= check.LIMIT and self._drifted(used):
                continue
            if error <= check.LIMIT:
                attached = {k: a for _, _, reply in used for k, a in reply.attachments.items()}
                replies = tuple((child, reply) for _, child, reply in used)
                ordered = tuple(notes[shard] for shard in sorted(notes))
                return CheckedSum(vector, ordered, replies, error, attached)
            self._disputed = True
            disputes = check.opponents(self._notes())
            most = max(map(len, disputes.values()), default=0)
            suspects = [name for name, others in disputes.items() if len(others) == most]
            if len(suspects) != 1:
                break
            self._disputed = False
            self._set_aside(suspects[0], disputes[suspects[0]])
        return None

    def _drifted(self, used: list[tuple[complex, str, Reply]]) -> bool:
        """Say whether mixed copies differed in small elements, and have been set aside for that.

        A plan that can change to plain sums does so. A fixed scheme goes on, with a warning.
        """
        if all(weight == 1 for weight, _, _ in used):
            return False
        notes: dict[str, list[Note]] = {}
        for _, child, reply in used:
            notes.setdefault(child, []).extend(reply.notes)
        names = sorted(check.drifting(notes))
        if self._code.hands_on:
            for name in names:
                self._set_aside(name, set(names) - {name})
        elif names and not self._code.warned_of_drift:
            self._code.warned_of_drift = True
            self._complain(names[0], "warning", _DRIFT)
        return bool(names) and self._code.hands_on

    def _weighted_replies(self) -> list[tuple[complex, str, Reply]]:
        answers = {name: row.answers() for name, row in self.rows.items()}
        known = {name: parts for name, parts in answers.items() if parts is not None}
        return [
            (weight, part.child, part.reply)
            for name, weight in (self.weights(known) or {}).items()
            for part in known[name]
            if part.reply
        ]

    def _notes(self) -> dict[str, list[Note]]:
        notes: dict[str, list[Note]] = {}
        for part in self.parts():
            if part.reply:
                notes.setdefault(part.child, []).extend(part.reply.notes)
        return notes

    def _set_aside(self, name: str, others: Collection[str]) -> None:
        for part in self.parts():
            if part.child == name:
                part.reply, part.refused = None, True
        against = ", ".join(sorted(others)) or "the others"
        self._complain(name, "disagree", f"its copy of a shard differs from that of {against}")


def _vector(reply: Reply) -> Vector:
    return np.frombuffer(reply.body, np.float32)
