"""Writes a run's report when the run ends. Only then is the code that draws it imported."""

from dataclasses import dataclass
from pathlib import Path

from hgc_fl.records.events import Event, RunEnded
from hgc_fl.records.history import History


@dataclass(frozen=True)
class ReportWriter:
    """An observer that writes the report of the run in `folder` when that ends."""

    folder: Path

    def __call__(self, event: Event) -> None:
        if isinstance(event, RunEnded):
            from hgc_fl.report.page import write_report

            write_report([History.read(self.folder)], self.folder / "report.html")
