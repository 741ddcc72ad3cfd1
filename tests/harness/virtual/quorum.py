"""Rounds with a quorum on a virtual fleet, each checked against an estimate worked out here.

The check knows the boards' updates by their formula. All that it takes from the run is which shards
arrived together, and when.
"""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from device_agents.protocol.messages import Reply, Work
from hgc_fl.fleet import parse_fleet
from hgc_fl.records.checkpoint import Checkpoint, read_checkpoint, write_checkpoint
from hgc_fl.server.quorum.offsets import Update
from hgc_fl.server.quorum.rounds import Quorum, to_checkpoint
from tests.harness.virtual.fleet import VirtualFleet

_HOUR_S = 3600.0


def sites_text(shard_ms, keys="", coding='scheme = "uncoded"', site_ms=None):
    """Return a fleet file with a site g1, g2, ... for each list of workers' `shard_ms`."""
    text = f"[training]\n{keys}\n[coding]\n{coding}\n"
    for number, site in enumerate(shard_ms, 1):
        workers = (
            f'{{ name = "w-{n}", shard-ms = {ms}, jitter-ms = 2, transfer-ms = 2 }}'
            for n, ms in enumerate(site, 1)
        )
        text += f'[[gateway]]\nname = "g{number}"\ntransfer-ms = {(site_ms or {}).get(number, 2)}\n'
        text += f"worker = [{', '.join(workers)}]\n"
    return text


@dataclass(eq=False)
class _Question:
    """One round's training. A shard's state lists the workers whose results have been taken."""

    fleet: "QuorumFleet"
    round: int
    kind: str
    timeout_s: float = _HOUR_S
    needs_all: bool = False
    fresh: list = field(default_factory=list)
    mean: np.ndarray | None = None

    def works(self, shards):
        fleet = self.fleet
        states = {shard: fleet.states.get(shard, b"") + b"|" for shard in shards}
        keys = {"shards": tuple(shards), "attachments": states, "kind": self.kind}
        return [(Work(0, 0, self.round, fleet.shards, **keys), None)]

    def read(self, found, is_late):
        fleet, shards = self.fleet, frozenset(note.shard for note in found.notes)
        for shard in shards:
            before, _, worker = bytes(found.attachments[shard]).rpartition(b"|")
            assert before == fleet.states.get(shard, b""), "two calls began from one state"
            fleet.states[shard] = before + b"|" + worker
            assert (shard, self.round, self.kind) not in fleet.taken, "an update was taken twice"
            fleet.taken.add((shard, self.round, self.kind))
        if self.kind != "train":
            return []
        np.testing.assert_allclose(
            found.vector[: fleet.shards], fleet.total(shards, self.round), rtol=1e-5
        )
        if is_late:
            fleet.last |= dict.fromkeys(shards, (self, shards))
        else:
            self.fresh.append(shards)
        return [Update(found.vector, found.notes, {})]


class QuorumFleet(VirtualFleet):
    """`last` has each shard's last result: its question, and the shards that came with it."""

    def __init__(self, text, **keys):
        self.training = (fleet := parse_fleet(text, "the test", Path())).training
        self.states, self.taken, self.last, self.recalls = {}, set(), {}, 0
        super().__init__(fleet, **keys)
        self.examples = lambda shard: 10.0 + shard % 3

    def start_server(self):
        super().start_server()
        training = self.training
        self.quorum = Quorum(self.server, training.quorum, training.max_staleness, self.clock)

    def receive(self):
        """Pass on one message at a time, to see a recalled reply when the server does."""
        self.run_for(0.01, lambda: self._mail)
        mail, self._mail = self._mail[:1], self._mail[1:]
        for _, reply in mail:
            if isinstance(reply, Reply) and reply.recalled and self.server.calls.get(reply.id):
                self._separate(frozenset(note.shard for note in reply.notes), reply.recalled)
        return mail

    def total(self, shards, round_):
        """Return the weighted sum of these shards' updates in a round, by the boards' formula."""
        return round_ * np.bincount(sorted(shards), minlength=self.shards).astype(float)

    def mean(self, shards, round_):
        return self.total(shards, round_) / sum(map(self.examples, shards))

    def train(self, shards=None, timeout_s=_HOUR_S):
        """Run a round, check its estimate, and return its time and its tally."""
        if not self.server.plan_number:
            self.server.assemble(120.0, _HOUR_S)
        shards, started = set(shards or range(self.shards)), self.now
        self.server.begin_round(number := self.server.round + 1)
        question = _Question(self, number, "train", timeout_s)
        estimates = self.quorum.train(question, shards)
        fresh = frozenset().union(*question.fresh)
        question.mean = self.mean(fresh, number)
        self.last |= {shard: (question, group) for group in question.fresh for shard in group}
        ages = {k: number - self.last[k][0].round for k in shards - fresh if k in self.last}
        stale = {k for k, age in ages.items() if age <= self.training.max_staleness}
        assert stale == set(estimates.last if estimates else ())
        expected = np.zeros(self.shards)
        for shard in stale:
            then, group = self.last[shard]
            offset = self.mean(group, then.round) - then.mean
            expected += self.examples(shard) * (question.mean + offset)
        if estimates:
            found = estimates.update_of(stale).vector[: self.shards]
            np.testing.assert_allclose(found, expected, atol=1e-4 * number)
        tally = self.server.tally
        assert max(tally.stale.values(), default=0) == max(map(ages.get, stale), default=0)
        assert bool(tally.missing) == bool(shards - fresh - stale)
        return self.now - started, tally

    def evaluate(self, waits=False):
        """Run the round's evaluation, and return its time and the shards that it left out."""
        started, question = self.now, _Question(self, self.server.round, "evaluate")
        left_out = self.quorum.evaluate(question, range(self.shards), waits)
        return self.now - started, left_out

    def resume(self, path):
        """Kill the server, and go on with a new one from a checkpoint that is written to `path`."""
        number, saved = self.server.round, to_checkpoint(self.quorum.snapshot())
        write_checkpoint(path, Checkpoint(number, 0, {}, {}, {}, {}, *saved))
        self.start_server()
        checkpoint = read_checkpoint(path)
        self.server.continue_from(number, 0)
        self.quorum.restore(checkpoint.offsets, checkpoint.late)

    def _separate(self, shards, round_):
        """Take a recalled reply: its shards, and the rest of their sum, now count apart."""
        known = {self.last.get(shard) for shard in shards}
        if len(known) == 1 and (last := known.pop()) and last[0].round == round_:
            self.recalls += 1
            rest = frozenset(k for k, own in self.last.items() if own == last) - shards
            self.last |= dict.fromkeys(shards, (last[0], shards))
            self.last |= dict.fromkeys(rest, (last[0], last[1] - shards))
