"""Seeded faults on a virtual fleet, some of single workers and some of a whole site."""

from collections import Counter
from functools import partial
from pathlib import Path

from device_agents.protocol.names import gateway_of, is_worker
from hgc_fl.fleet import parse_fleet
from tests.harness.runs import fleet_text
from tests.harness.virtual.fleet import VirtualFleet
from tests.harness.virtual.timeline import Shared

_SHARD_S = 0.5


class Faults:
    """Each method but `strike` begins one kind of fault, and sets the time of its end."""

    def __init__(self, fleet):
        self.counts, self.silenced = Counter(), set()
        self._fleet, self._rng = fleet, fleet.rng
        self._workers = [device for device in fleet.agents if is_worker(device)]
        self._delayed, usual = {}, fleet.delay
        fleet.delay = lambda link, sent: usual(link, sent) + self._delayed.get(gateway_of(link), 0)
        self._cut = set()
        fleet.lose = lambda link, _: link in self._cut

    def strike(self):
        kinds = [self.stall, self.crash, self.power_cut, self.dropout]
        kinds += [self.busy_site, self.slow_site, self.dead_site]
        (kind,) = self._rng.choices(kinds, [35, 15, 15, 15, 8, 8, 4])
        self.counts[kind.__name__] += 1
        self._fleet.at(self._rng.uniform(0, _SHARD_S), kind)

    def stall(self):
        worker = self._rng.choice(self._workers)
        self._fleet.slow[worker] = self._rng.choice([2, 8, 50])
        self._later(3, partial(self._fleet.slow.pop, worker, None))

    def crash(self):
        self._kill([self._rng.choice(self._workers)], closes=True)

    def power_cut(self):
        self._kill([self._rng.choice(self._workers)], closes=False)

    def dropout(self):
        """It is too short for the worker to count as gone."""
        worker = self._rng.choice(self._workers)
        self._cut.add(worker)
        self._later(2, partial(self._cut.discard, worker))

    def busy_site(self):
        _, *workers = self._site()
        self._fleet.processors |= dict.fromkeys(workers, Shared(self._fleet, len(workers) / 3))
        self._later(4, lambda: [self._fleet.processors.pop(worker, None) for worker in workers])

    def slow_site(self):
        gateway = self._site()[0]
        self._delayed[gateway] = self._rng.uniform(0.1, 0.6)
        self._later(4, partial(self._delayed.pop, gateway, None))

    def dead_site(self):
        self._kill(self._site(), closes=False)

    def _site(self):
        gateway = self._rng.choice(list(self._fleet.sites))
        return [gateway, *(worker for worker in self._workers if gateway_of(worker) == gateway)]

    def _kill(self, devices, closes):
        devices = [device for device in devices if device in self._fleet.agents]
        self.silenced.update(devices)
        for device in devices:
            self._fleet.kill(device, closes)
        self._later(15, lambda: [self._fleet.boot(device) for device in devices])

    def _later(self, most_s, action):
        self._fleet.at(self._rng.uniform(0.1, most_s), action)


def run_through_faults(gateways, workers, rounds, seed=0, app=False, show=lambda _: None):
    """Return the fleet, its faults, and each round's time. One fault begins in each round."""
    board = f"shard-ms = {1e3 * _SHARD_S}, jitter-ms = 10, transfer-ms = 5"
    text = fleet_text(gateways, workers, "", board, "transfer-ms = 5")
    fleet = VirtualFleet(parse_fleet(text, "the test", Path()), app=app, seed=seed)
    fleet.round()
    faults, times_s = Faults(fleet), []
    for number in range(1, rounds + 1):
        faults.strike()
        times_s.append(fleet.round())
        if number % 50 == 0:
            show(f"round {number}: {len(fleet.plans)} plans")
    return fleet, faults, times_s
