"""Which plan a planning job proposes for an app."""

import pytest

from hgc_fl.planning.model.profile import GatewayProfile, Policy, ShardFacts, WorkerProfile
from hgc_fl.planning.planners.switching import Circumstances
from hgc_fl.server.replanning.planning_job import Planner, PlanningInput


@pytest.mark.parametrize(("jitter_ms", "still_coded"), [(30, False), (3000, True)])
def test_scheduled_rounds_give_way_to_coded_replicas_only_for_a_large_gain(jitter_ms, still_coded):
    workers = tuple(WorkerProfile(f"w{n}", 10, 0, 1, 0, None, jitter_ms) for n in range(6))
    profile = (GatewayProfile("g", 30, 0, workers),)
    planner = Planner(profile, 6, Policy(code="repetition"), 0, for_app=True)

    def is_coded(scheduled):
        state = Circumstances(frozenset(), frozenset(), (0, 1), 100, {}, 0.0, scheduled=scheduled)
        given = PlanningInput({}, (), ShardFacts(), True)
        return not planner.propose(given, None, state, None).plan.is_schedulable

    assert (is_coded(scheduled=False), is_coded(scheduled=True)) == (True, still_coded)
