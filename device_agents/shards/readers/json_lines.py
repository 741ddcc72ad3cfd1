"""A log with one JSON object in each line, as the rows of a table.

Each key is a column, and a key that a line lacks is a gap. Nested values are named as in `air.co2`
and `acc.0`. What a subscriber writes before the object becomes the columns `timestamp` and `topic`.
"""

from __future__ import annotations

import ast
import json
import re
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

from device_agents.shards.readers import cells

_TIME = r"(\d{1,4}[-/.]\w+[-/.]\d{1,4}[T ])?\d\d?:\d\d[-+:.,\dZ]*|\d{9,}(\.\d+)?"
_OBJECT = re.compile(
    rf"(\[?(?P<timestamp>{_TIME})]?[ ,]+)?([^\W\d][\w:]* )??"
    r"""((?P<topic>[^\d\s{"',;][^\s{",;]*)[ ,]+)?"""
    r"(b?')?(?P<value>{.*})'?,?"
)
"""An object, after any time, any word such as a log's level, and any topic."""

_LIST = re.compile(r"(?P<value>\[.*\]|\(.*\)),?")
_START_OF_DOCUMENT = re.compile(r"\s*(\[\s*({|$)|{\s*$)")
_MQTT_BOOKKEEPING = ("qos", "retain", "payloadlen", "mid")
_MAX_KEYS = 100_000
_MIN_LINES_TO_JUDGE = 20


def are_json_lines(lines: list[str]) -> bool:
    """Return whether most of a file's first lines hold a JSON value with more than one cell."""
    later = lines[len(lines) // 2 :]
    found = sum(len(record_of(line) or ()) > 1 for line in later)
    return found > 0 and 2 * found >= len(later)


def is_document(first_line: str) -> bool:
    """Return whether a file's first line begins one JSON document."""
    return bool(_START_OF_DOCUMENT.match(first_line))


def is_broken(line: str) -> bool:
    """Return whether a line without a record is part of one, and not a banner or a comment."""
    return any(mark in line for mark in '{}"') or line.count(",") > 1


def record_of(line: str) -> dict[str, str] | None:
    """Return a line's cells by their names, or None if it holds no whole object or list."""
    found = _OBJECT.fullmatch(line.strip()) or _LIST.fullmatch(line.strip())
    value = found and _parse(found["value"])
    if not found or not isinstance(value, (dict, list, tuple)):
        return None
    if not isinstance(value, dict):
        if value and all(isinstance(inner, dict) for inner in value):
            return None
        value = {f"column {number}": cell for number, cell in enumerate(value, 1)}
    record = {key: text for key, text in found.groupdict().items() if text and key != "value"}
    _flatten(_without_envelope(value), "", record)
    return record


def names_of(records: Iterable[dict[str, str]]) -> tuple[list[str], int]:
    """Return the names of the columns, and how many more keys there are.

    Those of the commonest kind of line come last, in its order, so that its last key is the usual
    label. A key that only one of many lines has is no column: it may be data itself.
    """
    kinds: Counter[tuple[str, ...]] = Counter()
    counts: Counter[str] = Counter()
    for record in records:
        if len(counts) < _MAX_KEYS:
            counts.update(record.keys())
        if sum(kinds.values()) < 50 * _MIN_LINES_TO_JUDGE:
            kinds[tuple(record)] += 1
    usual = dict.fromkeys(kinds.most_common(1)[0][0] if kinds else ())
    least = 1 if sum(kinds.values()) < _MIN_LINES_TO_JUDGE else 2
    names = [*(key for key, count in counts.items() if key not in usual and count >= least), *usual]
    return names, len(counts) - len(names)


def _parse(text: str) -> Any:
    """Return the value of JSON, or of what Python prints for it, or None."""
    with suppress(ValueError, RecursionError):
        return json.loads(text)
    with warnings.catch_warnings(), suppress(Exception):  # The parser raises many kinds.
        warnings.simplefilter("ignore")
        return ast.literal_eval(re.sub(r"\b(nan|inf)\b(?=[,})\]])", "None", text))
    return None


def _without_envelope(value: dict[Any, Any]) -> dict[Any, Any]:
    """Return an MQTT message, as `mosquitto_sub` or Node-RED log it, with its payload unpacked."""
    if not {"topic", "payload"} <= value.keys():
        return value
    rest = {key: inner for key, inner in value.items() if key not in _MQTT_BOOKKEEPING}
    if "tst" in rest:
        rest = {"timestamp": rest.pop("tst"), **rest}
    payload = rest.pop("payload")
    if isinstance(payload, str) and payload.lstrip().startswith("{"):
        payload = _parse(payload)
    return {**rest, **(payload if isinstance(payload, dict) else {"payload": payload})}


def _flatten(value: Any, name: str, record: dict[str, str]) -> None:
    """Add the cells of `value` to `record`, under names that begin with `name`."""
    if isinstance(value, (dict, list, tuple)):
        items: Iterator[Any] = iter(value.items()) if isinstance(value, dict) else enumerate(value)
        for key, inner in items:
            _flatten(inner, f"{name}.{key}" if name else str(key), record)
    elif isinstance(value, float):  # In JSON, 1.234 is never a thousand.
        record[name] = f"{value!r}0" if cells.is_ambiguous(repr(value)) else repr(value)
    elif isinstance(value, bool):
        record[name] = str(value).lower()
    else:
        record[name] = "" if value is None else str(value)
