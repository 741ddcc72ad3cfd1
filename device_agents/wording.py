"""Helps messages to get their plurals right."""

from __future__ import annotations


def plural(count: int, one: str, many: str = "") -> str:
    """Return a count with its noun: "1 worker", "0 workers", "1,200 rows".

    `many` is the plural, where that is not `one` with an "s".
    """
    return f"{count:,} {for_count(count, one, many or one + 's')}"


def for_count(count: int, one: str, many: str) -> str:
    """Return the word that agrees with `count`, such as "has" or "have"."""
    return one if count == 1 else many
