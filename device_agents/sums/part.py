"""What one child owes of a sum. That each shard counts exactly once follows from the structure.

A part that is late may be cut into *pieces*, which other children compute with its coefficients. It
is known from its own reply or from all of its pieces, never from both. A child may also give back
shards that it has not begun. Those leave its terms, and become parts of their own, which are needed
as well. Any of these may be cut, or give shards back, in turn.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from device_agents.protocol.messages import Coefficient, Reply


@dataclass(eq=False)
class Part:
    """A row or a piece, and the child that is asked for it. Without a child it has only pieces."""

    child: str
    number: int
    terms: dict[int, Coefficient]
    asked_at: float = 0.0
    workers: dict[int, str] = field(default_factory=dict)
    """The worker that each shard is meant for, if that is not the child itself."""
    answered_at: float = 0.0
    reply: Reply | None = None
    refused: bool = False
    """Its reply was bad, and no other is taken."""
    arriving: Reply | None = None
    """Its reply, while the body of that is still on its way."""
    pieces: list[Part] = field(default_factory=list)
    released: list[Part] = field(default_factory=list)
    recalled: dict[int, str] = field(default_factory=dict)
    """The shards that its child has just been asked to give back, and who is to get each."""
    kept: set[int] = field(default_factory=set)
    """Those that it has refused since it last reported them as waiting."""
    may_lack: set[int] = field(default_factory=set)
    """All that were ever recalled. Its reply may lack no others."""

    @property
    def awaits_reply(self) -> bool:
        return bool(self.terms) and not (self.reply or self.refused)

    def assignments(self) -> dict[str, list[int]]:
        found: dict[str, list[int]] = {}
        for shard in self.terms:
            found.setdefault(self.workers.get(shard, self.child), []).append(shard)
        return found

    def recall(self, shard: int, taker: str) -> None:
        self.recalled[shard] = taker
        self.may_lack.add(shard)

    def take_back(self, shards: Iterable[int]) -> dict[int, Coefficient]:
        """Return the terms that leave this part. Any pieces were cut with those, so they go."""
        taken = {k: self.terms.pop(k) for k in shards if k in self.may_lack and k in self.terms}
        if taken:
            self.pieces = []
        return taken

    def answers(self, early: bool = False) -> list[tuple[str, Reply]] | None:
        """Return the children and replies that add up to this part, or None if there are none such.

        With `early`, replies that are still arriving count.
        """
        own = self.own_answers(early)
        if own is None or not self.released:
            return own
        others = _all_answers(self.released, early)
        return None if others is None else own + others

    def own_answers(self, early: bool = False) -> list[tuple[str, Reply]] | None:
        """The same without the shards that it has given back."""
        if reply := self.reply or (self.arriving if early else None):
            return [(self.child, reply)]
        if not self.terms:
            return []
        return _all_answers(self.pieces, early) if self.pieces else None

    def walk(self) -> Iterator[Part]:
        yield self
        for part in (*self.pieces, *self.released):
            yield from part.walk()

    def wanted(self) -> Iterator[Part]:
        """Yield the parts whose reply would still help."""
        if self.own_answers() is None:
            if self.child and not self.refused:
                yield self
            for piece in self.pieces:
                yield from piece.wanted()
        for part in self.released:
            yield from part.wanted()

    def unrivalled(self) -> Iterator[Part]:
        """Yield the parts that alone compute their shards. Only those can give any up for good."""
        if not self.child:
            for piece in self.pieces:
                yield from piece.unrivalled()
        elif self.awaits_reply and not self.pieces:
            yield self
        for part in self.released:
            yield from part.unrivalled()


def _all_answers(parts: Iterable[Part], early: bool) -> list[tuple[str, Reply]] | None:
    found: list[tuple[str, Reply]] = []
    for part in parts:
        if (answers := part.answers(early)) is None:
            return None
        found += answers
    return found
