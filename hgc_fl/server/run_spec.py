"""What a run is to compute, and how it is to plan."""

from dataclasses import dataclass, field
from pathlib import Path

from device_agents.protocol.capabilities import Capability
from device_agents.protocol.messages import APP, Job, ShardFile
from device_agents.tasks.registry import ALSO_FOR_REGRESSION
from hgc_fl.fleet import Fleet
from hgc_fl.server.pins import Pins


@dataclass(frozen=True)
class RunSpec:
    """What the coordinator is given once, at the start of a run."""

    job: Job
    files: tuple[ShardFile, ...]
    """The shards that start at the server."""
    fleet: Fleet
    default_code: str
    """The `code` to use if the fleet file names none."""
    cold_start: bool
    """Whether to ignore the timings of the fleet file and of the last run."""
    last_round: int
    """0 if it is not known."""
    memory: Path | None = None
    """The folder in which timings are saved from one run to the next."""
    move_partitions: bool = True
    """If not, a partition stays on its worker while that lives, and no message runs twice."""
    pins: Pins = field(default_factory=Pins)
    """Where each partition then stays."""

    @property
    def pinned(self) -> bool:
        """Whether this is an app whose partitions must stay on their workers."""
        return self.job.task == APP and not self.move_partitions

    @property
    def needs_series(self) -> bool:
        """Whether workers need a task, or a form of samples, that earlier agents lack."""
        training = self.fleet.training
        if self.job.task == APP:
            return False
        is_new = self.job.task in ALSO_FOR_REGRESSION or training.label_type == "input"
        return is_new or bool(training.window or (self.job.data and training.test_fraction))

    def schedules_rounds(self, capabilities: Capability) -> bool:
        """Say whether shards are assigned to workers anew in each round.

        They are for a Flower app, if the `capabilities` that all agents share include scheduling.
        """
        return self.job.task == APP and Capability.SCHEDULING in capabilities
