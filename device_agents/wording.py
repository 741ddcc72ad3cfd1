"""Puts values in the form that their reader needs: a message, a spreadsheet or JSON."""

from __future__ import annotations

import math
import re
from typing import Any


def plural(count: int, one: str, many: str = "") -> str:
    """Return a count with its noun: "1 worker", "0 workers", "1,200 rows".

    `many` is the plural, where that is not `one` with an "s".
    """
    return f"{count:,} {for_count(count, one, many or one + 's')}"


def for_count(count: int, one: str, many: str) -> str:
    """Return the word that agrees with `count`, such as "has" or "have"."""
    return one if count == 1 else many


def as_spreadsheet_text(text: str) -> str:
    """Return text for a cell of CSV, with an apostrophe before what would be run as a formula."""
    is_formula = text.lstrip()[:1] in tuple("=+-@") or text[:1] in tuple("\t\r")
    return f"'{text}" if is_formula and not re.fullmatch(r"[-+]?\d+(\.\d+)?", text) else text


def finite_or_none(value: Any) -> Any:
    """Replace NaN and infinity, which JSON does not have, by None."""
    if isinstance(value, list):
        return list(map(finite_or_none, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value
