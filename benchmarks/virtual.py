"""The scheduler and the replanner on a virtual clock: the first thing to run after changing them.

The real server, gateways and workers play each scenario without sockets or sleeps. So the figures
do not depend on the machine or on its load. Every round counts, from the first. It is set beside
the *limit*: a longest-first schedule that knows the true times, and has no links.
"""

from functools import partial
from pathlib import Path

from benchmarks.bench import Row
from benchmarks.sampled import limit_s
from device_agents.protocol.names import device_name, gateway_of, is_worker
from hgc_fl.fleet import parse_fleet
from tests.harness.virtual.faults import Faults
from tests.harness.virtual.fleet import VirtualFleet
from tests.harness.virtual.timeline import Shared

SEEDS = range(3)

_LINK = "transfer-ms = 10, failure-rate = 0.02"
_PI = f"shard-ms = 125, jitter-ms = 10, {_LINK}"
_JETSON = f"shard-ms = 40, jitter-ms = 10, {_LINK}"
_OLD_PI = f"shard-ms = 500, jitter-ms = 50, {_LINK}"
_LOSSY = "shard-ms = 20, jitter-ms = 40, transfer-ms = 50, failure-rate = 0.4"
_RACK = [[_PI] * 4] * 3
_MIXED = [[_JETSON, _PI, _PI, _OLD_PI]] * 3


class Scenario:
    """A virtual fleet, and the totals of the rounds that it has played."""

    def __init__(self, sites, shards, seed, site_keys="", **keys):
        text = f"[training]\nshards = {shards}\n"
        for number, boards in enumerate(sites, 1):
            workers = (f'{{ name = "w-{n}", {board} }}' for n, board in enumerate(boards, 1))
            text += f'[[gateway]]\nname = "g{number}"\ntransfer-ms = 10\n{site_keys}\n'
            text += f"worker = [{', '.join(workers)}]\n"
        described = parse_fleet(text, "the benchmark", Path())
        self.fleet = VirtualFleet(described, seed=seed, **keys)
        self.fleet.run_for(0)  # The devices boot.
        self.seconds = self.limit_s = self.results = 0
        self._shard_s = {
            device_name(site.name, worker.name): worker.shard_ms / 1e3
            for site in described.profile()
            for worker in site.workers
        }

    def play(self, rounds, sampled=0, **keys):
        fleet = self.fleet
        for _ in range(rounds):
            shards = fleet.rng.sample(range(fleet.shards), sampled)
            costs = {shard: fleet.cost(shard) for shard in shards or range(fleet.shards)}
            living = [worker for worker in fleet.boards if gateway_of(worker) in fleet.agents]
            speeds = {worker: self._shard_s[worker] * fleet.slow[worker] for worker in living}
            self.limit_s += limit_s(costs, speeds or self._shard_s)
            self.results += len(costs)
            self.seconds += fleet.round(shards, **keys)
        return self


def _app(sites, seed, shards=100, sigma=0.0, **keys):
    """A Flower app with no timings given, whose partitions take about 1 s on a Pi."""
    scenario = Scenario(sites, shards, seed, **{"app": True, "cold_start": True, **keys})
    costs = [8 * scenario.fleet.rng.lognormvariate(0, sigma) for _ in range(shards)]
    scenario.fleet.cost = costs.__getitem__
    return scenario


def _stalls(scenario):
    for _ in range(6):
        scenario.play(4).fleet.slow[scenario.fleet.rng.choice(list(scenario.fleet.boards))] = 8
        scenario.play(1).fleet.slow.clear()
    return scenario


def _death(scenario, device):
    scenario.play(4).fleet.kill(device)
    return scenario.play(12)


def _slowdown_and_recovery(scenario, workers, factor, sampled=0):
    scenario.play(8, sampled).fleet.slow.update(dict.fromkeys(workers, factor))
    scenario.play(20, sampled).fleet.slow.clear()
    return scenario.play(30, sampled)


def _first_round_stall(seed):
    scenario = Scenario(_RACK, 48, seed, cold_start=True)
    scenario.fleet.slow["g1/w-1"] = 50
    scenario.play(1).fleet.slow.clear()
    return scenario.play(5)


def _shared_cores(seed):
    scenario = _app(_RACK, seed, shards=12)
    fleet = scenario.fleet
    fleet.processors = dict.fromkeys(fleet.boards, Shared(fleet, 2))
    fleet.cost = lambda _: 2.4 * fleet.rng.lognormvariate(0, 0.25)
    return scenario.play(20)


def _slow_first_calls(seed, key):
    """The first call takes 5 s more, for each `key` of a worker and a shard."""
    scenario, called = _app(_RACK, seed, shards=24, sigma=0.3), set()
    usual_s = scenario.fleet.shard_s

    def shard_s(worker, shard):
        is_first = key(worker, shard) not in called
        called.add(key(worker, shard))
        return usual_s(worker, shard) + 5 * is_first

    scenario.fleet.shard_s = shard_s
    return scenario.play(4).play(10, 12)


def _uneven_delays(seed):
    scenario = _app(_RACK, seed, shards=12)
    rng = scenario.fleet.rng
    scenario.fleet.delay = lambda link, _: 0.05 * rng.lognormvariate(0, is_worker(link))
    return scenario.play(20)


def _narrow_link(seed):
    scenario = _app([[_PI] * 6], seed, shards=6, site_keys="site-mbit = 8", cold_start=False)
    fleet = scenario.fleet
    fleet.model_s, fleet.channels = 1.0, dict.fromkeys(fleet.boards, Shared(fleet, 1))
    return scenario.play(10, body=bytes(1_000_000))


def _faults(seed, app):
    scenario = Scenario([[_OLD_PI] * 4] * 3, 24, seed, app=app).play(1)
    faults = Faults(scenario.fleet)
    for _ in range(25):
        faults.strike()
        scenario.play(1)
    return scenario


_SITE = [f"g1/w-{n}" for n in range(1, 5)]

SCENARIOS = {
    "Gradients, healthy": lambda seed: Scenario(_RACK, 48, seed).play(20),
    "Gradients, stalls": lambda seed: _stalls(Scenario(_RACK, 48, seed)),
    "Gradients, a stall in round 1": _first_round_stall,
    "Gradients, a worker dies": lambda seed: _death(Scenario(_RACK, 48, seed), "g1/w-1"),
    "Gradients, a site dies": lambda seed: _death(Scenario(_RACK, 48, seed), "g1"),
    "Gradients, heterogeneous, no timings": lambda seed: Scenario(
        _MIXED, 48, seed, cold_start=True
    ).play(20),
    "Gradients, a site slows and recovers": lambda seed: _slowdown_and_recovery(
        Scenario(_RACK, 48, seed), _SITE, 8
    ),
    "Gradients, a worker throttles and recovers": lambda seed: _slowdown_and_recovery(
        Scenario(_RACK, 48, seed), _SITE[:1], 1.7
    ),
    "Gradients, lossy links, no timings": lambda seed: Scenario(
        [[_LOSSY] * 4] * 3, 12, seed, cold_start=True
    ).play(60),
    "Gradients, faults of every kind": partial(_faults, app=False),
    "App, 10 equal of 100": lambda seed: _app(_RACK, seed).play(15, 10),
    "App, 30 unequal of 100": lambda seed: _app(_RACK, seed, sigma=0.8).play(12, 30),
    "App, 30 unequal, heterogeneous": lambda seed: _app(_MIXED, seed, sigma=0.8).play(12, 30),
    "App, 10 unequal, heterogeneous": lambda seed: _app(_MIXED, seed, sigma=0.8).play(20, 10),
    "App, stalls": lambda seed: _stalls(_app(_RACK, seed, shards=24)),
    "App, a worker slows and recovers": lambda seed: _slowdown_and_recovery(
        _app([[_PI] * 4], seed, shards=20), _SITE[:1], 5, sampled=4
    ),
    "App, each partition loads its data": partial(_slow_first_calls, key=lambda *both: both),
    "App, each worker warms up": partial(_slow_first_calls, key=lambda worker, _: worker),
    "App, 12 workers on 2 cores": _shared_cores,
    "App, uneven delays": _uneven_delays,
    "App, a narrow link": _narrow_link,
    "App, faults of every kind": partial(_faults, app=True),
}


def virtual(_bench):
    for name, scenario in SCENARIOS.items():
        runs = [scenario(seed) for seed in SEEDS]
        rounds = sum(run.fleet.server.round for run in runs)
        calls = sum(run.fleet.computed.total() for run in runs) / sum(run.results for run in runs)
        plans = sum(len(run.fleet.plans) for run in runs) / len(runs)
        yield Row(
            f"{name} (calls for each result: {calls:.2f}, plans: {plans:.1f})",
            1e3 * sum(run.seconds for run in runs) / rounds,
            1e3 * sum(run.limit_s for run in runs) / rounds,
            "ms",
        )
