"""What one child owes of a sum. That each shard counts exactly once follows from the structure.

A part that is late may be split into *backup tasks*, which other children compute with its
coefficients. It is known from its own reply or from all of its backups, never from both. Shards
that its child has not begun may also be *stolen*. Those leave its terms, and become parts of their
own, which are needed as well. Any of these may be backed up, or stolen from, in turn.

Under a quorum a sum is passed on in *instalments*. One that arrives is split off its part, just as
stolen shards are. One that leaves is made of whole parts, which are then *taken* for good.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field, replace

from device_agents.protocol.messages import Coefficient, Reply


@dataclass(eq=False)
class Part:
    """Some shards with their coefficients, and the child that is asked for their sum.

    It is a child's own work in the round, a backup task, or stolen work. A part with no child is
    computed only by its backups.
    """

    child: str
    number: int
    terms: dict[int, Coefficient]
    asked_at: float = 0.0
    workers: dict[int, str] = field(default_factory=dict)
    """The worker that each shard is meant for, if that is not the child itself."""
    answered_at: float = 0.0
    reply: Reply | None = None
    rejected: bool = False
    """Its reply was bad, and no other is taken from this child."""
    arriving: Reply | None = None
    """Its reply, while the body of that is still on its way."""
    backups: list[Part] = field(default_factory=list)
    """The backup tasks, which together compute the same terms."""
    stolen: list[Part] = field(default_factory=list)
    """The parts that were made of the shards which its child has given up, or sent ahead."""
    stealing: dict[int, str] = field(default_factory=dict)
    """The shards that its child has just been asked to give up, and the thief of each."""
    kept: set[int] = field(default_factory=set)
    """The shards that its child has refused to give up, since it last reported them as queued."""
    may_lack: set[int] = field(default_factory=set)
    """All the shards that a steal has ever asked for. Its reply may lack no others."""
    taken: bool = False
    """Whether the sum of its terms has been passed on in an instalment."""

    @property
    def awaits_reply(self) -> bool:
        """Whether it has shards left, and has had no reply, good or bad."""
        return bool(self.terms) and not (self.reply or self.rejected or self.taken)

    def shards_by_worker(self) -> dict[str, list[int]]:
        """Return the shards that each worker is meant to compute, in order."""
        found: dict[str, list[int]] = {}
        for shard in self.terms:
            found.setdefault(self.workers.get(shard, self.child), []).append(shard)
        return found

    def begin_steal(self, shard: int, thief: str) -> None:
        """Note that the child is being asked to give up `shard`, for the worker `thief`."""
        self.stealing[shard] = thief
        self.may_lack.add(shard)

    def remove_shards(self, shards: Iterable[int]) -> dict[int, Coefficient]:
        """Remove those `shards` that a steal has asked for, and return their coefficients.

        If any is removed, the backup tasks are dropped, since they include it.
        """
        taken = {k: self.terms.pop(k) for k in shards if k in self.may_lack and k in self.terms}
        if taken:
            self.backups = []
        return taken

    def split_off(self, shards: Collection[int]) -> Part | None:
        """Return the request that an instalment with these `shards` answers.

        That is this one, or else a new one to which they move. Return None if some are not owed
        here, as when the instalment has come before.
        """
        if not (shards and self.terms.keys() >= set(shards)):
            return None
        for shard in shards:
            self.stealing.pop(shard, None)
        if len(shards) == len(self.terms):
            return self
        terms, self.backups = {shard: self.terms.pop(shard) for shard in shards}, []
        self.stolen.append(Part(self.child, self.number, terms, self.asked_at, self.workers))
        return self.stolen[-1]

    def answered(self) -> Iterator[Part]:
        """Yield the requests, this one or those split from it, that are answered and not taken."""
        if self.own_answers():
            yield self
        for part in self.stolen:
            yield from part.answered()

    def take(self) -> None:
        """Count this answered request, with its backup tasks, as passed on, and free their sums."""
        for part in (self, *(part for backup in self.backups for part in backup.walk())):
            part.taken, part.arriving = True, None
            part.reply = part.reply and replace(part.reply, body=b"", attachments={})

    def answers(self, early: bool = False) -> list[tuple[str, Reply]] | None:
        """Return the replies, with their children, that add up to the sum first asked for here.

        They come from the child or its backup workers, and from the workers that stole shards.
        Return None if some are missing. With `early`, replies that are still arriving count.
        """
        own = self.own_answers(early)
        if own is None or not self.stolen:
            return own
        others = _all_answers(self.stolen, early)
        return None if others is None else own + others

    def own_answers(self, early: bool = False) -> list[tuple[str, Reply]] | None:
        """Return the child's reply, or else those of all its backup workers, each with its sender.

        Shards that were stolen or taken are left out. Return None if some reply is missing. With
        `early`, replies that are still arriving count.
        """
        if self.taken:
            return []
        if reply := self.reply or (self.arriving if early else None):
            return [(self.child, reply)]
        if not self.terms:
            return []
        return _all_answers(self.backups, early) if self.backups else None

    def walk(self) -> Iterator[Part]:
        """Yield this request, and its backup tasks and stolen work, at any depth."""
        yield self
        for part in (*self.backups, *self.stolen):
            yield from part.walk()

    def wanted(self) -> Iterator[Part]:
        """Yield this request, its backup tasks and stolen work, where a reply would still help."""
        if self.own_answers() is None:
            if self.child and not self.rejected:
                yield self
            for backup in self.backups:
                yield from backup.wanted()
        for part in self.stolen:
            yield from part.wanted()

    def stealable(self) -> Iterator[Part]:
        """Yield the requests, this one or those split from it, whose shards can be stolen.

        Those are unanswered, and have no backup tasks.
        """
        if not self.child:
            for backup in self.backups:
                yield from backup.stealable()
        elif self.awaits_reply and not self.backups:
            yield self
        for part in self.stolen:
            yield from part.stealable()


def _all_answers(parts: Iterable[Part], early: bool) -> list[tuple[str, Reply]] | None:
    """Return the replies, with their children, that add up to all the requests in `parts`.

    Return None if some are missing. With `early`, replies that are still arriving count.
    """
    found: list[tuple[str, Reply]] = []
    for part in parts:
        if (answers := part.answers(early)) is None:
            return None
        found += answers
    return found
