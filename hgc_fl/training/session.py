"""What a run is given from outside: its fleet, its devices, its folders, and its observer."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from device_agents.protocol.messages import Job
from device_agents.protocol.ports import Clock
from hgc_fl.fleet import Fleet
from hgc_fl.fleet.traces import Moment
from hgc_fl.records.events import Notice, Observer
from hgc_fl.records.folder import RunFolder
from hgc_fl.server.channel import Channel
from hgc_fl.server.replanning.planning_job import RunJob, run_in_thread
from hgc_fl.training.problem import Problem


@dataclass(frozen=True)
class Devices:
    """How a run connects to its devices, real or emulated.

    `wait_s` is how long to wait for them to join. With `cold_start`, known timings are ignored.
    """

    connect: Callable[[Problem | Fleet | None], Channel]
    """Returns the channel to devices that can work on a problem, or with None run the app.

    Where the data lives on the devices there is no problem yet, so the fleet names the task.
    """
    wait_s: float
    cold_start: bool = False
    emulated: bool = False
    stamp: Callable[[Job], Job] = lambda job: job
    """Adds to a job the fingerprints of the user's code in the kits, if the server has a kit."""
    memory: Path | None = None
    """A folder that keeps what runs have measured, for the next run of the same job."""
    before_round: Callable[[Moment], list[Notice]] = lambda _: []
    """The emulator's hook for the fleet file's events and traces."""
    carried_bytes: Callable[[], int] | None = None
    """Returns the bytes of models and sums so far on the server's links, if they are counted."""
    clock: Clock = time.monotonic
    run_job: RunJob = run_in_thread
    """Runs the planner. A simulation replaces it, with the clock."""
    conditions: Mapping[str, Any] = field(default_factory=dict)
    """What the command has set besides the fleet file's keys, for comparing runs."""

    @property
    def simulated(self) -> bool:
        """Whether the clock is virtual, so that what the server does takes no time on it."""
        return self.clock is not time.monotonic


@dataclass
class Folders:
    """Where runs are recorded, if anywhere: the first in `out`, and later ones inside it."""

    out: RunFolder | None = None
    resume: bool = False
    writes_report: bool = True
    claimed: bool = False
    carried: list[Notice] = field(default_factory=list)
    """Notices from before a run claimed the folder, which are to be recorded with that run."""

    def claim(self, fleet: Fleet) -> RunFolder | None:
        """Return the folder for the next run, or None if runs are not recorded."""
        self.claimed = True
        return self.out.next_run(fleet) if self.out else None


@dataclass
class Session:
    """What all runs of one command share. `run_config` is that of a Flower app."""

    fleet: Fleet
    observer: Observer
    devices: Devices
    folders: Folders = field(default_factory=Folders)
    run_config: Mapping[str, Any] = field(default_factory=dict)
    problem: Problem | None = None
    """A problem that is already loaded, so that a strategy need not load it again."""
