"""Shows an app's own log lines beside the view of the run, and not Flower's for each round."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import flwr

from hgc_fl.flower.compat import console_handler

_FLOWER = str(Path(flwr.__file__).parent)


class _StandardError:
    """Whatever `sys.stderr` is now. The live view replaces it, to print above itself."""

    def __getattr__(self, name: str) -> Any:
        return getattr(sys.stderr, name)


@contextmanager
def only_own_lines() -> Iterator[None]:
    """Flower's own would drown the progress. Its warnings stay, and so does all at DEBUG level."""

    def shown(record: logging.LogRecord) -> bool:
        everything = console_handler.level <= logging.DEBUG
        return (
            everything or record.levelno > logging.INFO or not record.pathname.startswith(_FLOWER)
        )

    handler: Any = console_handler
    stream, handler.stream = handler.stream, _StandardError()
    handler.addFilter(shown)
    try:
        yield
    finally:
        handler.removeFilter(shown)
        handler.stream = stream
