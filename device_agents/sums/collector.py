"""One round at a parent: check each reply as it comes, and decode as soon as that is possible."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import Callable

import numpy as np

from device_agents.protocol.messages import Assign, Attachments, Note, Reply, Term, Work
from device_agents.sums import check
from device_agents.sums.decoder import Decoder, Vector, combine, padded

Complain = Callable[[str, str, str], None]
"""Takes the device, the kind of fault, and a sentence."""


def coefficients(terms: Iterable[Term]) -> dict[int, complex]:
    return {term.shard: complex(term.real, term.imag) for term in terms}


class Code:
    """A parent's layer of a plan: what its children send, and what it must make of that."""

    def __init__(self, assign: Assign) -> None:
        self.seed = assign.job.seed
        self.exact = not assign.quorum
        self.target = coefficients(assign.terms)
        self.rows = {m.name: coefficients(m.terms) for m in assign.members if m.terms}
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

    def weights(self, names: Collection[str]) -> dict[str, complex] | None:
        found = self._decoder.weights([self._nodes[name] for name in names])
        return {self._names[node]: weight for node, weight in found.items()} if found else None


@dataclass(frozen=True)
class CheckedSum:
    """A checked sum, with one note for each shard in it, and the replies that it was made from."""

    vector: Vector
    notes: tuple[Note, ...]
    replies: dict[str, Reply]
    residual: float
    attachments: Attachments

    @property
    def weight(self) -> float:
        return sum(note.weight for note in self.notes)


class Collector:
    def __init__(self, code: Code, work: Work, complain: Complain) -> None:
        self.work = work
        self.waiting = set(code.rows)
        """The children that have neither replied nor been set aside."""
        self._code = code
        self._complain = complain
        self._selected = frozenset(work.shards)
        self._replies: dict[str, Reply] = {}
        self._disputed = False

    def add(self, name: str, reply: Reply) -> CheckedSum | None:
        """Take a reply, and return the sum if it is now known. A repeated reply is ignored."""
        if name not in self.waiting:
            return None
        self.waiting.remove(name)
        if fault := self._fault_of(name, reply):
            self._complain(name, *fault)
            return None
        self._replies[name] = reply
        return self._decode()

    def settle(self, silent: Collection[str]) -> None:
        """If copies still disagree and no third opinion can come, set aside all who differ."""
        if self._disputed and not self.waiting.difference(silent):
            self._disputed = False
            disputes = self._opponents()
            for name in disputes or list(self._replies):
                self._set_aside(name, disputes.get(name, ()))

    def _fault_of(self, name: str, reply: Reply) -> tuple[str, str] | None:
        row = self._code.rows[name]
        if len(reply.body) != 4 * padded(self.work.length):
            return "check", f"its reply has {len(reply.body) // 4} elements, not {self.work.length}"
        due = row.keys() & self._selected if self._selected else row.keys()
        noted = {note.shard for note in reply.notes}
        if len(noted) != len(reply.notes) or not (
            noted == due if self._code.exact else noted <= due
        ):
            return "check", "its reply is for other shards than the plan's"
        error = check.residual(_vector(reply), reply.notes, row, self._code.seed)
        if error == np.inf:
            return "non-finite", "its reply is not finite"
        if error > check.LIMIT:
            return "check", f"its reply fails the round's check (residual {error:.1e})"
        return None

    def _decode(self) -> CheckedSum | None:
        while weights := self._code.weights(self._replies):
            used = {name: self._replies[name] for name in weights}
            terms = ((weights[name], _vector(reply)) for name, reply in used.items())
            with np.errstate(all="ignore"):
                vector = combine(terms, padded(self.work.length))
            notes = {note.shard: note for reply in used.values() for note in reply.notes}
            error = check.residual(vector, notes.values(), self._code.target, self._code.seed)
            if error <= check.LIMIT:
                attached = {k: a for reply in used.values() for k, a in reply.attachments.items()}
                ordered = tuple(notes[k] for k in sorted(notes))
                return CheckedSum(vector, ordered, used, error, attached)
            self._disputed = True
            disputes = self._opponents()
            most = max(map(len, disputes.values()), default=0)
            suspects = [name for name, others in disputes.items() if len(others) == most]
            if len(suspects) != 1:
                break
            self._disputed = False
            self._set_aside(suspects[0], disputes[suspects[0]])
        return None

    def _opponents(self) -> dict[str, set[str]]:
        return check.opponents({name: reply.notes for name, reply in self._replies.items()})

    def _set_aside(self, name: str, others: Collection[str]) -> None:
        del self._replies[name]
        against = ", ".join(sorted(others)) or "the others"
        self._complain(name, "disagree", f"its copy of a shard differs from that of {against}")


def _vector(reply: Reply) -> Vector:
    return np.frombuffer(reply.body, np.float32)
