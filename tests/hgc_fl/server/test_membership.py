"""Who can be counted on, one rule to a test."""

from itertools import count

import pytest

from device_agents.protocol.capabilities import CURRENT, REVISION, Capability
from device_agents.protocol.messages import Fault, Status, WorkerStatus
from hgc_fl.errors import RunError
from hgc_fl.server.membership import Membership

PLAN = 7
SITES = {"g1": ("a", "b"), "g2": ("c",)}


class Fleet:
    """Two sites whose heartbeats a test makes up. All have been heard once."""

    def __init__(self, **keys):
        self.now, self.notices, self._serials = 0.0, [], count(1)
        devices = ["g1", "g1/a", "g1/b", "g2", "g2/c"]
        self.membership = Membership(devices, lambda: self.now, self._notice, **keys)
        self.beat()
        self.membership.start_announcing()

    def _notice(self, kind, device, text, detail):
        self.notices.append((kind, device))

    def fault(self, worker, kind="exception", shard=-1, plan=PLAN):
        return Fault(next(self._serials), worker, plan, kind, "it went wrong", shard)

    def beat(self, *faults, silent=(), boots=(), old=(), after_s=0):
        """Deliver one heartbeat from each site, and return who is absent then."""
        self.now += after_s
        statuses = {}
        for gateway, names in SITES.items():
            workers = tuple(
                WorkerStatus(w, dict(boots).get(w, 1), (PLAN,), False, 0 if w in old else REVISION)
                for w in names
                if w not in silent
            )
            own = tuple(fault for fault in faults if fault.device in names)
            if gateway not in silent:
                statuses[gateway] = Status(1, faults=own, workers=workers, revision=REVISION)
        self.membership.update(statuses, (), (), [PLAN])
        return self.membership.view.absent


@pytest.fixture
def fleet():
    return Fleet()


def test_the_fleet_assembles_without_notices(fleet):
    assert (fleet.membership.view.absent, fleet.notices) == (set(), [])


def test_a_site_that_falls_silent_is_absent_whole_but_only_its_gateway_is_reported(fleet):
    assert fleet.beat(silent=["g1"]) == {"g1", "g1/a", "g1/b"}
    assert fleet.notices == [("left", "g1")]


def test_a_view_does_not_change_under_its_reader(fleet):
    view = fleet.membership.view
    fleet.beat(silent=["a"])
    assert view.absent == set() and "g1/a" in view.ready_workers(PLAN)
    assert "g1/a" not in fleet.membership.view.ready_workers(PLAN)


def test_a_fault_quarantines_its_device_for_twice_as_long_each_time(fleet):
    for seconds in (30, 60, 120):
        assert fleet.beat(fleet.fault("a")) == {"g1/a"}
        assert fleet.beat(after_s=seconds - 1) == {"g1/a"}
        assert fleet.beat(after_s=2) == set()


def test_a_fault_that_heartbeats_repeat_counts_once(fleet):
    fault = fleet.fault("a")
    fleet.beat(fault)
    assert fleet.beat(fault, after_s=31) == set()
    assert fleet.notices == [("fault", "g1/a")]


def test_a_fault_under_a_plan_that_is_over_is_ignored(fleet):
    assert fleet.beat(fleet.fault("a", plan=PLAN - 1)) == set()


def test_a_restart_ends_a_quarantine(fleet):
    fleet.beat(fleet.fault("a"))
    assert fleet.beat(boots={"a": 2}) == set()


def test_a_warning_quarantines_nobody_and_is_shown_once(fleet):
    assert fleet.beat(fleet.fault("a", "warning"), fleet.fault("b", "warning")) == set()
    assert fleet.notices == [("warning", "g1/a")]


@pytest.mark.parametrize(("can_avoid", "absent"), [(True, set()), (False, {"g1/a"})])
def test_replicas_that_disagree_blame_nobody_if_the_plan_can_stop_mixing(can_avoid, absent):
    fleet = Fleet(can_avoid_mixing=can_avoid)
    assert fleet.beat(fleet.fault("a", "disagree")) == absent
    assert fleet.membership.replicas_disagree == can_avoid


def test_a_shard_on_which_three_devices_of_several_sites_fail_ends_the_run(fleet):
    fleet.beat(fleet.fault("a", shard=3), fleet.fault("b", shard=3))
    with pytest.raises(RunError, match=r"g1/a: it went wrong \(also g1/b, g2/c\); the traceback"):
        fleet.beat(fleet.fault("c", shard=3))


def test_failures_on_a_shard_are_counted_anew_for_each_sum(fleet):
    fleet.beat(fleet.fault("a", shard=3), fleet.fault("b", shard=3))
    fleet.membership.begin_sum()
    assert fleet.beat(fleet.fault("c", shard=3)) == {"g1/a", "g1/b", "g2/c"}


def test_a_device_that_only_hung_can_be_readmitted_and_a_faulty_one_cannot(fleet):
    fleet.membership.quarantine_hung(["g1/a"], 10)
    assert fleet.beat(fleet.fault("b")) == {"g1/a", "g1/b"}
    assert fleet.membership.readmit_hung(["g1/a", "g1/b"])
    assert fleet.membership.view.absent == {"g1/b"}


def test_two_agents_from_one_kit_are_warned_of_once(fleet):
    for boot in (2, 1, 2, 1):
        fleet.beat(boots={"a": boot})
    assert fleet.notices == [("joined", "g1/a"), ("warning", "g1/a")]


def test_the_fleet_can_do_what_its_oldest_present_agent_can(fleet):
    fleet.beat(old=["b"])
    view = fleet.membership.view
    assert (view.capabilities, view.lacking(Capability.BITS)) == (Capability.NONE, ["g1/b"])
    fleet.beat(old=["b"], silent=["b"])
    assert fleet.membership.view.capabilities == CURRENT
