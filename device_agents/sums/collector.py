"""One sum at a parent: check each reply as it comes, and decode as soon as that is possible.

Each child owes one *row*: of the plan's code, or of the round's own schedule. `part.py` shows why
each shard counts exactly once, whoever computes it in the end.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from typing import Callable

import numpy as np

from device_agents.protocol.filling import is_broken
from device_agents.protocol.messages import OWN, Attachments, Body, Coefficient, Note, Reply, Work
from device_agents.protocol.names import gateway_of
from device_agents.sums import check
from device_agents.sums.code import Code
from device_agents.sums.form import Vector, body_of, vector_of
from device_agents.sums.part import Part
from device_agents.sums.quantized import BY_GATEWAY, Quantizer, quantized_form, reply_bytes
from device_agents.sums.running import (
    QuantizedSum,
    RunningSum,
    Weighted,
    added_up,
    projected_error_in,
)

Complain = Callable[[str, str, str], None]
"""Takes the device, the kind of fault, and a sentence."""

_DRIFT = (
    "replicas of a shard give slightly different gradients, as a GPU and a CPU do, and decoding "
    'magnifies that; set code = "repetition"'
)


@dataclass(frozen=True)
class CheckedSum:
    """A checked sum, with one note for each shard in it, and the replies that it was made from."""

    vector: Vector
    notes: tuple[Note, ...]
    replies: tuple[tuple[str, Reply], ...]
    residual: float
    """The relative error that its check found."""
    attachments: Attachments
    ran: Body | None = None
    """Its body, if it is the running sum, which has been passed on already."""
    projected_error: complex = 0j
    """What quantizing the replies has added to its projection, which the check allows for."""

    @property
    def weight(self) -> float:
        """The total weight of its shards, which is usually their number of examples."""
        return sum(note.weight for note in self.notes)

    def body(self, work: Work, seed: int) -> Body:
        """Return the sum's bytes as a gateway sends them, quantized if `work` asks for that.

        `seed` is the run's, from which quantization draws its random numbers.
        """
        if self.ran is not None:
            return self.ran
        if form := quantized_form(work):
            quantizer = Quantizer(form, seed, work.round, BY_GATEWAY, self.notes)
            return quantizer.whole(self.vector, self.projected_error)
        return body_of(self.vector)


class Collector:
    """Checks the replies for one sum, and decodes it as soon as they allow.

    That is the work's own sum, or with `terms` that of a backup task, which starts with no child.
    """

    def __init__(
        self,
        code: Code,
        work: Work,
        complain: Complain,
        terms: dict[int, Coefficient] | None = None,
    ) -> None:
        self._code, self._work, self._complain = code, work, complain
        self._quantized, self._bytes = quantized_form(work), reply_bytes(work)
        self._planned = terms is None and not work.assignments
        if terms is not None:
            self._target, self.rows = terms, {"": Part("", OWN, dict(terms), work.sent_at)}
        elif work.assignments:
            self._target = {
                shard: 1.0 for assignment in work.assignments for shard in assignment.shards
            }
            self.rows = _scheduled_rows(work)
        else:
            self._target, self.rows = code.target, _planned_rows(code, work)
        self.running: RunningSum | None = None
        self._disputed = False

    def parts(self) -> Iterator[Part]:
        """Yield every request for this sum: the children's own, backup tasks, and stolen work."""
        return (part for row in self.rows.values() for part in row.walk())

    def wanted(self) -> Iterator[Part]:
        """Yield the requests to children whose reply would still help."""
        return (part for row in self.rows.values() for part in row.wanted())

    def stealable(self) -> Iterator[Part]:
        """Yield the unanswered requests that have no backup tasks, whose shards can be stolen."""
        return (part for row in self.rows.values() for part in row.stealable())

    def weights(self, rows: Collection[str]) -> dict[str, Coefficient] | None:
        """Return each needed child's weight in decoding the sum, or None if they are too few.

        `rows` names the children whose own shards are taken to be answered.
        """
        everyone = len(rows) == len(self.rows) > 0
        if self._planned and (self._code.exact or not everyone):
            return self._code.weights(rows)
        return dict.fromkeys(rows, 1.0) if everyone else None

    def add(self, part: Part, reply: Reply) -> CheckedSum | None:
        """Check the reply to the request `part`, and return the sum if it is now known.

        A bad reply is reported as a fault, and no other is taken for that request.
        """
        part.arriving = None
        if fault := self._header_fault(part, reply) or self._body_fault(part, reply):
            part.rejected = True
            self._stop_running_on(part.child)
            self._complain(part.child, *fault)
            return None
        part.reply = reply
        return self.decode()

    def answered(self) -> list[Part]:
        """Return the answered requests that are in no instalment yet."""
        return [part for row in self.rows.values() for part in row.answered()]

    def instalment(self, parts: Iterable[Part]) -> CheckedSum | None:
        """Return the plain sum of these answered requests, or None if it fails its check."""
        self.stop_running()
        replies = (answer for part in parts for answer in part.own_answers() or ())
        return self._checked([Weighted(1.0, child, reply) for child, reply in replies])

    def recalled(self, child: str, reply: Reply) -> CheckedSum | None:
        """Return a worker's reply from an earlier round as a sum, or None if it fails the check."""
        fits = len(reply.body) == self._bytes
        return self._checked([Weighted(1.0, child, reply)]) if fits else None

    def _checked(self, used: list[Weighted]) -> CheckedSum | None:
        """Return the sum of replies whose coefficients are all 1, or None if it fails its check."""
        vector, notes = added_up(used, self._work), notes_of(used)
        projected_error = projected_error_in(used) if self._quantized else 0j
        ones = {note.shard: 1.0 for note in notes}
        error = check.residual(vector, notes, ones, self._code.seed, projected_error)
        if error > check.LIMIT:
            return None
        replies = tuple((child, reply) for _, child, reply in used)
        attachments = attachments_of(used)
        return CheckedSum(vector, notes, replies, error, attachments, None, projected_error)

    def follow(self, part: Part, reply: Reply) -> RunningSum | None:
        """Take the still arriving reply to the request `part`, and add up what has come.

        A *running* sum is added up, and sent on, while its replies arrive. Return it if this reply
        lets it begin, and otherwise None.
        """
        if self.running and self.running.broken:
            self.stop_running()
        began = None
        if part.arriving is not reply and not self._header_fault(part, reply):
            if part.arriving:
                self._stop_running_on(part.child)
            part.arriving = reply
            if not self.running and (terms := self._weighted_replies(early=True)):
                began = self.running = self._new_running_sum(terms)
        if self.running:
            self.running.advance()
        return began

    def stop_running(self) -> None:
        """Abandon any sum that is being streamed upward, so its receiver never completes it."""
        if self.running:
            self.running.abandon()
        self.running = None

    def settle(self, present: Collection[str]) -> None:
        """Give up on replies that have stopped arriving, and end a dispute that nobody can decide.

        If replicas disagree and no `present` child can give a third result, all who differ are
        rejected.
        """
        for part in self.parts():
            if part.arriving and (part.child not in present or is_broken(part.arriving.body)):
                part.arriving = None
                self._stop_running_on(part.child)
        if self._disputed and not any(part.child in present for part in self.wanted()):
            self._disputed = False
            notes = self._notes()
            disputes = check.disagreeing_replicas(notes)
            for name in disputes or notes:
                self._reject_as_disagreeing(name, disputes.get(name, ()))

    def _new_running_sum(self, terms: list[Weighted]) -> RunningSum:
        """Return a sum of `terms` that grows as they arrive, quantized if the work asks for it."""
        if not (form := self._quantized):
            return RunningSum(terms, self._work.bits)
        quantizer = Quantizer(form, self._code.seed, self._work.round, BY_GATEWAY, notes_of(terms))
        return QuantizedSum(terms, form, quantizer)

    def _stop_running_on(self, child: str) -> None:
        """Abandon the sum that is being streamed upward, if it includes a reply of `child`."""
        if self.running and any(term.child == child for term in self.running.terms):
            self.stop_running()

    def _header_fault(self, part: Part, reply: Reply) -> tuple[str, str] | None:
        """Return the kind and text of a fault if a reply has the wrong size or the wrong shards."""
        if len(reply.body) != self._bytes:
            return "check", f"its reply has {len(reply.body)} bytes, not {self._bytes}"
        due, noted = part.terms.keys(), {note.shard for note in reply.notes}
        whole = noted == due if self._code.exact else noted <= due
        if not whole or len(noted) != len(reply.notes) or not noted.issuperset(reply.attachments):
            return "check", "its reply is for other shards than the plan's"
        return None

    def _body_fault(self, part: Part, reply: Reply) -> tuple[str, str] | None:
        """Return the kind and text of a fault if a reply is not finite or fails its checksum."""
        body, seed = reply.body, self._code.seed
        if self._quantized:
            error = check.residual_of(
                self._quantized.projection(body, seed), reply.notes, part.terms
            )
        else:
            error = check.residual(vector_of(body, self._work.bits), reply.notes, part.terms, seed)
        if error == np.inf:
            return "non-finite", "its reply is not finite"
        if error > check.LIMIT:
            return "check", f"its reply fails the round's check (residual {error:.1e})"
        return None

    def decode(self) -> CheckedSum | None:
        """Return the checked sum, if the replies in hand give it.

        If the sum fails its check and one child disagrees with the most others, try again without
        it.
        """
        while used := self._weighted_replies():
            vector = self._add_up(used)
            notes, attachments = notes_of(used), attachments_of(used)
            projected_error = projected_error_in(used) if self._quantized else 0j
            error = check.residual(vector, notes, self._target, self._code.seed, projected_error)
            if error <= check.LIMIT and self._reject_drifting(used):
                continue
            if error <= check.LIMIT:
                if self.running:
                    self.running.release()
                replies = tuple((child, reply) for _, child, reply in used)
                ran = self.running.body if self.running else None
                return CheckedSum(vector, notes, replies, error, attachments, ran, projected_error)
            self.stop_running()
            self._disputed = True
            disputes = check.disagreeing_replicas(self._notes())
            most = max(map(len, disputes.values()), default=0)
            suspects = [name for name, others in disputes.items() if len(others) == most]
            if len(suspects) != 1:
                break
            self._disputed = False
            self._reject_as_disagreeing(suspects[0], disputes[suspects[0]])
        return None

    def _add_up(self, used: list[Weighted]) -> Vector:
        """Return the weighted sum of `used`, from the streamed sum if that has the same replies."""
        if self.running and self.running.is_of(used):
            self.running.advance()
            return self.running.vector
        self.stop_running()
        return added_up(used, self._work)

    def _reject_drifting(self, used: list[Weighted]) -> bool:
        """Reject the children in `used` whose results for a shard differ slightly; say if any were.

        That matters only where decoding mixes replicas, which magnifies the difference. A plan with
        backups can change to plain sums. A fixed scheme cannot, so it only warns.
        """
        if all(weight == 1 for weight, _, _ in used):
            return False
        notes: dict[str, list[Note]] = {}
        for _, child, reply in used:
            notes.setdefault(child, []).extend(reply.notes)
        names = sorted(check.drifting(notes))
        if self._code.uses_backups:
            for name in names:
                self._reject_as_disagreeing(name, set(names) - {name})
        elif names and not self._code.warned_of_drift:
            self._code.warned_of_drift = True
            self._complain(names[0], "warning", _DRIFT)
        return bool(names) and self._code.uses_backups

    def _weighted_replies(self, early: bool = False) -> list[Weighted]:
        """Return the replies that decode to the sum, with their weights; none if they are too few.

        With `early`, replies that are still arriving count.
        """
        answers = {name: row.answers(early) for name, row in self.rows.items()}
        known = {name: parts for name, parts in answers.items() if parts is not None}
        return [
            Weighted(weight, child, reply)
            for name, weight in (self.weights(known) or {}).items()
            for child, reply in known[name]
        ]

    def _notes(self) -> dict[str, list[Note]]:
        """Return each shard's weight and checksum in the replies so far, by child."""
        notes: dict[str, list[Note]] = {}
        for part in self.parts():
            if part.reply:
                notes.setdefault(part.child, []).extend(part.reply.notes)
        return notes

    def _reject_as_disagreeing(self, name: str, others: Collection[str]) -> None:
        """Discard all replies of the child `name`, and report that it disagrees with `others`."""
        for part in self.parts():
            if part.child == name:
                part.reply, part.arriving, part.rejected = None, None, True
        self._stop_running_on(name)
        against = ", ".join(sorted(others)) or "the others"
        self._complain(name, "disagree", f"its result for a shard differs from that of {against}")


def _planned_rows(code: Code, work: Work) -> dict[str, Part]:
    """Return what each child owes under the plan, with only the shards that `work` selects."""
    selected, rows = frozenset(work.shards), {}
    for name, row in code.rows.items():
        terms = {k: c for k, c in row.items() if k in selected} if selected else dict(row)
        if terms or code.exact:  # A child with nothing to do must not count towards a quorum.
            rows[name] = Part(name, OWN, terms, work.sent_at)
    return rows


def _scheduled_rows(work: Work) -> dict[str, Part]:
    """Return what each child owes by the schedule in `work`: the sum of its workers' shards."""
    rows: dict[str, Part] = {}
    for assignment in work.assignments:
        for shard in assignment.shards:
            if (child := gateway_of(assignment.worker)) not in rows:
                rows[child] = Part(child, OWN, {}, work.sent_at)
            rows[child].terms[shard], rows[child].workers[shard] = 1.0, assignment.worker
    return rows


def notes_of(terms: Iterable[Weighted]) -> tuple[Note, ...]:
    """Return one note (a weight and a checksum) for each shard in these replies, in shard order."""
    notes = {note.shard: note for term in terms for note in term.reply.notes}
    return tuple(notes[shard] for shard in sorted(notes))


def attachments_of(terms: Iterable[Weighted]) -> Attachments:
    """Return the attachments of all these replies together, by shard."""
    return {shard: data for term in terms for shard, data in term.reply.attachments.items()}
