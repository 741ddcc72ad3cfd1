"""A server's parent, gateways and workers, joined by fake links and a fake clock."""

import heapq
import random
from collections import Counter, defaultdict
from functools import partial
from itertools import count

import numpy as np

from device_agents.protocol.messages import Job, Work
from device_agents.protocol.ports import EVERYONE
from device_agents.roles.gateway import Gateway
from device_agents.roles.pace import GATEWAY_SLACK
from device_agents.roles.parent import Parent
from device_agents.roles.worker import Worker
from device_agents.sums.encoding import Contribution
from hgc_fl.planning.profile import GatewayProfile, Policy, WorkerProfile
from hgc_fl.planning.schemes import make_plan
from hgc_fl.server.assignment import assignment

SHARD_S = 0.125
LINK_S = 0.01


class Wire:
    def __init__(self, deliver):
        self.send = lambda _, message: deliver(message)

    def withdraw(self):
        pass

    def busy(self, peer):
        return False


class NoShards:
    """The supply of a child whose plans need no data."""

    def want(self, plans):
        pass

    def lacking(self, assign):
        return 0


class Indicator:
    """Shard k contributes the round's number to element k, and names its worker beside that."""

    def __init__(self, device, log):
        self._device, self._log = device, log

    def load(self, work):
        self._work = work

    def contribute(self, shard, vector):
        vector[:] = self._work.round * (np.arange(len(vector)) == shard)
        self._log.append(shard)
        given = bytes(self._work.attachments.get(shard, b""))
        return Contribution(1.0, attachment=given + self._device.encode())


def alike(sizes):
    def workers(size):
        return tuple(WorkerProfile(f"w{j}", 1e3 * SHARD_S, 10, 10, 0.02) for j in range(size))

    return tuple(GatewayProfile(f"g{i}", 10, 0.02, workers(n)) for i, n in enumerate(sizes))


class FakeFleet:
    """Each link keeps its order. `delay` and `lose` decide about each message, `slow` each step."""

    def __init__(self, folder, sizes, shards, plan=None, seed=0):
        self.plan = plan or make_plan(alike(sizes), shards, Policy())
        self.now, self.rng, self.shards = 100.0, random.Random(seed), shards
        self.delay = lambda device, message: LINK_S
        self.lose = lambda device, message: False
        self.slow = defaultdict(lambda: 1.0)
        self.computed, self.finished = Counter(), []
        self._events, self._order, self._last = [], count(), defaultdict(float)
        self._supply, self._steps, self._number = NoShards(), {}, 0
        self.sites = {g.name: [w.name for w in g.workers] for g in self.plan.profile}
        self.server = Parent(partial(self._down, ""), self.clock, slack=GATEWAY_SLACK)
        self.agents = {}
        for gateway, workers in self.sites.items():
            for device in (gateway, *(f"{gateway}/{worker}" for worker in workers)):
                self.boot(device)
        handed = assignment(self.plan, 7, Job("indicator", 0, shards), ())
        self.server.add_plan(handed.own, handed.parts)
        self._tick()
        self._watch()
        self.run_for(2)

    def clock(self):
        return self.now

    def boot(self, device):
        wire = Wire(partial(self._up, device))
        if "/" in device:
            log = []
            agent = Worker(
                wire,
                self._supply,
                self.clock,
                lambda _: Indicator(device, log),
                lambda step: self._compute(device, agent, step, log),
                lambda: self.at(0, self._steps[device]),
            )
        else:
            down = partial(self._down, device)
            agent = Gateway(self.sites[device], wire, down, self._supply, self.clock)
        self.agents[device] = agent
        agent.report()

    def kill(self, device):
        self.agents.pop(device, None)

    def at(self, delay_s, action):
        heapq.heappush(self._events, (self.now + delay_s, next(self._order), action))

    def run_for(self, seconds, until=lambda: False):
        end = self.now + seconds
        while not until() and self._events[0][0] <= end:
            self.now, _, action = heapq.heappop(self._events)
            action()

    def ask(self, **keys):
        self._number += 1
        self.finished.clear()
        self.computed.clear()
        self.server.hold(Work(0, 7, self._number, self.shards, **keys))
        self.server.ask_for_rows()

    def wait(self, limit_s=60, shards=None):
        """Return how long the sum took from now. It must hold each shard exactly once."""
        started = self.now
        self.run_for(limit_s, lambda: self.finished)
        assert self.finished, f"no sum within {limit_s} s"
        expected = self._number * np.isin(range(self.shards), shards or range(self.shards))
        found = self.finished[0].sum
        np.testing.assert_allclose(found.vector[: self.shards], expected, atol=1e-3)
        assert [note.shard for note in found.notes] == list(np.flatnonzero(expected))
        return self.now - started

    def round(self):
        self.ask()
        return self.wait()

    @property
    def faults(self):
        parents = [self.server, *(a.parent for d, a in self.agents.items() if "/" not in d)]
        return [fault for parent in parents for fault in parent.faults]

    def _compute(self, device, agent, step, log):
        log.clear()
        done = [step()]
        self.computed[device] += len(log)

        def end():
            if done and self.agents.get(device) is agent:
                done.pop()()

        self._steps[device] = end
        self.at(SHARD_S * len(log) * self.slow[device], end)

    def _tick(self):
        self.at(0.1, self._tick)
        self.server.tick()
        for agent in list(self.agents.values()):
            agent.tick()

    def _watch(self):
        gateways = (agent for device, agent in self.agents.items() if "/" not in device)
        for watcher, parent in [(self.server, self.server), *((g, g.parent) for g in gateways)]:
            if self.now >= parent.watch_at:
                watcher.watch()
        self.at(0.02, self._watch)

    def _down(self, parent, peer, message):
        children = self.sites[parent] if parent else self.sites
        for name in children if peer == EVERYONE else [peer]:
            device = f"{parent}/{name}".lstrip("/")
            self._post(device, "down", message, partial(self._to_child, device, message))

    def _up(self, device, message):
        self._post(device, "up", message, partial(self._to_parent, device, message))

    def _post(self, device, way, message, deliver):
        if not self.lose(device, message):
            due = max(self._last[device, way], self.now + self.delay(device, message))
            self._last[device, way] = due
            heapq.heappush(self._events, (due, next(self._order), deliver))

    def _to_child(self, device, message):
        if device in self.agents:
            self.agents[device].receive(message)

    def _to_parent(self, device, message):
        gateway, _, worker = device.partition("/")
        if worker and gateway in self.agents:
            self.agents[gateway].receive_from(worker, message)
        elif not worker and (finished := self.server.receive(gateway, message)):
            self.finished.append(finished)
