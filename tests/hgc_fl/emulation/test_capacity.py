"""An emulation that cannot work is refused before it starts."""

from pathlib import Path

import pytest

from hgc_fl.emulation.capacity import Machine, Workload
from hgc_fl.errors import InputError
from hgc_fl.fleet import load_fleet
from tests.harness.runs import fleet_text

GB = 2**30


@pytest.mark.parametrize(
    ("machine", "workload", "words"),
    [
        (
            Machine(1, 99 * GB, 1e9),
            Workload(0),
            "1.7 cores, and this machine has 1; .* about 600 devices",
        ),
        (Machine(2, 8 * GB, 1e9), Workload(0), "8.0 GB are free; .* about 512 devices"),
        (Machine(2, 99 * GB, 4500), Workload(0, app=Path()), "4500 are allowed; .* 500 devices"),
    ],
)
def test_the_scarcest_resource_is_named(write, machine, workload, words):
    fleet = load_fleet(write(fleet_text(20, 50)))
    Machine(2, 20 * GB, 4500).require_room(fleet, Workload(0))
    with pytest.raises(InputError, match=words):
        machine.require_room(fleet, workload)


def test_a_containers_limits_count(write, tmp_path):
    for name, text in {"cpu.max": "50000 100000", "memory.max": "1000", "pids.max": "64"}.items():
        write(text, name)
    assert Machine.find(tmp_path) == Machine(0.5, 1000, 64)
    write("max 100000", "cpu.max")
    assert Machine.find(tmp_path).cores >= 1


def test_only_a_large_fleet_has_slower_heartbeats_and_niced_workers(write):
    small, large = (load_fleet(write(fleet_text(*size))) for size in ((4, 10), (20, 45)))
    machine = Machine(2, GB, 1e9)
    assert (machine.heartbeat_s(small), machine.niceness(small)) == (1, 0)
    assert (machine.heartbeat_s(large), machine.niceness(large)) == (3, 10)
