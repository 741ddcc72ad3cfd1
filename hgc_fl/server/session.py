"""What surrounds a run: its fleet, where it is recorded, and who watches it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from hgc_fl.fleet import Fleet
from hgc_fl.records.events import Notice, Observer
from hgc_fl.records.folder import RunFolder


@dataclass
class Session:
    fleet: Fleet
    observer: Observer
    folder: RunFolder | None = None
    run_config: Mapping[str, Any] = field(default_factory=dict)
    wait_s: float = 120.0
    cold_start: bool = False
    emulated: bool = False
    fingerprint: str = ""
    """Of the user's code in the kits, if the server has a kit."""
    before_round: Callable[[int], list[Notice]] = lambda _: []
    """The emulator's hook for the fleet file's events."""
