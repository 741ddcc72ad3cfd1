"""A server's parent with one fixed plan, on virtual devices."""

from functools import partial

import numpy as np

from device_agents.protocol.messages import Job, Work
from device_agents.roles.parent import Parent
from device_agents.scheduling.tuning import GATEWAY_SLACK
from hgc_fl.planning.model.profile import GatewayProfile, Policy, WorkerProfile
from hgc_fl.planning.planners.schemes import make_plan
from hgc_fl.server.replanning.rollout import plan_messages
from tests.harness.virtual.devices import Devices


def homogeneous(sizes):
    def workers(size):
        return tuple(WorkerProfile(f"w{j}", 125, 10, 10, 0.02) for j in range(size))

    return tuple(GatewayProfile(f"g{i}", 10, 0.02, workers(n)) for i, n in enumerate(sizes))


class FixedPlanFleet(Devices):
    def __init__(self, sizes, shards, plan=None, seed=0):
        self.plan = plan or make_plan(homogeneous(sizes), shards, Policy())
        sites = {g.name: [w.name for w in g.workers] for g in self.plan.profile}
        super().__init__(sites, self._take, seed)
        self.shards, self.finished, self._number = shards, [], 0
        self.server = Parent(partial(self.send_down, ""), self.clock, slack=GATEWAY_SLACK)
        messages = plan_messages(self.plan, 7, Job("indicator", 0, shards), ())
        self.server.add_plan(messages.own, messages.gateways)
        self._serve(0)
        self.run_for(2)

    def ask(self, **keys):
        self._number += 1
        self.finished.clear()
        self.computed.clear()
        work = Work(0, 7, self._number, self.shards, **keys)
        self.server.request_rows(self.server.start_work(work))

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
        return [*self.server.faults, *super().faults]

    def _serve(self, step):
        self.at(0.01, partial(self._serve, step + 1))
        if step % 10 == 0:
            self.server.tick()
        if self.now >= self.server.watch_at:
            self.server.watch()

    def _take(self, gateway, message):
        if finished := self.server.receive(gateway, message):
            self.finished.append(finished)
