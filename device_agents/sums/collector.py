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

from device_agents.protocol.filling import is_broken
from device_agents.protocol.first_release import Coefficient
from device_agents.protocol.messages import OWN, Attachments, Note, Reply, Work
from device_agents.sums import check
from device_agents.sums.code import Code
from device_agents.sums.form import ELEMENT_BYTES, Vector, bytes_of, combine, padded, vector_of
from device_agents.sums.running import RunningSum, Weighted

Complain = Callable[[str, str, str], None]
"""Takes the device, the kind of fault, and a sentence."""

_LONG = 1 << 21
"""A sum of more elements is added up in steps, which skip the zeros of frozen arrays."""

_DRIFT = (
    "copies of a shard differ in small elements, as between a GPU and a CPU, and the code "
    'magnifies that; set code = "repetition"'
)


@dataclass(eq=False)
class Part:
    """A row or a piece, and the child that is asked for it. Without a child it has only pieces."""

    child: str
    number: int
    terms: dict[int, Coefficient]
    asked_at: float = 0.0
    answered_at: float = 0.0
    reply: Reply | None = None
    refused: bool = False
    """Its reply was bad, and no other is taken."""
    pieces: list[Part] = field(default_factory=list)
    arriving: Reply | None = None
    """Its reply, while the body of that is still on its way."""

    @property
    def awaits_reply(self) -> bool:
        return bool(self.terms) and not (self.reply or self.refused)

    def answers(self, early: bool = False) -> list[tuple[str, Reply]] | None:
        """Return the children and replies that add up to this part, or None if there are none such.

        With `early`, replies that are still arriving count.
        """
        if reply := self.reply or (self.arriving if early else None):
            return [(self.child, reply)]
        if not self.terms:
            return []
        found: list[tuple[str, Reply]] = []
        for piece in self.pieces:
            if (answers := piece.answers(early)) is None:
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
    ran: bool = False
    """Whether it is the running sum, which has been passed on already."""

    @property
    def weight(self) -> float:
        return sum(note.weight for note in self.notes)


class Collector:
    """Collects the plan's sum, or with `terms` one that has no rows and is all dealt in pieces."""

    def __init__(
        self,
        code: Code,
        work: Work,
        complain: Complain,
        terms: dict[int, Coefficient] | None = None,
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
        self.running: RunningSum | None = None
        self._disputed = False

    def parts(self) -> Iterator[Part]:
        return (part for row in self.rows.values() for part in row.walk())

    def wanted(self) -> Iterator[Part]:
        return (part for row in self.rows.values() for part in row.wanted())

    def weights(self, rows: Collection[str]) -> dict[str, Coefficient] | None:
        """Return the weight of each of `rows` that the sum needs, or None if they are too few."""
        everyone = len(rows) == len(self.rows) > 0
        if self._planned and (self._code.exact or not everyone):
            return self._code.weights(rows)
        return dict.fromkeys(rows, 1.0) if everyone else None

    def add(self, part: Part, reply: Reply) -> CheckedSum | None:
        """Take the reply for `part`, and return the sum if it is now known."""
        part.arriving = None
        if fault := self._misfit(part, reply) or self._fault_of(part, reply):
            part.refused = True
            self._stop_running_on(part.child)
            self._complain(part.child, *fault)
            return None
        part.reply = reply
        return self._decode()

    def follow(self, part: Part, reply: Reply) -> RunningSum | None:
        """Take what there is of a reply. Return the running sum if that lets one begin."""
        if self.running and self.running.broken:
            self.stop_running()
        began = None
        if part.arriving is not reply and not self._misfit(part, reply):
            if part.arriving:
                self._stop_running_on(part.child)
            part.arriving = reply
            if not self.running and (terms := self._weighted_replies(early=True)):
                began = self.running = RunningSum(terms)
        if self.running:
            self.running.advance()
        return began

    def stop_running(self) -> None:
        if self.running:
            self.running.abandon()
        self.running = None

    def settle(self, present: Collection[str]) -> None:
        """If copies still disagree and no third opinion can come, set aside all who differ."""
        for part in self.parts():
            if part.arriving and (part.child not in present or is_broken(part.arriving.body)):
                part.arriving = None
                self._stop_running_on(part.child)
        if self._disputed and not any(part.child in present for part in self.wanted()):
            self._disputed = False
            notes = self._notes()
            disputes = check.opponents(notes)
            for name in disputes or notes:
                self._set_aside(name, disputes.get(name, ()))

    def _stop_running_on(self, child: str) -> None:
        if self.running and any(term.child == child for term in self.running.terms):
            self.stop_running()

    def _misfit(self, part: Part, reply: Reply) -> tuple[str, str] | None:
        """Return what is wrong with a reply's header."""
        if len(reply.body) != bytes_of(self._length):
            elements = len(reply.body) // ELEMENT_BYTES
            return "check", f"its reply has {elements} elements, not {self._length}"
        due, noted = part.terms.keys(), {note.shard for note in reply.notes}
        whole = noted == due if self._code.exact else noted <= due
        if not whole or len(noted) != len(reply.notes) or not noted.issuperset(reply.attachments):
            return "check", "its reply is for other shards than the plan's"
        return None

    def _fault_of(self, part: Part, reply: Reply) -> tuple[str, str] | None:
        error = check.residual(vector_of(reply.body), reply.notes, part.terms, self._code.seed)
        if error == np.inf:
            return "non-finite", "its reply is not finite"
        if error > check.LIMIT:
            return "check", f"its reply fails the round's check (residual {error:.1e})"
        return None

    def _decode(self) -> CheckedSum | None:
        while used := self._weighted_replies():
            vector = self._added_up(used)
            notes, attachments = notes_of(used), attachments_of(used)
            error = check.residual(vector, notes, self._target, self._code.seed)
            if error <= check.LIMIT and self._drifted(used):
                continue
            if error <= check.LIMIT:
                if self.running:
                    self.running.release()
                replies = tuple((child, reply) for _, child, reply in used)
                return CheckedSum(vector, notes, replies, error, attachments, bool(self.running))
            self.stop_running()
            self._disputed = True
            disputes = check.opponents(self._notes())
            most = max(map(len, disputes.values()), default=0)
            suspects = [name for name, others in disputes.items() if len(others) == most]
            if len(suspects) != 1:
                break
            self._disputed = False
            self._set_aside(suspects[0], disputes[suspects[0]])
        return None

    def _added_up(self, used: list[Weighted]) -> Vector:
        if self.running and self.running.is_of(used):
            self.running.advance()
            return self.running.vector
        self.stop_running()
        if self._length > _LONG:
            (at_once := RunningSum(used)).advance()
            return at_once.vector
        with np.errstate(all="ignore"):
            return combine([(term.weight, term.vector) for term in used], padded(self._length))

    def _drifted(self, used: list[Weighted]) -> bool:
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

    def _weighted_replies(self, early: bool = False) -> list[Weighted]:
        answers = {name: row.answers(early) for name, row in self.rows.items()}
        known = {name: parts for name, parts in answers.items() if parts is not None}
        return [
            Weighted(weight, child, reply)
            for name, weight in (self.weights(known) or {}).items()
            for child, reply in known[name]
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
                part.reply, part.arriving, part.refused = None, None, True
        self._stop_running_on(name)
        against = ", ".join(sorted(others)) or "the others"
        self._complain(name, "disagree", f"its copy of a shard differs from that of {against}")


def notes_of(terms: Iterable[Weighted]) -> tuple[Note, ...]:
    notes = {note.shard: note for term in terms for note in term.reply.notes}
    return tuple(notes[shard] for shard in sorted(notes))


def attachments_of(terms: Iterable[Weighted]) -> Attachments:
    return {shard: data for term in terms for shard, data in term.reply.attachments.items()}
