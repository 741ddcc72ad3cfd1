"""When plans are made and adopted, one rule to a test. Planning runs at once, on this thread."""

from concurrent.futures import Future
from pathlib import Path

import pytest

from device_agents.protocol.capabilities import REVISION
from device_agents.protocol.messages import Job, Sample, Status
from device_agents.roles.parent import Parent
from hgc_fl.fleet import parse_fleet
from hgc_fl.server.measurements import Measurements
from hgc_fl.server.membership import FleetView
from hgc_fl.server.replanning.replanner import Replanner
from hgc_fl.server.run_spec import RunSpec
from tests.harness.runs import fleet_text


class Run:
    """A replanner for one site of four workers, whose first plan has been adopted."""

    def __init__(self, coding=""):
        text = fleet_text(1, 4, f"[training]\nshards = 16\n[coding]\n{coding}", "shard-ms = 100")
        self.fleet = parse_fleet(text, "the test", Path())
        self.now, self.round, self.jobs, self.cpu_s = 100.0, 1, 0, 0.0
        self.absent, self.changed_at = frozenset(), 0.0
        self.measurements = Measurements(16)
        self.measurements.examples[0] = 1.0
        spec = RunSpec(Job("task", 0, 16), (), self.fleet, "roots", False, 1000)
        parent = Parent(lambda *_: None, self._clock)
        self.replanner = Replanner(
            spec, parent, self.measurements, None, self._clock, lambda _: None, self._run_job
        )
        assert self.step() == "the first plan"

    def _clock(self):
        return self.now

    def _run_job(self, job):
        self.jobs += 1
        future = Future()
        future.set_result((job(), self.cpu_s))
        return future

    def view(self, unready=()):
        status = Status(1, ready=tuple(self.replanner.plan_ids), revision=REVISION)
        statuses = {d: status for d in self.fleet.devices if d not in {*self.absent, *unready}}
        return FleetView(self.absent, self.changed_at, statuses)

    def set_absent(self, *devices):
        self.absent, self.changed_at = frozenset(devices), self.now

    def measure(self, slow_ms=100.0):
        """Add timings in which the first worker takes `slow_ms` for a shard."""
        for number in (1, 2, 3, 4):
            ms = slow_ms if number == 1 else 100.0
            self.measurements.add_samples([Sample(f"g1/w-{number}", "compute", 4 * ms, 4, ms)] * 3)

    def step(self, seconds=1.0, rounds=1, unready=(), urgent=False):
        """Let time pass, and return the reason of the plan that was adopted, if one was."""
        self.now, self.round = self.now + seconds, self.round + rounds
        for _ in range(2):  # One tick starts a job, and the next takes its result.
            self.replanner.tick(self.round, self.view())
        if self.replanner.adopt_next(self.view(unready), urgent):
            return self.replanner.current.reason
        return None


@pytest.fixture
def run():
    return Run()


def test_the_first_plan_needs_no_planning_job(run):
    assert run.jobs == 0


def test_a_device_that_leaves_or_joins_brings_a_plan_that_names_it(run):
    run.set_absent("g1/w-1")
    assert run.step().startswith("re-planned without g1/w-1; ")
    run.set_absent("g1/w-2")
    assert run.step().startswith("re-planned without g1/w-2 and with g1/w-1; ")


def test_planning_waits_a_moment_for_further_devices_to_leave(run):
    run.set_absent("g1/w-1")
    assert run.step(seconds=0.05) is None and run.jobs == 0


def test_a_fixed_scheme_keeps_a_plan_that_still_decodes():
    run = Run('scheme = "cgc-w"')
    run.set_absent("g1/w-1")
    assert run.step() is None and run.jobs == 0


def test_nothing_is_planned_for_speed_until_some_computing_has_been_timed(run):
    run.measurements.add_samples([Sample("g1/w-1", "trip", 900.0)] * 9)
    assert run.step(rounds=500) is None and run.jobs == 0


def test_a_drift_brings_a_plan_before_the_regular_one_is_due(run):
    run.measure()
    assert run.step() is None
    run.measure(slow_ms=800)
    assert "instead of" in run.step()


def test_a_run_with_replan_every_0_never_plans_for_speed():
    run = Run("replan-every = 0")
    run.measure(slow_ms=800)
    assert run.step(rounds=500) is None and run.jobs == 0


def test_planning_rests_in_proportion_to_the_time_that_it_took(run):
    run.cpu_s = 2.0
    run.measure()
    run.step(rounds=500)
    run.step(seconds=19, rounds=500)
    assert run.jobs == 1
    run.step(seconds=2)
    assert run.jobs == 2


@pytest.mark.parametrize(("urgent", "wait_s"), [(True, 2), (False, 120)])
def test_a_plan_that_can_decode_waits_a_bounded_time_for_its_last_devices(run, urgent, wait_s):
    run.set_absent("g1/w-1")
    keys = {"unready": ["g1/w-2"], "urgent": urgent}
    assert run.step(**keys) is run.step(seconds=wait_s - 0.5, **keys) is None
    assert run.step(**keys)


def test_a_plan_that_cannot_decode_yet_is_never_adopted(run):
    run.set_absent("g1/w-1")
    for _ in range(2):
        assert run.step(seconds=1000, unready=["g1"], urgent=True) is None
    assert run.replanner.unready(run.view(["g1"])) == {"g1"}


def test_the_run_is_stuck_only_once_planning_has_found_nothing(run):
    run.set_absent(*(f"g1/w-{number}" for number in (1, 2, 3, 4)))
    assert not run.replanner.is_stuck(run.view())
    run.step()
    assert run.replanner.is_stuck(run.view())


def test_the_scheduler_gets_a_links_rate_before_any_planning_job_has_ended(run):
    run.measurements.link_bytes = (5_000_000, 5_000_000)
    run.measurements.add_samples([Sample("g1/w-1", "down", 400.0, 5_000_000, shared=5_000_000)])
    (site,) = run.replanner.profile
    assert (site.site_mbit, site.down_bytes, run.jobs) == (pytest.approx(100), 5_000_000, 0)
