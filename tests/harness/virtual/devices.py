"""Real gateways and workers, joined by virtual links, with virtual processors."""

import math
import random
from collections import Counter, defaultdict
from dataclasses import replace
from functools import partial

from greenlet import getcurrent, greenlet

from device_agents.compute.interruption import Interrupted
from device_agents.protocol.chunks import Lane, lane_of
from device_agents.protocol.messages import Closed, Reply, Status, Work
from device_agents.protocol.names import device_name, gateway_of, is_worker, worker_of
from device_agents.protocol.ports import EVERYONE
from device_agents.roles.gateway import Gateway
from device_agents.roles.worker import Worker
from device_agents.sums.encoding import Contribution
from hgc_fl.simulation.devices import AllShards
from hgc_fl.simulation.timeline import Timeline


class Wire:
    def __init__(self, deliver):
        self.send = lambda _, message: deliver(message)

    def withdraw(self, lasting=0):
        pass

    def busy(self, peer):
        return False


class Board:
    """A worker's computing thread, and its task.

    Shard k puts the round's number into element k, and adds its worker's name to its attachment.
    """

    def __init__(self, fleet, device):
        self._fleet, self._device = fleet, device
        self._wake = None
        self._interrupted = False

    def load(self, work):
        self._work = work

    def contribute(self, shard, vector):
        fleet, work = self._fleet, self._work
        fleet.computed[self._device] += 1
        self._spend(fleet.shard_s(self._device, shard) * fleet.slow[self._device])
        vector[:] = 0
        vector[shard] = work.round / fleet.examples(shard)
        given = bytes(work.attachments.get(shard, b""))
        return Contribution(fleet.examples(shard), attachment=given + self._device.encode())

    def offload(self, step):
        def run():
            done = step()
            self._fleet.at(0, lambda: self._fleet.boards.get(self._device) is self and done())

        self._interrupted = False
        self._fleet.at(0, lambda: greenlet(run).switch())

    def interrupt(self):
        self._interrupted = True
        if wake := self._wake:
            if processor := self._fleet.processors.get(self._device):
                processor.drop(wake)
            self._fleet.at(0, wake)

    def _spend(self, seconds):
        thread = getcurrent()

        def wake():
            if self._wake is wake:
                self._wake = None
                thread.switch()

        if not self._interrupted:
            self._wake = wake
            self._fleet.spend(self._device, seconds, wake)
            thread.parent.switch()
        if self._interrupted:
            raise Interrupted


class Devices(Timeline):
    """Set these attributes to say how the world behaves. A link is named after its child.

    `delay`, `lose`  take a link and a message. Each link keeps its order.
    `shard_s`        takes a worker and a shard, and `slow` has a factor for each worker.
    `processors`     has a `Shared` for those who share one. A message takes `message_s` of it.
    `channels`       has a `Shared` for links that share one. A model or a sum takes `model_s`.
    """

    def __init__(self, sites, to_server, seed=0):
        super().__init__()
        self.sites, self.rng = sites, random.Random(seed)
        self.delay = lambda device, message: 0.01
        self.lose = lambda device, message: False
        self.shard_s = lambda device, shard: 0.125
        self.examples = lambda shard: 1.0
        self.slow = defaultdict(lambda: 1.0)
        self.processors, self.message_s = {}, 0.0
        self.channels, self.model_s = {}, 0.0
        self.agents, self.boards = {}, {}
        self.computed = Counter()
        """The shards that each worker has begun."""
        self._to_server, self._last = to_server, defaultdict(float)
        self._queues, self._alarms = defaultdict(list), {}
        for gateway, workers in sites.items():
            for device in (gateway, *(device_name(gateway, worker) for worker in workers)):
                self.at(0, partial(self.boot, device))

    def boot(self, device):
        wire = Wire(partial(self._up, device))
        if is_worker(device):
            board = self.boards[device] = Board(self, device)
            steps = board.offload, board.interrupt, partial(self.at, 0)
            agent = Worker(wire, AllShards(), self.clock, lambda _: board, *steps)
        else:
            down, alarm = partial(self.send_down, device), partial(self._set_alarm, device)
            agent = Gateway(self.sites[device], wire, down, AllShards(), self.clock, alarm)
        self.agents[device] = agent
        agent.report()
        self._tick(device, agent)

    def kill(self, device, closes=False):
        """A killed process `closes` its connection. A board without power does not."""
        if self.agents.pop(device, None) and closes:
            self._up(device, Closed())
        if board := self.boards.pop(device, None):
            board.interrupt()

    def spend(self, device, seconds, done):
        if processor := self.processors.get(device):
            processor.use(seconds, done)
        else:
            self.at(seconds, done)

    def send_down(self, parent, peer, message):
        children = self.sites[parent] if parent else self.sites
        for name in children if peer == EVERYONE else [peer]:
            device = device_name(parent, name) if parent else name
            self._post(device, device, message, partial(self._to_child, device))

    @property
    def faults(self):
        gateways = (agent for device, agent in self.agents.items() if not is_worker(device))
        return [fault for gateway in gateways for fault in gateway.parent.faults]

    def _tick(self, device, agent):
        if self.agents.get(device) is agent:
            self.at(1.0 if is_worker(device) else 0.1, partial(self._tick, device, agent))
            agent.tick()

    def _set_alarm(self, device, time):
        def ring():
            if self._alarms[device] == time and device in self.agents:
                self.agents[device].watch()

        if time != self._alarms.get(device):
            self._alarms[device] = time
            if time < math.inf:
                self.on(time + 1e-3, ring)

    def _up(self, device, message):
        parent = gateway_of(device) if is_worker(device) else ""
        self._post(device, parent, message, partial(self._to_parent, device))

    def _post(self, link, receiver, message, deliver):
        """On a channel, long messages wait for each other, and short ones pass them."""
        if self.lose(link, message):
            return
        queue = self._queues[link, receiver]
        if link in self.channels and lane_of(message) != Lane.CONTROL:
            queue.append((message, deliver))
            if len(queue) == 1:
                self._stream(link, receiver)
            return
        if isinstance(message, Status) and (queue or self._queues[link, link]):
            message = replace(message, busy=True)
        self._travel(link, receiver, message, deliver)

    def _stream(self, link, receiver):
        queue = self._queues[link, receiver]

        def sent():
            self._travel(link, receiver, *queue.pop(0))
            if queue:
                self._stream(link, receiver)

        is_long = isinstance(queue[0][0], (Work, Reply))
        self.channels[link].use(self.model_s if is_long else 0.0, sent)

    def _travel(self, link, receiver, message, deliver):
        arrive = partial(deliver, message)
        if self.message_s and receiver in self.processors:
            arrive = partial(self.processors[receiver].use, self.message_s, arrive)
        due = max(self._last[link, receiver], self.now + self.delay(link, message))
        self._last[link, receiver] = due
        self.on(due, arrive)

    def _to_child(self, device, message):
        if device in self.agents:
            self.agents[device].receive(message)

    def _to_parent(self, device, message):
        if not is_worker(device):
            self._to_server(device, message)
        elif gateway := self.agents.get(gateway_of(device)):
            gateway.receive_from(worker_of(device), message)
