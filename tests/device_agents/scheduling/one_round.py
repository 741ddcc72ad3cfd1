"""One round at a gateway, with no network and no clock: the test says what happens, and when."""

from device_agents.protocol.messages import (
    OWN,
    Assign,
    Assignment,
    Backlog,
    Cost,
    Job,
    Member,
    Queue,
    Released,
    Reply,
    Term,
    Work,
)
from device_agents.roles.round import Round
from device_agents.scheduling.backups import Availability, BackupBudget
from device_agents.scheduling.estimates import SpeedEstimator
from device_agents.scheduling.patience import Patience
from device_agents.sums.code import Code
from device_agents.sums.encoding import Contribution, Encoding
from device_agents.sums.form import body_of

SHARDS = 12


class _Indicator:
    def load(self, work):
        pass

    def contribute(self, shard, vector):
        vector[:] = 0
        vector[shard] = 1
        return Contribution(1.0)


def _terms(shards):
    return tuple(Term(shard, 1.0, 0.0) for shard in shards)


class OneRound:
    """A round that begins at time 0, in which each worker of `rows` computes its shards.

    A shard takes 1 s, unless `shard_s` has another time for its worker. Every worker holds every
    shard, unless `holds` says which it does. With `history` the round follows the plan, and the
    gateway knows only those past timings. Else it is scheduled, with `costs` for unusual shards.
    """

    def __init__(
        self, rows, shard_s=(), holds=(), costs=(), history=None, budget=None, expected_s=0, **plan
    ):
        shards = sorted(shard for row in rows.values() for shard in row)
        members = tuple(
            Member(
                name,
                0 if row else -1,
                _terms(row),
                tuple({*dict(holds).get(name, shards)} - {*row}),
            )
            for name, row in rows.items()
        )
        job = Job("indicator", 0, SHARDS)
        assign = Assign(1, job, _terms(shards), members=members, **{"uses_backups": True, **plan})
        places = {m.name: Assign(1, job, m.terms, standby=m.standby) for m in members}
        keys = {}
        if history is None:
            keys["assignments"] = tuple(
                Assignment(name, tuple(row), 1e3 * dict(shard_s).get(name, 1))
                for name, row in rows.items()
            )
            keys["costs"] = tuple(
                {**{k: Cost(k, 1) for k in shards}, **{c.shard: c for c in costs}}.values()
            )
        self.work = Work(1, 1, 1, SHARDS, expected_ms=1e3 * expected_s, **keys)
        self.budget, self.workers = budget or BackupBudget(), set(rows)
        speeds = history or SpeedEstimator(slack=1)
        code, self.patience = Code(assign, places), Patience(speeds.slack)
        self.round = Round(code, self.work, speeds, self.budget, _no_complaint, self.patience)
        self.round.open_own_sum()

    def reschedule(self, now, gone=(), old=(), **keys):
        """Run the scheduler, and return the thief of each shard that it has begun to steal."""
        able = self.workers - set(gone)
        children = Availability(able, able - set(old), able - set(old), **keys)
        robbed = self.round.reschedule(children, now)
        return {shard: thief for part in robbed for shard, thief in part.stealing.items()}

    @property
    def extra(self):
        """The shards that each worker owes beyond its row, as backup tasks or as stolen work."""
        found = {}
        for part in self.round.wanted():
            if part.number != OWN:
                found.setdefault(part.child, []).extend(sorted(part.terms))
        return found

    def reply(self, now, worker, extra=False, without=()):
        """Answer a worker's row, or its first extra part. Return the sum if that completes it."""
        parts = (p for p in self.round.wanted() if p.child == worker and (p.number != OWN) == extra)
        part, encoding = next(parts), Encoding()
        terms = [term for term in part.terms.items() if term[0] not in without]
        encoding.run(_Indicator(), self.work, terms, 0, lambda: False, lambda: 0.0, lambda _: True)
        held_ms, body = 1e3 * (now - part.asked_at), body_of(encoding.total)
        reply = Reply(1, 0.0, held_ms, tuple(encoding.notes), body=body, part=part.number)
        return self.round.add_reply(worker, reply, now)

    def report(self, now, worker, shards, begun_s=0.0):
        """Give a worker's word that it began the first of `shards` `begun_s` ago."""
        backlog = Backlog(1, (OWN,), (Queue("", tuple(shards), 1e3 * begun_s),))
        self.round.add_backlog(worker, backlog, now)

    def answer_steal(self, now, worker, given=(), kept=()):
        return self.round.add_released(worker, Released(1, OWN, tuple(given), tuple(kept)), now)


def _no_complaint(*fault):
    raise AssertionError(fault)
