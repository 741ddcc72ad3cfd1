"""A fleet of the real gateways and workers, on a virtual clock and without a socket."""

import math
from collections.abc import Callable, Collection
from concurrent.futures import Future
from dataclasses import dataclass
from functools import partial

from device_agents.mqtt.meter import Meter
from device_agents.protocol.messages import (
    Assign,
    Attachments,
    Closed,
    Examine,
    Incoming,
    Message,
    Work,
)
from device_agents.protocol.names import device_name, gateway_of, is_worker, worker_of
from device_agents.protocol.ports import EVERYONE, HEARTBEAT_S, PARENT
from device_agents.roles.gateway import Gateway
from device_agents.roles.worker import Worker
from device_agents.scheduling.tuning import SILENCE_S
from hgc_fl.emulation.events import DueEvents
from hgc_fl.emulation.schedule import rate_of, schedules
from hgc_fl.fleet import Fleet
from hgc_fl.fleet.traces import Moment
from hgc_fl.records.events import Notice
from hgc_fl.server.replanning.planning_job import PlanningJob, PlanningResult
from hgc_fl.server.tuning import TICK_S
from hgc_fl.server.uplink import MOMENT_S
from hgc_fl.simulation.computing import SharedGradients, TimedGradients
from hgc_fl.simulation.links import Medium, VirtualLink
from hgc_fl.simulation.pipes import Pipe
from hgc_fl.simulation.timeline import ComputingThread, Process, Timeline
from hgc_fl.training.problem import Problem

_PLANNING_S = 0.005
"""For each device, which is about what planning takes on a slow core."""


class AllShards:
    """The supply of a child that has every shard already."""

    def want(self, plans: Collection[Assign]) -> None:
        pass

    def lacking(self, assign: Assign) -> int:
        return 0

    def withheld(self, plan: Assign, work: Work, attachments: Attachments) -> Attachments:
        return attachments

    def restored(self, plan: Assign, attachments: Attachments) -> Attachments:
        return attachments


@dataclass
class _Uplink:
    """A child's end of its link. `since` gives the time from which its message may be leaving."""

    link: VirtualLink
    since: Callable[[], float]

    def send(self, peer: str, message: Message) -> None:
        self.link.send_up(message, self.since())

    def withdraw(self, lasting: int = 0) -> None:
        self.link.withdraw(lasting)

    def busy(self, peer: str) -> bool:
        return self.link.busy()


@dataclass
class _Device:
    """A running agent."""

    process: Process
    agent: Gateway | Worker
    thread: ComputingThread


class VirtualDevices:
    """The server's `Channel` to devices that follow a fleet file's timings, events and traces.

    A model has `model_bytes` on a link, and a sum `sum_bytes`. Call `close` at the end.
    """

    silence_s, carries_data = SILENCE_S, True

    def __init__(self, fleet: Fleet, problem: Problem, model_bytes: int, sum_bytes: int) -> None:
        self.timeline = Timeline()
        self._fleet, self._events = fleet, DueEvents(fleet)
        self._gradients = SharedGradients(problem)
        self._schedules = schedules(fleet, 1.0, self._moment)
        self._round, self._began = 1, math.inf
        self._mail: list[tuple[str, Incoming]] = []
        self._streaming_since: dict[str, float] = {}
        """For a parent that is handling a message, when that began to arrive."""
        self._media = {
            rate: self._new_medium(*rate, model_bytes, sum_bytes)
            for rate in dict.fromkeys(map(rate_of, fleet.devices))
        }
        self._links = {device: self._new_link(device) for device in fleet.devices}
        self._running: dict[str, _Device] = {}
        for device in fleet.devices:
            self._start(device)

    def send(self, peer: str, message: Message) -> None:
        if not isinstance(message, Examine):  # There is no board to give readings.
            self._send_down(PARENT, peer, message)

    def receive(self) -> list[tuple[str, Incoming]]:
        self.timeline.run_for(MOMENT_S, lambda: self._mail)
        mail, self._mail = self._mail, []
        return mail

    def round_trip_s(self, peer: str) -> float:
        return 0.0

    def carried_bytes(self) -> int:
        """Return the bytes of all models and sums that have crossed the server's links."""
        uplinks = (self._media[rate_of(gateway)] for gateway in self._fleet.workers)
        return sum(medium.down.carried_bytes + medium.up.carried_bytes for medium in uplinks)

    def plan(self, job: PlanningJob) -> Future[PlanningResult]:
        """Run the planner now, and give its result after a fixed time, so that runs repeat."""
        future: Future[PlanningResult] = Future()
        seconds = _PLANNING_S * len(self._links)
        self.timeline.at(seconds, partial(future.set_result, (job(), seconds)))
        return future

    def play(self, moment: Moment) -> list[Notice]:
        """Move the traces to `moment`, apply the events that are due, and return their notices."""
        self._round, self._began = moment.round, self.timeline.now - moment.seconds
        actions, notices = self._events.until(moment.round)
        for action, device in actions:
            if action in ("kill", "restart"):
                self._kill(device)
            if action == "restart":
                self._start(device)
            elif action in ("freeze", "thaw") and device in self._running:
                getattr(self._running[device].process, action)()
        return notices

    def close(self) -> None:
        for device in list(self._running):
            self._kill(device)

    def _moment(self) -> Moment:
        return Moment(self._round, max(0.0, self.timeline.now - self._began))

    def _new_medium(self, gateway: str, field: str, model_bytes: int, sum_bytes: int) -> Medium:
        """Return what carries the messages whose rate is the `field` of `gateway`."""
        site, meter = self._schedules[gateway], Meter(shared=field == "site_mbit")
        down, up = (Pipe(self.timeline, way, site, field, meter) for way in ("down", "up"))
        return Medium(down, up, meter, model_bytes, sum_bytes)

    def _new_link(self, device: str) -> VirtualLink:
        def to_child(message: Incoming, since: float) -> None:
            if running := self._running.get(device):
                self._handle(device, partial(running.agent.receive, message), since)

        def to_parent(message: Incoming, since: float) -> None:
            if not is_worker(device):
                self._mail.append((device, message))
            elif running := self._running.get(gateway_of(device)):
                assert isinstance(running.agent, Gateway)
                receive = partial(running.agent.receive_from, worker_of(device), message)
                self._handle(gateway_of(device), receive, since)

        medium, name = self._media[rate_of(device)], worker_of(device) or device
        schedule = self._schedules[device]
        return VirtualLink(name, self.timeline, schedule, medium, to_child, to_parent)

    def _handle(self, device: str, receive: Callable[[], None], since: float) -> None:
        """Let a device `receive` a message whose first bytes arrived at `since`."""
        self._streaming_since[device] = since
        self._running[device].process.run(receive)
        del self._streaming_since[device]

    def _since(self, device: str) -> float:
        """Return from when on a message that `device` sends now may have been leaving it."""
        return self._streaming_since.get(device, self.timeline.now)

    def _send_down(self, parent: str, peer: str, message: Message) -> None:
        children = self._fleet.workers[parent] if parent else self._fleet.workers
        for name in children if peer == EVERYONE else [peer]:
            if (device := device_name(parent, name) if parent else name) in self._running:
                self._links[device].send_down(message, self._since(parent))

    def _start(self, device: str) -> None:
        process, clock = Process(self.timeline), self.timeline.clock
        thread = ComputingThread(process)
        uplink = _Uplink(self._links[device], partial(self._since, device))
        agent: Gateway | Worker
        if is_worker(device):
            own = TimedGradients(self._gradients, self._schedules[device], clock, thread.sleep)
            threads = thread.offload, thread.interrupt, partial(process.at, 0)
            agent, tick_s = Worker(uplink, AllShards(), clock, lambda _: own, *threads), HEARTBEAT_S
        else:
            site, alarm = partial(self._send_down, device), _Alarm(process, self.timeline)
            agent = Gateway(self._fleet.workers[device], uplink, site, AllShards(), clock, alarm)
            alarm.ring, tick_s = agent.watch, TICK_S
            process.at(0, agent.parent.ping)

        def tick() -> None:
            process.at(tick_s, tick)
            agent.tick()

        self._running[device] = _Device(process, agent, thread)
        process.at(0, agent.report)
        process.at(0, tick)

    def _kill(self, device: str) -> None:
        """End a device's process. Its parent hears at once that its connection has closed."""
        if running := self._running.pop(device, None):
            running.process.kill()
            running.thread.close()
            below = (device_name(device, name) for name in self._fleet.workers.get(device, ()))
            for child in (device, *below):
                self._links[child].break_off()
            self._links[device].send_up(Closed(), self.timeline.now)


class _Alarm:
    """A resettable timer. Call it with the time at which to call `ring`, or with infinity."""

    ring: Callable[[], None]

    def __init__(self, process: Process, timeline: Timeline) -> None:
        self._process, self._timeline, self._at = process, timeline, math.inf

    def __call__(self, at: float) -> None:
        def ring_unless_reset() -> None:
            if self._at == at:
                self.ring()

        if at != self._at:
            self._at = at
            if at < math.inf:
                self._process.at(at + 1e-3 - self._timeline.now, ring_unless_reset)
