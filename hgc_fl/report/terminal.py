"""What a run shows on standard error: a live view on a terminal, and plain lines elsewhere."""

from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console

from hgc_fl.records.events import Observer
from hgc_fl.report.live import LiveView
from hgc_fl.report.plain import PlainView

__all__ = ["open_view"]


@contextmanager
def open_view(plain: bool = False) -> Iterator[Observer]:
    """Yield the observer that shows runs on standard error, and close it afterwards."""
    console = Console(stderr=True, markup=False, highlight=False, emoji=False)
    is_live = console.is_terminal and not (console.is_dumb_terminal or plain)
    view = LiveView(console) if is_live else PlainView()
    try:
        yield view
    finally:
        view.close()
