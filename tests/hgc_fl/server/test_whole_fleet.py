"""The server, its gateways and their workers on a virtual clock. Each sum is checked by shard."""

from functools import partial

import pytest

from device_agents.protocol.names import is_worker
from hgc_fl.errors import RunError
from hgc_fl.records.events import Measured
from tests.harness.virtual.timeline import Shared


@pytest.mark.parametrize("seed", range(12))
def test_every_round_holds_each_shard_once_through_deaths_returns_and_new_plans(virtual, seed):
    scheme = ("auto", "auto", "jncss", "uncoded")[seed % 4]
    fleet = virtual([3, 3, 3], 18, f'scheme = "{scheme}"', seed=seed, app=seed % 4 == 1)
    rng = fleet.rng
    fleet.round()
    devices = list(fleet.agents)
    fleet.delay = lambda *_: 0.005 if rng.random() < 0.95 else rng.expovariate(5)
    fleet.lose = lambda *_: rng.random() < 0.01
    for number in range(40):
        fleet.slow.clear()
        fleet.slow[rng.choice(devices)] = rng.choice([1.5, 3, 9])
        if number % 5 == 0:
            device, dies = rng.choice(devices), rng.uniform(0, 0.3)
            fleet.at(dies, partial(fleet.kill, device, closes=rng.random() < 0.5))
            fleet.at(dies + rng.uniform(0, 9), partial(fleet.boot, device))
        fleet.round(rng.sample(range(18), rng.choice([0, 0, 5, 12])))
        fleet.run_for(rng.uniform(0, 0.2))
    assert fleet.notices("left") and fleet.notices("joined") and len(fleet.plans) > 1
    assert not fleet.notices("fault")


def test_a_new_plan_does_without_a_dead_site_and_another_takes_it_back(virtual):
    fleet = virtual([2, 2, 2], 12)
    fleet.round()
    fleet.kill("g2")
    while len(fleet.plans) < 2:
        fleet.round()
    fleet.boot("g2")
    while len(fleet.plans) < 3:
        fleet.round()
    sites = [[g["name"] for g in event.plan["gateways"]] for event in fleet.plans]
    assert sites == [["g1", "g2", "g3"], ["g1", "g3"], ["g1", "g2", "g3"]]
    assert fleet.plans[1].reason.startswith("re-planned without g2; ")


def test_a_run_without_workers_ends_after_its_patience_and_names_them(virtual):
    fleet = virtual([2], 4)
    fleet.round()
    for device in filter(is_worker, list(fleet.agents)):
        fleet.kill(device)
    started = fleet.now
    with pytest.raises(RunError, match="missing: g1/w-1, g1/w-2"):
        fleet.round()
    assert 20 < fleet.now - started < 40


def test_shared_processors_and_channels_take_their_time(virtual):
    fleet = virtual([4], 4, 'scheme = "uncoded"')
    alone_s = fleet.round()
    workers = list(fleet.boards)
    fleet.processors = dict.fromkeys(workers, Shared(fleet, 2))
    assert fleet.round() == pytest.approx(alone_s + 0.1, abs=0.03)
    fleet.processors, fleet.model_s = {}, 0.25
    fleet.channels = dict.fromkeys(workers, Shared(fleet, 1))
    assert fleet.round() == pytest.approx(alone_s + 8 * 0.25, abs=0.03)


def test_the_time_of_waiting_for_everyone_is_estimated_for_the_rounds_that_ran(virtual):
    def estimate_ms(fleet):
        fleet.server.close()
        return [e for e in fleet.events if isinstance(e, Measured)][-1].uncoded_round_ms

    waited_s, slowed, bereft = 0.0, virtual([4], 16), virtual([4], 16)
    waiting = virtual([4], 16, 'scheme = "uncoded"')
    for number in range(60):
        slowed.slow["g1/w-1"] = waiting.slow["g1/w-1"] = 1 if number < 40 else 5
        slowed.round()
        waited_s += waiting.round()
    assert estimate_ms(slowed) == pytest.approx(1e3 * waited_s / 60, rel=0.2)
    bereft.round()
    bereft.kill("g1/w-1", closes=True)
    bereft.round()
    assert estimate_ms(bereft) is None
