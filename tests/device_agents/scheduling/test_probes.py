"""When an idle child is probed, one rule to a test."""

import pytest

from device_agents.protocol.messages import Assign, Assignment, Job, Work
from device_agents.scheduling.probes import Prober
from device_agents.sums.code import Code
from tests.harness.virtual.fixed_plan import FixedPlanFleet

CODE = Code(Assign(1, Job("task", 0, 1), ()), {})


def probed_rounds(asked=(), round_s=1.0, reports=True):
    """Return the rounds, of 20, in which the child `a` is probed."""
    prober, found = Prober(stale_after_s=5), []
    prober.add_child("a", 100.0)
    for number in range(1, 21):
        now = 100 + number * round_s
        if asked and reports:
            prober.note_measured("a", now)
        found += [number for _ in prober.due(Work(1, 1, number, 0), CODE, ["a"], asked, now)]
    return found


def test_an_idle_child_is_probed_every_few_rounds():
    assert probed_rounds() == [3, 6, 9, 12, 15, 18]


def test_short_rounds_bring_at_most_one_probe_a_heartbeat():
    assert probed_rounds(round_s=0.125) == [3, 11, 19]


def test_a_child_that_real_work_times_is_never_probed():
    assert probed_rounds(asked=["a"]) == []


def test_a_working_child_that_reports_no_timings_is_probed_rarely():
    assert probed_rounds(asked=["a"], reports=False) == [17]


def test_in_a_scheduled_round_only_the_servers_probes_are_sent_each_with_its_own_state():
    assignments = (Assignment("a", (), probe=4), Assignment("b", ()), Assignment("c", (4, 5)))
    work = Work(1, 1, 99, 0, assignments=assignments, attachments={4: b"four", 5: b"five"})
    ((child, probe),) = Prober(5).due(work, CODE, "abc", ["c"], 100.0)
    assert (child, probe.probe, probe.shards, probe.attachments) == ("a", True, (4,), {4: b"four"})


@pytest.mark.parametrize(
    ("size", "rounds"),
    [(31_000, list(range(3, 31, 3))), (5_000_000, [3, 6, 9, 21]), (45_000_000, [3, 6, 18, 30])],
)
def test_the_probes_of_a_large_model_soon_become_rare(size, rounds):
    fleet, tried, body = FixedPlanFleet([2], shards=1), [], memoryview(bytes(size))
    fleet.lose = lambda _, m: isinstance(m, Work) and m.probe and tried.append(m.round)
    for _ in range(30):
        fleet.ask(body=body)
        fleet.wait()
        fleet.run_for(1)
    assert tried == rounds
