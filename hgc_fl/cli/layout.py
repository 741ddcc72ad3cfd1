"""Fits tables and sentences into the terminal's width, without cutting a word or a number."""

import shutil
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest

from rich.cells import cell_len

_GAP = "  "
_MOST_NAME_COLUMNS = 24
"""Where names would crowd the other columns out, a longer one gets a line of its own."""

Row = Sequence[str]


@dataclass(frozen=True)
class Column:
    """A table's column. Numbers are aligned right and never wrapped; text wraps at spaces."""

    heading: str
    numeric: bool = False


def terminal_width() -> int:
    """Return the width of standard output's terminal, or 80 for a pipe."""
    return shutil.get_terminal_size().columns


def wrap(text: str, width: int, indent: str = "") -> list[str]:
    """Break `text` into lines at spaces only. All lines but the first start with `indent`."""
    return textwrap.wrap(
        text,
        max(width, 1),
        subsequent_indent=indent,
        break_long_words=False,
        break_on_hyphens=False,
    )


def table_lines(columns: Sequence[Column], rows: Sequence[Row], width: int) -> list[str]:
    """Return the lines of a table, headings first, which fit `width` if whole words can.

    The first column holds names. A name that is too long for it gets a line of its own, above the
    rest of its row. In a row with fewer cells than columns, the last cell spans the rest.
    """
    rows = [[column.heading for column in columns], *rows]
    widths = _column_widths(columns, rows, width)
    lines = []
    for name, *cells in rows:
        own_widths = widths[1 : len(cells) + 1]
        if len(cells) < len(columns) - 1:
            own_widths[-1] = width - sum(widths[: len(cells)]) - len(_GAP) * len(cells)
        if cell_len(name) > widths[0]:
            lines.append(name)
            name = ""
        wrapped = [wrap(cell, room) for cell, room in zip(cells, own_widths, strict=True)]
        for parts in zip_longest([name], *wrapped, fillvalue=""):
            lines.append(_GAP.join(map(_pad, parts, columns, widths)).rstrip())
    return lines


def _column_widths(columns: Sequence[Column], rows: Sequence[Row], width: int) -> list[int]:
    """Return each column's width: that of its widest cell, or less if the table is too wide."""
    unspanned = [row if len(row) == len(columns) else row[:-1] for row in rows]
    cells = [[row[i] for row in unspanned if i < len(row)] for i in range(len(columns))]
    widths = [max(map(cell_len, own)) for own in cells]
    room = width - len(_GAP) * (len(columns) - 1)
    longest_words = [max(map(cell_len, " ".join(own).split())) for own in cells]
    least = [widths[i] if c.numeric else longest_words[i] for i, c in enumerate(columns)]
    if sum(widths) > room or widths[0] > width // 2:
        limit = min(_MOST_NAME_COLUMNS, room - sum(least[1:]))
        fitting = [cell_len(name) for name in cells[0] if cell_len(name) <= limit]
        widths[0] = max(fitting, default=0)
    while sum(widths) > room:
        shrinkable = [i for i in range(1, len(columns)) if widths[i] > least[i]]
        if not shrinkable:
            break
        widths[max(shrinkable, key=widths.__getitem__)] -= 1
    return widths


def _pad(text: str, column: Column, width: int) -> str:
    padding = " " * (width - cell_len(text))
    return padding + text if column.numeric else text + padding
