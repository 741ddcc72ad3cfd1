"""Hides Flower's log lines for each round, while an app's own lines are still shown."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import flwr

from hgc_fl.flower.compat import console_handler

_FLOWER_FOLDER = str(Path(flwr.__file__).parent)


class _CurrentStderr:
    """A stream that forwards to whatever `sys.stderr` is at the time of each call.

    The live progress view replaces `sys.stderr`, so that text is printed above the view.
    """

    def __getattr__(self, name: str) -> Any:
        return getattr(sys.stderr, name)


@contextmanager
def without_flower_info_lines() -> Iterator[None]:
    """Hide the INFO lines that Flower itself logs, which would drown the progress view.

    Flower's warnings and the app's own lines stay. At DEBUG level nothing is hidden.
    """

    def is_shown(record: logging.LogRecord) -> bool:
        """Return False for Flower's own INFO and DEBUG lines, unless the log level is DEBUG."""
        everything = console_handler.level <= logging.DEBUG
        return (
            everything
            or record.levelno > logging.INFO
            or not record.pathname.startswith(_FLOWER_FOLDER)
        )

    handler: Any = console_handler
    stream, handler.stream = handler.stream, _CurrentStderr()
    handler.addFilter(is_shown)
    try:
        yield
    finally:
        handler.removeFilter(is_shown)
        handler.stream = stream
