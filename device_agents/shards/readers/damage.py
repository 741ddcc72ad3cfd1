"""Tells the rows of a log that were cut short from whole ones.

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
_MOST_CLASSES = 100
_ENOUGH_TO_COMPARE = 10
_RAREST_CLASS = 20
"""A label is no class if it is the start of one that is this many times as common."""


def is_garbled(cell: str) -> bool:
    """Say whether a cell that is no number may be one that was cut, joined or hit by noise."""
    return bool(_START_OF_NUMBER.match(cell.strip()))


def is_cut_short(cell: str, others: Sequence[str]) -> bool | None:
    """Say whether the last cell of a file is unfinished, or None if that cannot be told.

    `others` are cells of its column in whole rows.
    """
    cell, known = cell.strip(), {other.strip() for other in others}
    decimals = Counter(map(_decimals, others))
    if cells.number(cell) is None or len(known) <= min(_MOST_CLASSES, len(others) / 2):
        begins_another = any(other != cell and other.startswith(cell) for other in known)
        if cell in known:
            return None if begins_another else False
        if begins_another:
            return True
    if cells.number(cell) is None or len(others) < _ENOUGH_TO_COMPARE:
        return None
    if _decimals(cell) < min(decimals):
        return True
    if usual := decimals.most_common(1)[0][0]:
        return False if _decimals(cell) >= usual else None
    return False if len(cell) >= max(map(len, known)) else None


def stumps(labels: Counter[str]) -> set[str]:
    """Return the labels that occur once or twice, and are a common label cut in mid-word.

    Where the label is a row's first cell, that of the next row may follow at once.
    """
    if len(labels) > _MOST_CLASSES:
        return set()
    found = set()
    for stump in (label for label, count in labels.items() if label and count <= 2):
        common = [k for k, count in labels.items() if k and count >= _RAREST_CLASS * labels[stump]]
        starts = {stump, *(stump[: -len(label)] for label in common if stump.endswith(label))}
        rests = (k[len(start) :] for k in common for start in starts if k.startswith(start))
        if any(rest[:1].isalpha() for rest in rests):
            found.add(stump)
    return found


def _decimals(cell: str) -> int:
    found = _DECIMALS.search(cell.strip())
    return len(found[1]) if found else 0
