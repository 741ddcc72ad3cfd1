"""What surrounds a run: its fleet, where it is recorded, and who watches it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from device_agents.protocol.messages import Job
from hgc_fl.fleet import Fleet
from hgc_fl.records.events import Notice, Observer
from hgc_fl.records.folder import RunFolder
from hgc_fl.server.coordinator import Channel
from hgc_fl.training.problem import Problem


@dataclass
class Session:
    fleet: Fleet
    observer: Observer
    connect: Callable[[Problem | Fleet | None], Channel]
    """Returns the way to devices that can work on a problem, or with None run the Flower app.

    Where the data lives on the devices there is no problem yet, so the fleet names the task.
    """
    folder: RunFolder | None = None
    run_config: Mapping[str, Any] = field(default_factory=dict)
    wait_s: float = 120.0
    cold_start: bool = False
    emulated: bool = False
    stamp: Callable[[Job], Job] = lambda job: job
    """Adds the fingerprints of the user's code in the kits, if the server has a kit."""
    memory: Path | None = None
    """A folder that keeps what runs have measured, for the next run of the same job."""
    problem: Problem | None = None
    """One that has been loaded already, so that a strategy need not load it again."""
    resume: bool = False
    claimed: list[RunFolder] = field(default_factory=list)
    """The folders of the runs that have started so far."""
    carried: list[Notice] = field(default_factory=list)
    """What happened before a run had the folder, and is to be recorded there with that run."""
    before_round: Callable[[int], list[Notice]] = lambda _: []
    """The emulator's hook for the fleet file's events."""
