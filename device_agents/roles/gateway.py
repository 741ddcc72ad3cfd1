"""The gateway: passes the model down, decodes from its fastest workers, and passes the sum up.

It waits for neither to be whole. The links pass a long model on as it comes, and a sum begins to
leave once the replies that it needs have all begun to arrive.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Callable

import numpy as np

from device_agents.protocol.filling import is_broken, is_whole
from device_agents.protocol.messages import (
    Assign,
    Backlog,
    Body,
    Findings,
    Incoming,
    Member,
    Progress,
    Reply,
    ShardFile,
    Status,
    Work,
    WorkerStatus,
)
from device_agents.protocol.ports import HEARTBEAT_S, PARENT, Clock, Send, Upstream
from device_agents.roles.child import Child, Request, Supply
from device_agents.roles.parent import Parent
from device_agents.roles.round import Finished, Round
from device_agents.scheduling.tuning import SILENCE_S
from device_agents.sums.code import held_by
from device_agents.sums.quantized import reply_bytes

_MAX_SAMPLES_PER_WORKER = 24
"""When rounds are very short, a heartbeat carries only the latest samples."""


def files_for(member: Member, files: Sequence[ShardFile]) -> tuple[ShardFile, ...]:
    """Return the files of the shards that the child `member` holds.

    A child that holds none gets the first file, so that it can be timed with probes.
    """
    shards = held_by(member)
    return tuple(file for file in files if file.shard in shards) or tuple(files[:1])


def _plan_for_worker(member: Member, site: Assign) -> Assign:
    """Return the part of a site's plan that one of its workers is sent."""
    shards = held_by(member)
    return Assign(
        site.plan,
        site.job,
        member.terms,
        files_for(member, site.files),
        standby=member.standby,
        sources=tuple(source for source in site.sources if source.shard in shards),
        keep=site.keep,
        name=member.name,
        revision=site.revision,
        work_stealing=site.work_stealing,
    )


class Gateway(Child):
    """A child of the server, and the parent of its workers.

    `alarm` is given the time at which to call `watch` next, in place of any time before.
    """

    def __init__(
        self,
        workers: Collection[str],
        uplink: Upstream,
        site: Send,
        supply: Supply,
        clock: Clock,
        alarm: Callable[[float], None] = lambda _: None,
        heartbeat_s: float = HEARTBEAT_S,
    ) -> None:
        super().__init__(uplink, supply, clock)
        silence_s = SILENCE_S * heartbeat_s / HEARTBEAT_S
        self.parent = Parent(site, clock, silence_s, heartbeat_s=heartbeat_s, streams=True)
        self._workers, self._site, self._alarm = workers, site, alarm
        self._told: object = None
        self._told_of_round: tuple[float, tuple[int, ...]] = (0.0, ())
        self._told_of_queues: object = None
        self._has_news = False

    def receive(self, message: Incoming) -> None:
        """Take a message from the server."""
        if isinstance(message, Progress) and isinstance(message.message, Work):
            self.parent.model_arrived(message.message)
        super().receive(message)
        self._report_round()

    def receive_from(self, worker: str, message: Incoming) -> None:
        """Take a message from a worker."""
        if isinstance(message, Findings):
            self._uplink.send(PARENT, replace(message, device=worker))
        else:
            self._has_news |= isinstance(message, Status) and message.news
            round_, finished = self.parent.round, self.parent.receive(worker, message)
            self._answer_steals(round_)
            if finished:
                self._send_sum(finished)
            self._report_round()

    def watch(self) -> None:
        """Run the site's scheduler. Call it at the time that `alarm` was last given."""
        self.parent.watch()
        self._report_round()

    def tick(self) -> None:
        """Do the periodic duties of both hops, and tell the server of any change in the site."""
        if self._work and self._has_stalled(self._work.body):
            self._drop_work()  # The next heartbeat shows that, and the server sends it again.
        self.parent.tick()
        super().tick()
        self._report_round()
        facts = self.parent.changes, tuple(self.parent.faults)
        if self._has_news or facts != self._told:
            self._send(replace(self._status(drain=self._has_news), news=self._has_news))
            self._told, self._has_news = facts, False

    def _has_stalled(self, model: Body) -> bool:
        """Say whether a model is incomplete, and no more of it is on its way."""
        return not is_whole(model) and (is_broken(model) or not self._uplink.busy(PARENT))

    def _report_round(self) -> None:
        """Tell the server what is new in the open round, and set the alarm for the next `watch`.

        The server acts at once on answers to steals, changed queues, a later finish, and sums that
        cannot end unless a worker comes back.
        """
        round_ = self.parent.round
        self._answer_steals(round_)
        self._alarm(self.parent.watch_at)
        if round_ and round_.is_open and round_.queues:
            self._report_queues(round_)
        state = (round_.done_at, round_.stuck) if round_ and round_.is_open else (0.0, ())
        if state != self._told_of_round:
            self._told_of_round = state
            for part, request in self._requests.items():
                request.failed = part in state[1]
            if round_ and round_.is_open:
                self.report()

    def _report_queues(self, round_: Round) -> None:
        """Send the server the workers' queues if they have changed, for work stealing."""
        state = round_.work.id, round_.queued_sums, [queue.shards for queue in round_.queues]
        if self._work and state != self._told_of_queues:
            self._told_of_queues = state
            self._uplink.send(PARENT, Backlog(self._work.id, round_.queued_sums, round_.queues))

    def _release_shards(self, request: Request, shards: Collection[int]) -> None:
        """Pass the server's steal on to the workers that have these shards queued."""
        self.parent.steal(request.part, shards)

    def _answer_steals(self, round_: Round | None) -> None:
        """Tell the server which of the shards that it asked for the workers have given up."""
        for answer in round_.drain_steal_answers() if round_ else ():
            if request := self._requests.get(answer.part):
                self._give_up(request, answer.given, answer.kept)

    def _prepare(self, assign: Assign) -> None:
        """Send each worker its shards and coefficients in a plan, and report the plan as ready."""
        places = {
            m.name: _plan_for_worker(m, assign) for m in assign.members if m.name in self._workers
        }
        self.parent.add_plan(assign, places)
        self._ready.add(assign.plan)
        self.report()

    def _keep_plans(self, plans: Sequence[int]) -> None:
        """Forget the plans whose ids are not in `plans`, here and at the workers.

        With none left, the run is over.
        """
        self.parent.keep_plans(plans)
        if self._plans and not plans:  # The run is over, so fetch the last measurements.
            self.parent.forget_faults()
            self.parent.ping()
        super()._keep_plans(plans)

    def _set_work(self, work: Work | None) -> None:
        """Start a round in the site for `work`, or with None cancel the present one."""
        if work:
            self.parent.start_work(work)
        else:
            self.parent.cancel()

    def _begin(self, request: Request) -> None:
        """Ask the workers for the sum that the server wants: the site's own, or a backup task."""
        if request.backup:
            self.parent.request_backup_sum(request.backup)
        else:
            self._log_timing(request)
            self.parent.request_rows()
            self.parent.probe_idle(request.work)

    def _abandon(self, request: Request) -> None:
        """Cancel the sum that `request` asked of the site."""
        self.parent.drop(request.part)

    def _measure(self, request: Request) -> None:
        """Time the download of a probe or of cancelled work, and probe idle workers with it.

        A probe is answered with zeros of a reply's size, so that the server can time the uplink.
        """
        work = request.work
        self._log_timing(request)
        self.parent.probe_idle(work)
        if work.probe and 0 <= work.length <= len(work.body):
            body = np.zeros(reply_bytes(work), np.uint8).data
            self._reply(request, Reply(work.id, 0.0, 0.0, probe=True, body=body))

    def _send_sum(self, finished: Finished) -> None:
        """Send a sum to the server as the reply to its request, unless it was streamed already."""
        if request := self._requests.get(finished.number):
            found, present = finished.sum, self.parent.children
            seed = self._plans[request.work.plan].job.seed
            reply = Reply(
                request.work.id,
                0.0,
                0.0,
                found.notes,
                used=tuple(dict.fromkeys(worker for worker, _ in found.replies)),
                timings=finished.timings if request.work.trace else (),
                body=finished.running or found.body(request.work, seed),
                attachments=found.attachments,
                computed=sum(len(part.terms) for part in finished.parts if part.child in present),
                backup_shards=finished.backup_shards,
            )
            if request.work.assignments:  # The next round is scheduled by these times.
                self._send(self._status(drain=True))
            if finished.running:
                self._send_reply(request, reply)
            elif found.ran is not None:
                request.answer = reply
            else:
                self._reply(request, reply)

    def _status(self, drain: bool) -> Status:
        """Return the gateway's heartbeat, with its workers' statuses, faults and timing samples.

        With `drain`, the unsent samples are included and then forgotten. Without it there are none.
        """
        own, children = super()._status(drain), self.parent.children.items()
        awaited, round_ = self.parent.awaited, self.parent.round
        done_at = round_.done_at if round_ and round_.is_open else 0.0
        samples = self.parent.drain_samples() if drain else []
        faults = [*own.faults, *self.parent.faults]
        faults += [f._replace(device=name) for name, c in children for f in c.status.faults[-4:]]
        return replace(
            own,
            workers=tuple(
                WorkerStatus(
                    name,
                    child.status.boot,
                    child.status.ready,
                    name in awaited,
                    child.status.revision,
                    child.status.calls,
                    child.status.busy_ms,
                )
                for name, child in children
            ),
            samples=tuple(samples[-_MAX_SAMPLES_PER_WORKER * len(self._workers) :]),
            lacking=own.lacking + sum(child.status.lacking for _, child in children),
            expected_ms=max(0.0, 1e3 * (done_at - self._clock())),
            faults=tuple(fault for fault in faults if fault.plan in self._plans or not fault.plan),
        )
