"""What `make_plan` does with a tolerance that the fleet cannot give."""

import pytest

from hgc_fl.planning.model.profile import (
    Policy,
)
from hgc_fl.planning.planners.schemes import NoPlan, make_plan
from tests.harness.virtual.fixed_plan import homogeneous
from tests.hgc_fl.planning.fleets import site


def test_an_impossible_tolerance_says_what_is_possible():
    with pytest.raises(NoPlan, match="min-gateway-stragglers = 1 and min-worker-stragglers = 2"):
        make_plan(homogeneous([3, 3]), 6, Policy(min_gateway_stragglers=2, min_worker_stragglers=5))
    with pytest.raises(
        NoPlan, match="it runs with gateway-stragglers = 0 and worker-stragglers = 1"
    ):
        make_plan(homogeneous([2]), 6, Policy("hgc"))


def test_survivors_get_a_lower_tolerance_with_a_warning():
    plan = make_plan(homogeneous([3]), 6, Policy(min_gateway_stragglers=1), relax=True)
    assert "lowered" in plan.warnings[0]
    assert all(plan.decodes_without(frozenset([f"g0/w{j}"])) for j in range(3))


def test_a_lowered_tolerance_is_told_in_words():
    plan = make_plan(homogeneous([2]), 4, Policy("hgc"), relax=True, samples=5)
    assert plan.warnings == (
        "the tolerance is lowered from 1 gateway and 2 workers per site "
        "to 0 gateways and 1 worker per site",
    )


def test_a_tolerance_that_the_user_did_not_set_is_lowered_silently():
    plan = make_plan((site("g", 100, 100, max_shards=2),), 4, Policy(), samples=5)
    assert (plan.tolerance, plan.warnings) == ((0, 0), ())


def test_a_site_of_one_worker_takes_no_tolerance_from_the_others():
    policy = Policy(min_gateway_stragglers=0)
    plan = make_plan((site("a", 100), site("b", 100, 100)), 6, policy, samples=5)
    assert plan.decodes_without(frozenset(["b/w0"]))
