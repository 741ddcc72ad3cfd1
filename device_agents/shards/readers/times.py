"""Reads a table's times as seconds.

01/02/2025 may be in January or in February, and only the other rows can tell. So each time has two
*readings*: with the day first, and with the month first. Mostly they are the same.
"""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import date
from functools import lru_cache

import numpy as np

from device_agents.protocol.arrays import Array
from device_agents.shards.readers import cells

DAY_S = 86400.0

_TIME = re.compile(
    r"\s*\[?(?P<date>\d{1,4}[-/.]\w{1,3}[-/.]\d{1,4})?[T\s,_]*"
    r"((?P<h>\d{1,2}):(?P<m>\d\d)(:(?P<s>\d\d([.,]\d+)?))?\s*(?P<half>[AaPp](?=[Mm]))?[Mm]?\s*"
    r"(UTC|GMT)?((?P<sign>[-+])(?P<zone_h>\d\d):?(?P<zone_m>\d\d)?)?)?"
)
_COMPACT_DATE = re.compile(r"((?:19|20)\d\d)([01]\d)([0-3]\d)(?:[T_ ]?(\d\d)(\d\d)(\d\d)?)?")
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_UNIX_EPOCH = date(1970, 1, 1).toordinal()
_LATEST_UNIX_S = 1e11
"""A larger number is in milliseconds, or in a finer unit still."""


def seconds_of(texts: Sequence[str]) -> Array:
    """Return both readings of each time, as two columns. What cannot be read is NaN.

    A date counts from 1970, and a time of day from midnight. A plain number is taken as it is.
    """
    return np.array([_readings(text) for text in texts], np.float64).reshape(-1, 2)


def _readings(text: str) -> tuple[float, float]:
    if compact := _COMPACT_DATE.fullmatch(text.strip()):
        text = "{}-{}-{} {}:{}:{}".format(*compact.groups("00"))
    found = _TIME.match(text)
    if not (found and (found["date"] or found["h"])):
        number = cells.number(text)
        while number and number > _LATEST_UNIX_S:
            number /= 1000
        return (math.nan, math.nan) if number is None else (number, number)
    clock = 0.0
    if found["h"]:
        hour = int(found["h"])
        if found["half"]:
            hour = hour % 12 + 12 * (found["half"] in "Pp")
        clock = 3600 * hour + 60 * int(found["m"]) + float((found["s"] or "0").replace(",", "."))
    if found["sign"]:
        clock -= int(f"{found['sign']}1") * (
            3600 * int(found["zone_h"]) + 60 * int(found["zone_m"] or 0)
        )
    day_first, month_first = _midnights(found["date"]) if found["date"] else (0.0, 0.0)
    return day_first + clock, month_first + clock


@lru_cache(maxsize=64)
def _midnights(text: str) -> tuple[float, float]:
    """Return both readings of the moment at which a date begins."""
    one, two, three = re.split(r"[-/.]", text.lower())
    if len(one) == 4:
        return (_midnight(one, two, three),) * 2
    return _midnight(three, two, one), _midnight(three, one, two)


def _midnight(year: str, month: str, day: str) -> float:
    with suppress(ValueError):
        number = _MONTHS.index(month) + 1 if month in _MONTHS else int(month)
        full_year = int(year) + 2000 * (len(year) < 3)
        return DAY_S * (date(full_year, number, int(day)).toordinal() - _UNIX_EPOCH)
    return math.nan
