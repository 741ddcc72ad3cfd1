"""Detects the rows of a log that were cut short.

A logger may be in the middle of its last row. After a power cut it goes on where the file ends, so
half a row may also be followed by a line end, or at once by the next row.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence

from device_agents.shards.readers import cells

_START_OF_NUMBER = re.compile(r"[-+.,]*\d")
_DECIMALS = re.compile(r"[.,](\d*)$")
_MAX_CLASSES = 100
_MIN_CELLS_TO_COMPARE = 10
_TRUNCATION_RATIO = 20
"""A label is taken for cut short if it starts one that is this many times as common."""


def is_garbled(cell: str) -> bool:
    """Return whether a non-numeric cell starts like a number, and so may be a damaged one."""
    return bool(_START_OF_NUMBER.match(cell.strip()))


def is_cut_short(cell: str, others: Sequence[str]) -> bool | None:
    """Return whether the last cell of a file is unfinished, or None if that cannot be told.

    `others` are cells of its column in whole rows.
    """
    cell, known = cell.strip(), {other.strip() for other in others}
    decimals = Counter(map(_decimal_places, others))
    if cells.number(cell) is None or len(known) <= min(_MAX_CLASSES, len(others) / 2):
        begins_another = any(other != cell and other.startswith(cell) for other in known)
        if cell in known:
            return None if begins_another else False
        if begins_another:
            return True
    if cells.number(cell) is None or len(others) < _MIN_CELLS_TO_COMPARE:
        return None
    if _decimal_places(cell) < min(decimals):
        return True
    if usual := decimals.most_common(1)[0][0]:
        return False if _decimal_places(cell) >= usual else None
    return False if len(cell) >= max(map(len, known)) else None


def truncated_labels(labels: Counter[str]) -> set[str]:
    """Return the labels that occur once or twice, and are a common label cut in mid-word.

    Where the label is a row's first cell, that of the next row may follow at once.
    """
    if len(labels) > _MAX_CLASSES:
        return set()
    found = set()
    for rare in (label for label, count in labels.items() if label and count <= 2):
        common = [
            k for k, count in labels.items() if k and count >= _TRUNCATION_RATIO * labels[rare]
        ]
        starts = {rare, *(rare[: -len(label)] for label in common if rare.endswith(label))}
        rests = (k[len(start) :] for k in common for start in starts if k.startswith(start))
        if any(rest[:1].isalpha() for rest in rests):
            found.add(rare)
    return found


def _decimal_places(cell: str) -> int:
    """Return the number of digits after a cell's decimal mark."""
    found = _DECIMALS.search(cell.strip())
    return len(found[1]) if found else 0
