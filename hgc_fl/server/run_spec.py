"""What a run is to compute, and how it is to plan."""

from dataclasses import dataclass
from pathlib import Path

from device_agents.protocol.messages import APP, Job, ShardFile
from hgc_fl.fleet import Fleet


@dataclass(frozen=True)
class RunSpec:
    job: Job
    files: tuple[ShardFile, ...]
    fleet: Fleet
    default_code: str
    cold_start: bool
    last_round: int
    """0 if it is not known."""
    memory: Path | None = None
    move_partitions: bool = True
    """If not, a partition stays on its worker while that lives, and no message runs twice."""

    @property
    def pinned(self) -> bool:
        return self.job.task == APP and not self.move_partitions
