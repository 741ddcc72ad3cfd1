"""The names of columns: how they are written, compared and looked up."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from functools import lru_cache

from device_agents.shards.readers import DataError


def clean(text: str) -> str:
    """Return text with its whitespace collapsed, in Unicode's composed form."""
    return unicodedata.normalize("NFC", " ".join(text.split()))


def spelling(name: str) -> str:
    """Return a column's name without case, spaces, hyphens and underscores, for comparing."""
    return re.sub(r"[-_ ]", "", clean(name).casefold())


def words_of(name: str) -> list[str]:
    """Return the words of a name in lower case: two each for `sensorId` and `sensor_id`."""
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def names_in(header: Sequence[str]) -> list[str]:
    """Return the names in a row that is a header, without the mark of a comment."""
    return [clean(cell.strip().lstrip("#")) for cell in header]


def find_column(wanted: str, names: Sequence[str], key: str) -> int:
    """Return the index of the column that `wanted` names, or numbers from 1.

    Otherwise raise `DataError`, which names the fleet file's `key`.
    """
    for spell in (clean, spelling):
        found = [c for c, name in enumerate(names) if spell(name) == spell(wanted)]
        if len(found) > 1:
            raise DataError(f"{key}: {len(found)} columns are named {wanted!r}; rename them")
        if found:
            return found[0]
    if wanted.isdecimal() and 1 <= int(wanted) <= len(names):
        return int(wanted) - 1
    nearest = get_close_matches(wanted, names, 1)
    advice = f"did you mean {nearest[0]}?" if nearest else f"use one of {', '.join(names[:14])}"
    raise DataError(f"{key}: the table has no column {wanted!r}; {advice}")


@lru_cache(maxsize=64)
def column_positions(wanted: tuple[str, ...], given: tuple[str, ...]) -> tuple[int, ...]:
    """Return the position of each `wanted` column among the `given` ones, or -1 if absent.

    Names match despite case, spaces, hyphens and underscores, unless only those tell two columns of
    one table apart.
    """
    alike = {key for names in (wanted, given) for key in _repeated(map(spelling, names))}

    def keys(names: tuple[str, ...]) -> Iterable[tuple[str, int]]:
        seen: Counter[str] = Counter()
        for name in names:  # A table that has both T and t means two things by them.
            key = name if spelling(name) in alike else spelling(name)
            seen[key] += 1
            yield key, seen[key]

    places = {key: place for place, key in enumerate(keys(given))}
    return tuple(places.get(key, -1) for key in keys(wanted))


def _repeated(words: Iterable[str]) -> list[str]:
    return [word for word, count in Counter(words).items() if count > 1]
