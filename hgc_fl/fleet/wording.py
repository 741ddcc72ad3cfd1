"""Rewords the errors of the TOML parser and of pydantic in the fleet file's own terms."""

import re
from contextlib import suppress
from typing import Any

from pydantic import TypeAdapter, ValidationError

from hgc_fl.fleet.tables import (
    BadKey,
    Coding,
    Document,
    Event,
    GatewayTable,
    Network,
    Training,
    WorkerTable,
    field_of,
    key_of,
)

_PROBLEMS = {
    "greater_than_equal": "is too small; use {ge:.16g} or more",
    "greater_than": "is too small; use more than {gt:g}",
    "less_than_equal": "is too large; use {le:.16g} or less",
    "less_than": "is too large; use a fraction below {lt:g}, such as 0.1 for 10%",
    "finite_number": "is not finite; use an ordinary number",
    "float_parsing": "is not a number; write one such as {example}, with a point and no unit",
    "float_type": "is not a number; write one such as {example}",
    "bool_parsing": "is neither true nor false; write one of those",
    "bool_type": "is neither true nor false; write one of those",
    "too_short": "is empty; write it, or leave the key out",
    "string_type": "is not text; put it in quotes",
    "string_pattern_mismatch": "is not allowed; use only letters, digits, -, _ and /",
    "string_too_short": "is empty; write it, or leave the key out",
}
_WORKERS = '[{ name = "pi" }]'
_COLLECTIONS = {
    "training": ("a table", "{ rounds = 100 }"),
    "coding": ("a table", '{ scheme = "auto" }'),
    "network": ("a table", "{ port = 8883 }"),
    "node-config": ("a table", '{ path = "/srv" }'),
    "gateway": ("a list of tables", f'[{{ name = "lab", worker = {_WORKERS} }}]'),
    "worker": ("a list of tables", _WORKERS),
    "event": ("a list of tables", '[{ round = 5, device = "*", action = "kill" }]'),
    "features": ("a list of columns", '["ax", "ay"]'),
    "missing-as": ("a list of values", '[-200, "n/a"]'),
}
"""What each key that holds several values is, and an example."""


def describe(error: ValidationError, raw: dict[str, Any]) -> str:
    """Return the first problem as "where: key = value what; the fix". `raw` is what was checked."""
    first = error.errors()[0]
    context, location = first.get("ctx", {}), list(first["loc"])
    cause = context.get("error")
    if isinstance(cause, BadKey):
        return f"{_place(location, raw)}{cause.key} {cause}"
    while location and isinstance(location[-1], int):
        location.pop()
    key = key_of(str(location.pop()))
    place = _place(location, raw)
    if first["type"] == "missing":
        advice = "`hgc-fl init` writes an example"
        return f"{place}{key} is missing; add it ({advice})"
    if first["type"].startswith("int_"):
        problem = f"is not a whole number; write one such as {_example_for(key)}"
    elif first["type"] in ("model_type", "dict_type", "tuple_type"):
        problem = "is not {}; write it as {}".format(*_COLLECTIONS[key])
    elif first["type"].startswith("float_") or (context and first["type"] in _PROBLEMS):
        problem = _PROBLEMS[first["type"]].format(**context, example=_example_for(key))
    else:
        problem = str(cause or _PROBLEMS.get(first["type"], f"is wrong: {first['msg']}"))
    return f"{place}{key} = {repr(first['input'])[:60]} {problem}"


def _example_for(key: str) -> float | None:
    """Return a number that `key` accepts: a usual one, or else its default."""
    tables = (Training, Coding, Network, GatewayTable, WorkerTable, Event, Document)
    field = next(t.model_fields[field_of(key)] for t in tables if field_of(key) in t.model_fields)
    for number in (0.5, 1, 10, field.default):
        with suppress(ValidationError):
            if type(number) in (int, float):
                TypeAdapter(field.rebuild_annotation()).validate_python(number)
                return number
    return None


def _place(location: list[int | str], node: Any) -> str:
    """Return pydantic's `location` in `node` as a prefix like "gateway 'lab', worker 'pi': "."""
    words: list[str] = []
    for step in location:
        if isinstance(step, str):
            node = next((v for k, v in node.items() if field_of(k) == step), {})
            words.append(key_of(step))
        else:
            node = node[step] if isinstance(node, list) else node
            name = node.get("name") if isinstance(node, dict) else None
            words[-1] += f" {name!r}" if isinstance(name, str) else f" {step + 1}"
    return f"{', '.join(words)}: " if words else ""


def syntax_advice(complaint: str, text: str) -> str:
    """Return the TOML parser's complaint, the line that it is about, and the likeliest fix."""
    found = re.search(r"line (\d+)", complaint)
    line = text.split("\n")[int(found[1]) - 1] if found else text.strip().rpartition("\n")[2]
    code = line.partition("#")[0]
    if re.search("[\u2018\u2019\u201c\u201d\u201e]", code):
        fix = 'use straight quotes (")'
    elif "\\" in code:
        fix = "write / in paths, or put them in single quotes"
    elif re.search(r"=\s*\d+,\d", code):
        fix = "write numbers with a decimal point and no comma"
    elif "overwrite" in complaint or "twice" in complaint or "Duplicate" in complaint:
        fix = "give each key and table once, and write [[gateway]] with double brackets"
    else:
        fix = 'write key = value, with text in quotes (") and every bracket closed'
    return f"{complaint}, in {line.strip()[:60]!r}; {fix}"
