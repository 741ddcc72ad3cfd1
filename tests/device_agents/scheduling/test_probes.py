"""Idle workers are measured now and then."""

import pytest

from device_agents.protocol.messages import Work
from tests.harness.virtual.fixed_plan import FakeFleet


@pytest.mark.parametrize(
    ("size", "rounds"),
    [(31_000, list(range(3, 31, 3))), (5_000_000, [3, 6, 9, 21]), (45_000_000, [3, 6, 18, 30])],
)
def test_the_trials_of_a_large_model_soon_become_rare(size, rounds):
    fleet, tried, body = FakeFleet([2], shards=1), [], memoryview(bytes(size))
    fleet.lose = lambda _, m: isinstance(m, Work) and m.probe and tried.append(m.round)
    for _ in range(30):
        fleet.ask(body=body)
        fleet.wait()
        fleet.run_for(1)
    assert tried == rounds
