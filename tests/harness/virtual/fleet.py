"""The server's `Coordinator` on virtual devices, which behave as a fleet file says."""

import math
from concurrent.futures import Future

import numpy as np

from device_agents.protocol.messages import APP, Job, Reply, Work
from device_agents.protocol.names import device_name
from device_agents.scheduling.tuning import SILENCE_S
from hgc_fl.records.events import Notice, PlanAdopted
from hgc_fl.server.coordinator import Coordinator
from hgc_fl.server.run_spec import RunSpec
from hgc_fl.server.shard_store import ShardStore
from tests.harness.virtual.devices import Devices

_PLANNING_S = 0.005
"""For each worker, which is about what planning takes on a slow core."""
_HOUR_S = 3600.0


class VirtualFleet(Devices):
    """It is the server's channel too. Shard k takes `cost(k)` times its worker's `shard-ms`."""

    silence_s, carries_data = SILENCE_S, True

    def __init__(self, fleet, app=False, cold_start=False, seed=0, **spec):
        self._mail, self.events, self._jittered = [], [], {}
        super().__init__(fleet.workers, lambda *mail: self._mail.append(mail), seed)
        self.shards, self.cost = fleet.shards, lambda shard: 1.0
        self._truth = {site.name: site for site in fleet.profile()}
        for site in fleet.profile():
            self._truth |= {device_name(site.name, w.name): w for w in site.workers}
        self.delay, self.shard_s = self._delay_s, self._shard_s
        job = Job(APP if app else "indicator", 0, fleet.shards)
        self._run = RunSpec(job, (), fleet, "repetition" if app else "roots", cold_start, 0, **spec)
        self.start_server()

    def start_server(self):
        """Start a coordinator, in place of any earlier one, which is thus killed."""
        self.server = Coordinator(
            self._run, self, ShardStore(), self.events.append, self.clock, self._plan
        )

    def send(self, peer, message):
        self.send_down("", peer, message)

    def receive(self):
        self.run_for(0.01, lambda: self._mail)
        mail, self._mail = self._mail, []
        return mail

    def round(self, shards=(), timeout_s=_HOUR_S, **keys):
        """Return how long a round took. Its sum must hold each of `shards` exactly once."""
        if not self.server.round:
            self.server.assemble(120.0, _HOUR_S)
        number, started = self.server.round + 1, self.now
        self.server.begin_round(number)
        work = Work(0, 0, number, self.shards, shards=tuple(sorted(shards)), **keys)
        self.sum = self.server.sum(work, timeout_s)
        wanted = sorted(shards) or list(range(self.shards))
        expected = np.bincount(wanted, minlength=self.shards)
        np.testing.assert_allclose(self.sum.vector[: self.shards] / number, expected, atol=1e-3)
        assert [note.shard for note in self.sum.notes] == wanted
        return self.now - started

    @property
    def plans(self):
        return [event for event in self.events if isinstance(event, PlanAdopted)]

    def notices(self, kind):
        return [event for event in self.events if isinstance(event, Notice) and event.kind == kind]

    def _plan(self, job):
        future, advice, seconds = Future(), job(), _PLANNING_S * len(self._truth)
        self.at(seconds, lambda: future.set_result((advice, seconds)))
        return future

    def _delay_s(self, device, message):
        link, tries = self._truth[device], 1.0
        if link.failure_rate and isinstance(message, (Work, Reply)):
            tries += self.rng.expovariate(1) // -math.log(link.failure_rate)
        return max(tries * link.transfer_ms, 0.1) / 1e3

    def _shard_s(self, device, shard):
        """A worker meets its jitter once a round."""
        worker, jitter_ms = self._truth[device], 0.0
        if self._jittered.get(device) != self.server.round:
            self._jittered[device] = self.server.round
            jitter_ms = self.rng.expovariate(1) * worker.jitter_ms
        return (self.cost(shard) * worker.shard_ms + jitter_ms) / 1e3
