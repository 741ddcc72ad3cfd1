"""The gateway: passes the model down, decodes from its fastest workers, and passes the sum up.

It waits for neither to be whole. The links pass a long model on as it comes, and a sum begins to
leave once the replies that it needs have all begun to arrive.

Under a quorum it sends the sum of what it has as an *instalment*, once the rest is not expected
soon. The server must then estimate the late workers' updates from their last ones, which it has
seen only within sums. So the gateway keeps each worker's last reply, and *recalls* it, which is to
send it by itself, when that worker is first late.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Callable

import numpy as np

from device_agents.protocol.copying import replace
from device_agents.protocol.filling import is_broken, is_whole
from device_agents.protocol.messages import (
    OWN,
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
        pinned=site.pinned,
    )


@dataclass
class _SiteRound:
    """The site's round for the server's work of the id `work`, and what the server knows of it."""

    work: int
    round: Round
    told: tuple[float, tuple[int, ...]] = (0.0, ())
    told_queues: object = None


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
        self._rounds: dict[int, _SiteRound] = {}
        """By the ids of the server's works."""
        self._last_replies: dict[tuple[str, str], Reply] = {}
        """By kind of work and worker, the last reply that the server has not had by itself."""
        self._has_news = False

    def receive(self, message: Incoming) -> None:
        """Take a message from the server."""
        if isinstance(message, Progress) and isinstance(message.message, Work):
            self.parent.model_arrived(message.message)
        super().receive(message)
        self._report_rounds()

    def receive_from(self, worker: str, message: Incoming) -> None:
        """Take a message from a worker."""
        if isinstance(message, Findings):
            self._uplink.send(PARENT, replace(message, device=worker))
        else:
            self._has_news |= isinstance(message, Status) and message.news
            finished = self.parent.receive(worker, message)
            for site_round in list(self._rounds.values()):
                self._answer_steals(site_round)
                if finished and finished.work == site_round.round.work.id:
                    self._send_sum(site_round, finished, is_last=True)
            self._report_rounds()

    def watch(self) -> None:
        """Run the site's scheduler. Call it at the time that `alarm` was last given."""
        self.parent.watch()
        self._report_rounds()

    def tick(self) -> None:
        """Do the periodic duties of both hops, and tell the server of any change in the site."""
        # The next heartbeat shows that such work is gone, and the server sends it again.
        self._drop_works(lambda work: self._has_stalled(work.body))
        self.parent.tick()
        super().tick()
        self._report_rounds()
        facts = self.parent.changes, tuple(self.parent.faults)
        if self._has_news or facts != self._told:
            self._send(replace(self._status(drain=self._has_news), news=self._has_news))
            self._told, self._has_news = facts, False

    def _has_stalled(self, model: Body) -> bool:
        """Say whether a model is incomplete, and no more of it is on its way."""
        return not is_whole(model) and (is_broken(model) or not self._uplink.busy(PARENT))

    def _report_rounds(self) -> None:
        """Tell the server what is new in each round, and set the alarm for the next `watch`."""
        instalment_at = math.inf
        for site_round in list(self._rounds.values()):
            round_, now = site_round.round, self._clock()
            self._answer_steals(site_round)
            if (due := round_.instalment_due) > now:
                instalment_at = min(instalment_at, due)
            elif instalment := round_.take_instalment(now):
                self._send_sum(site_round, instalment, is_last=False)
            self._report_progress(site_round)
        self._alarm(min(self.parent.watch_at, instalment_at))

    def _report_progress(self, site_round: _SiteRound) -> None:
        """Tell the server of a round's changed queues, a later finish, and sums that are stuck.

        It acts on those at once. A sum is stuck if it cannot end unless a worker comes back, but
        one that leaves in instalments is not reported while more of those may come.
        """
        round_, held = site_round.round, self._held.get(site_round.work)
        if not (held and round_.is_open):
            site_round.told = 0.0, ()
            return
        queues = round_.queued_sums, [queue.shards for queue in round_.queues]
        if round_.queues and queues != site_round.told_queues:
            site_round.told_queues = queues
            self._uplink.send(PARENT, Backlog(site_round.work, round_.queued_sums, round_.queues))
        stuck = tuple(number for number in round_.stuck if number != OWN or round_.is_hopeless)
        if (round_.done_at, stuck) != site_round.told:
            site_round.told = round_.done_at, stuck
            for part, request in held.requests.items():
                request.failed = part in stuck
            self.report()

    def _expected_ms(self, work: Work) -> float:
        """Return how much longer the site expects to need for `work` if it is late, or else 0."""
        round_ = self._rounds[work.id].round
        return max(0.0, 1e3 * (round_.done_at - self._clock())) if round_.is_open else 0.0

    def _release_shards(self, request: Request, shards: Collection[int]) -> None:
        """Pass the server's steal on to the workers that have these shards queued."""
        self.parent.steal(self._rounds[request.work.id].round, request.part, shards)

    def _answer_steals(self, site_round: _SiteRound) -> None:
        """Tell the server which of the shards that it asked for the workers have given up."""
        for answer in site_round.round.drain_steal_answers():
            if request := self._request(site_round.work, answer.part):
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
            self._last_replies.clear()
            self.parent.forget_faults()
            self.parent.ping()
        super()._keep_plans(plans)

    def _take_model(self, work: Work) -> None:
        """Start a round in the site for `work`."""
        self._rounds[work.id] = _SiteRound(work.id, self.parent.start_work(work))

    def _drop_model(self, work: Work) -> None:
        """Cancel the site's round for `work`."""
        self.parent.cancel(self._rounds.pop(work.id).round)

    def _begin(self, request: Request) -> None:
        """Ask the workers for the sum that the server wants: the site's own, or a backup task."""
        work, round_ = request.work, self._rounds[request.work.id].round
        if request.backup:
            self.parent.request_backup_sum(round_, request.backup)
            return
        self._log_timing(request)
        self.parent.request_rows(round_)
        if work.instalments or not work.lasting:  # A single message says nothing of who is idle.
            self.parent.probe_idle(work)

    def _abandon(self, request: Request) -> None:
        """Cancel the sum that `request` asked of the site."""
        if site_round := self._rounds.get(request.work.id):
            self.parent.drop(site_round.round, request.part)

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

    def _send_sum(self, site_round: _SiteRound, finished: Finished, is_last: bool) -> None:
        """Send a sum to the server as a reply to its request, unless it was streamed already.

        If it `is_last`, the request is then answered. Any other is an instalment.
        """
        if not (request := self._request(site_round.work, finished.number)):
            return
        work, found, present = request.work, finished.sum, self.parent.children
        reply = Reply(
            work.id,
            0.0,
            0.0,
            found.notes,
            used=tuple(dict.fromkeys(worker for worker, _ in found.replies)),
            timings=finished.timings if work.trace else (),
            body=finished.running or found.body(work, self._plans[work.plan].job.seed),
            attachments=found.attachments,
            computed=sum(len(part.terms) for part in finished.parts if part.child in present),
            backup_shards=finished.backup_shards,
            instalment=finished.instalment,
        )
        if work.instalments and work.length and found.ran is None:
            # A sum streams once all its replies have begun to arrive, so none of those is late.
            owing = () if finished.running else site_round.round.owing_workers()
            self._recall_late_workers(request, {worker for worker, _ in owing})
        if work.instalments and work.length and not finished.running:
            self._keep_last_replies(work, found.replies)
        if work.assignments:  # The next round is scheduled by these times.
            self._send(self._status(drain=True))
        if not is_last:
            request.instalments.append(reply)
        elif not finished.running:
            request.answer = reply
        if found.ran is None:
            self._send_reply(request, reply)

    def _keep_last_replies(self, work: Work, replies: Sequence[tuple[str, Reply]]) -> None:
        """Keep the workers' replies that a sum was made of, unless it is just one reply."""
        for worker, reply in replies:
            kept = Reply(0, 0.0, 0.0, reply.notes, body=reply.body, recalled=work.round)
            if len(replies) > 1:
                self._last_replies[work.kind, worker] = kept
            else:
                self._last_replies.pop((work.kind, worker), None)

    def _recall_late_workers(self, request: Request, late: Collection[str]) -> None:
        """Send the server the last reply of each worker that is `late`, or is gone."""
        for worker in (w for w in self._workers if w in late or w not in self.parent.children):
            if last := self._last_replies.pop((request.work.kind, worker), None):
                self._send_reply(request, replace(last, id=request.work.id))

    def _status(self, drain: bool) -> Status:
        """Return the gateway's heartbeat, with its workers' statuses, faults and timing samples.

        With `drain`, the unsent samples are included and then forgotten. Without it there are none.
        """
        own, children = super()._status(drain), self.parent.children.items()
        awaited = self.parent.awaited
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
            faults=tuple(fault for fault in faults if fault.plan in self._plans or not fault.plan),
        )
