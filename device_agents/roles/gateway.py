"""The gateway: passes the model down, decodes from its fastest workers, and passes the sum up."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from device_agents.protocol.messages import (
    Assign,
    Fetch,
    Findings,
    Incoming,
    Member,
    Piece,
    Reply,
    Roll,
    ShardFile,
    Status,
)
from device_agents.protocol.ports import PARENT, Clock, Send, Uplink
from device_agents.roles.child import Child, ReceivedWork
from device_agents.roles.parent import Parent
from device_agents.shards.cache import Cache
from device_agents.sums.collector import CheckedSum
from device_agents.sums.decoder import padded

_SAMPLES_A_WORKER = 24
"""When rounds are very short, a heartbeat carries only the latest samples."""


def files_for(member: Member, files: Sequence[ShardFile]) -> tuple[ShardFile, ...]:
    """Return the files that a child needs. An idle one gets the first, for its trials."""
    shards = {term.shard for term in member.terms}
    return tuple(file for file in files if file.shard in shards) or tuple(files[:1])


class Gateway(Child):
    def __init__(
        self, workers: Collection[str], uplink: Uplink, site: Send, cache: Cache, clock: Clock
    ) -> None:
        super().__init__(uplink, cache, clock)
        self.parent = Parent(site, clock)
        self._workers = workers
        self._site = site
        self._news: object = None

    def receive_from(self, worker: str, message: Incoming) -> None:
        """Take a message from a worker."""
        if isinstance(message, Fetch):
            if piece := self._cache.piece(message.digest, message.offset):
                self._site(worker, Piece(message.digest, message.offset, piece))
        elif isinstance(message, Findings):
            self._uplink.send(PARENT, replace(message, device=worker))
        elif decoded := self.parent.receive(worker, message):
            self._pass_up(decoded)

    def tick(self) -> None:
        self.parent.tick()
        super().tick()
        status = self._status(drain=False)
        news = [roll._replace(awaited=False) for roll in status.workers], status.faults
        if news != self._news:
            self._news = news
            self._send(status)

    def _prepare(self, assign: Assign) -> None:
        parts = {
            member.name: Assign(
                assign.plan, assign.job, member.terms, files_for(member, assign.files)
            )
            for member in assign.members
            if member.name in self._workers
        }
        self.parent.add_plan(assign, parts)
        self._ready.add(assign.plan)
        self.report()

    def _keep(self, plans: Sequence[int]) -> None:
        self.parent.keep_plans(plans)
        if self._plans and not plans:  # The run is over, so fetch the last measurements.
            self.parent.faults.clear()
            self.parent.ping()
        super()._keep(plans)

    def _begin(self, received: ReceivedWork) -> None:
        self._account(received)
        self.parent.start(received.work)
        self.parent.try_idle(received.work)

    def _abandon(self) -> None:
        self.parent.cancel()

    def _try(self, received: ReceivedWork) -> None:
        work = received.work
        self._account(received)
        self.parent.try_idle(work)
        if work.trial and 0 <= work.length <= len(work.body):
            body = np.zeros(4 * padded(work.length), np.uint8).data
            self._reply(received, Reply(work.id, 0.0, 0.0, trial=True, body=body))

    def _pass_up(self, decoded: CheckedSum) -> None:
        if received := self._current:
            timings = tuple(self.parent.timings) if received.work.trace else ()
            used, body = tuple(decoded.replies), decoded.vector.view("u1").data
            self._reply(
                received,
                Reply(
                    received.work.id,
                    0,
                    0,
                    decoded.notes,
                    used,
                    timings,
                    body=body,
                    attachments=decoded.attachments,
                ),
            )

    def _status(self, drain: bool) -> Status:
        own, children = super()._status(drain), self.parent.children.items()
        samples = (
            tuple(self.parent.samples)[-_SAMPLES_A_WORKER * len(self._workers) :] if drain else ()
        )
        if drain:
            self.parent.samples.clear()
        faults = [*own.faults, *self.parent.faults]
        faults += [f._replace(device=name) for name, c in children for f in c.status.faults[-4:]]
        return replace(
            own,
            workers=tuple(
                Roll(
                    name,
                    child.status.boot,
                    child.status.ready,
                    name in self.parent.awaited,
                    child.status.revision,
                )
                for name, child in children
            ),
            samples=samples,
            faults=tuple(fault for fault in faults if fault.plan in self._plans or not fault.plan),
        )
