"""The gateway: passes the model down, decodes from its fastest workers, and passes the sum up."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from device_agents.agent import Agent, Order
from device_agents.cache import Cache
from device_agents.collector import Decoded
from device_agents.decoder import padded
from device_agents.hub import Hub
from device_agents.messages import (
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
from device_agents.ports import PARENT, Clock, Send, Uplink

_SAMPLES_A_WORKER = 24
"""When rounds are very short, a heartbeat carries only the latest samples."""


def files_for(member: Member, files: Sequence[ShardFile]) -> tuple[ShardFile, ...]:
    """Return the files that a child needs. An idle one gets the first, for its trials."""
    shards = {term.shard for term in member.terms}
    return tuple(file for file in files if file.shard in shards) or tuple(files[:1])


class Gateway(Agent):
    def __init__(
        self, workers: Collection[str], uplink: Uplink, site: Send, cache: Cache, clock: Clock
    ) -> None:
        super().__init__(uplink, cache, clock)
        self.hub = Hub(site, clock)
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
        elif decoded := self.hub.receive(worker, message):
            self._pass_up(decoded)

    def tick(self) -> None:
        self.hub.tick()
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
        self.hub.add_plan(assign, parts)
        self._ready.add(assign.plan)
        self.report()

    def _keep(self, plans: Sequence[int]) -> None:
        self.hub.keep_plans(plans)
        if self._plans and not plans:  # The run is over, so fetch the last measurements.
            self.hub.faults.clear()
            self.hub.ping()
        super()._keep(plans)

    def _begin(self, order: Order) -> None:
        self._account(order)
        self.hub.start(order.work)
        self.hub.try_idle(order.work)

    def _abandon(self) -> None:
        self.hub.cancel()

    def _try(self, order: Order) -> None:
        work = order.work
        self._account(order)
        self.hub.try_idle(work)
        if work.trial and 0 <= work.length <= len(work.body):
            body = np.zeros(4 * padded(work.length), np.uint8).data
            self._reply(order, Reply(work.id, 0.0, 0.0, trial=True, body=body))

    def _pass_up(self, decoded: Decoded) -> None:
        if order := self._order:
            timings = tuple(self.hub.timings) if order.work.trace else ()
            used, body = tuple(decoded.replies), decoded.vector.view("u1").data
            self._reply(order, Reply(order.work.id, 0, 0, decoded.notes, used, timings, body=body))

    def _status(self, drain: bool) -> Status:
        own, children = super()._status(drain), self.hub.children.items()
        samples = (
            tuple(self.hub.samples)[-_SAMPLES_A_WORKER * len(self._workers) :] if drain else ()
        )
        if drain:
            self.hub.samples.clear()
        faults = [*own.faults, *self.hub.faults]
        faults += [f._replace(device=name) for name, c in children for f in c.status.faults[-4:]]
        return replace(
            own,
            workers=tuple(
                Roll(name, child.status.boot, child.status.ready, name in self.hub.awaited)
                for name, child in children
            ),
            samples=samples,
            faults=tuple(fault for fault in faults if fault.plan in self._plans or not fault.plan),
        )
