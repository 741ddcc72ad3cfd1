"""Reads a fleet that a Python program gives: a path, or a dict with arrays and classes in it.

Devices are processes, and read files. So arrays and data frames are saved in a folder that lasts as
long as this process does.
"""

import hashlib
import inspect
import io
import os
import tempfile
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any, overload

import numpy as np

from hgc_fl.errors import InputError
from hgc_fl.fleet.fleet import Fleet
from hgc_fl.fleet.reading import check_fleet, load_fleet
from hgc_fl.fleet.tables import field_of, key_of

Location = str | os.PathLike[str]
FleetLike = Location | Mapping[str, Any] | None

_ARRAY_NAMES = {2: ("x", "y"), 4: ("x_train", "y_train", "x_test", "y_test")}
_WHY_FILES = {
    "app": "the workers are processes that import it; save the app, and give its folder",
    "kit": "it holds the server's keys; give the folder that `hgc-fl provision` wrote",
}


def fleet_from(fleet: FleetLike, settings: Mapping[str, Any]) -> Fleet:
    """Return the checked fleet of a file or a dict, or the built-in one, with `settings` applied.

    Relative paths in a dict start from the working directory.
    """
    overrides = plain_table(settings)
    if isinstance(fleet, Mapping):
        return check_fleet(plain_table(fleet), "the fleet", Path.cwd(), overrides)
    if not isinstance(fleet, str | os.PathLike | None):
        raise InputError(
            f"the fleet is of the type {type(fleet).__name__}; give a fleet file, or a dict of "
            'its tables, such as {"gateway": [{"name": "lab", "worker": [{"name": "pi"}]}]}'
        )
    return load_fleet(Path(fleet) if fleet else None, overrides)


@overload
def path_from(value: Location, name: str) -> Path: ...
@overload
def path_from(value: Location | None, name: str) -> Path | None: ...
def path_from(value: object, name: str) -> Path | None:
    """Return the argument called `name` as a path, or raise `InputError` that says why."""
    if isinstance(value, str | os.PathLike | None):
        return None if value is None else Path(value)
    why = _WHY_FILES.get(name, "give its path")
    raise InputError(f"{name} must be a folder, and is of the type {type(value).__name__}: {why}")


def plain_table(table: Mapping[Any, Any]) -> dict[str, Any]:
    """Return a table with only such values as a TOML file has. A None is left out."""
    return {str(k): _plain(field_of(str(k)), v) for k, v in table.items() if v is not None}


def lasting_name(path: str) -> str:
    """Return a path, or for saved arrays only their name, which is the same in every process."""
    is_saved = _scratch.cache_info().currsize and Path(path).parent == Path(_scratch().name)
    return Path(path).name if is_saved else path


def _plain(field: str, value: Any) -> Any:
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, str | int | float):
        return value
    if field == "node_config":
        return value
    if field == "task":
        return _task_reference(value)
    if field in ("dataset", "data", "trace") and hasattr(value, "to_csv"):
        has_index = field == "trace" and bool(value.index.name)
        return _saved(value.to_csv(index=has_index).encode(), "table", ".csv")
    if field == "trace" and isinstance(value, Mapping):
        return _saved(_as_csv(value), "trace", ".csv")
    if field in ("dataset", "data") or (field == "initial_model" and isinstance(value, Mapping)):
        return _saved(_as_archive(key_of(field), value), "arrays", ".npz")
    if isinstance(value, Mapping):
        return plain_table(value)
    return [_plain(field, item) for item in value] if isinstance(value, list | tuple) else value


def _task_reference(task: Any) -> str:
    """Return "module:Name" for a class or a function that the workers can import."""
    if not (inspect.isclass(task) or inspect.isfunction(task)):
        problem = f"is an object of the type {type(task).__name__}"
    elif task.__module__ == "__main__" or "<" in task.__qualname__:
        problem = f"{task.__name__} is defined in a notebook, the main script or a function"
    else:
        return f"{task.__module__}:{task.__qualname__}"
    raise InputError(
        f"task {problem}, but each worker imports the task and builds its own; put the class at "
        'the top level of a file such as my_task.py, and give that class or "my_task:Name"'
    )


def _as_archive(key: str, value: Any) -> bytes:
    """Return an `.npz` of a dict of arrays, of (x, y), or of such pairs to train and to test."""
    if isinstance(value, tuple) and all(isinstance(pair, tuple) for pair in value):
        value = tuple(array for pair in value for array in pair)
    if isinstance(value, tuple | list) and len(value) in _ARRAY_NAMES:
        value = dict(zip(_ARRAY_NAMES[len(value)], value, strict=True))
    if not isinstance(value, Mapping):
        raise InputError(
            f"{key} is of the type {type(value).__name__}, and devices are sent arrays; give "
            "(x, y), ((x, y), (x_test, y_test)), a data frame, or a file"
        )
    arrays: dict[str, Any] = {}
    for name, given in value.items():
        given = given.toarray() if hasattr(given, "toarray") else given
        try:
            array = np.asarray(given.detach().cpu() if hasattr(given, "detach") else given)
        except (TypeError, ValueError) as error:
            raise InputError(f"{key}: {name} is not one array ({error}); stack it") from None
        if array.dtype.hasobject and array.size and all(isinstance(v, str) for v in array.flat):
            array = array.astype(str)
        if not array.dtype.hasobject:
            arrays[str(name)] = array
        elif array.ndim:  # Any other is a remark beside the arrays, as in scikit-learn's datasets.
            raise InputError(f"{key}: {name} holds Python objects; convert it to numbers or text")
    np.savez(file := io.BytesIO(), **arrays)
    return file.getvalue()


def _as_csv(columns: Mapping[str, Any]) -> bytes:
    """Return the table of a dict of columns, each a list or, from pandas, a dict by row."""
    names = sorted(columns, key=lambda name: name not in ("round", "seconds"))
    cells = (
        own.values() if isinstance(own, Mapping) else own
        for own in (columns[name] for name in names)
    )
    try:
        rows = [names, *zip(*cells, strict=True)]
    except (TypeError, ValueError):
        raise InputError(
            'trace: give columns of one length, as in {"round": [1, 9], "shard-ms": [20, 80]}'
        ) from None
    return "".join(f"{','.join('' if c is None else str(c) for c in r)}\n" for r in rows).encode()


def _saved(content: bytes, kind: str, suffix: str) -> str:
    """Save `content` under a name that tells it from any other, and return the path."""
    path = Path(_scratch().name, f"{kind}-{hashlib.sha256(content).hexdigest()[:16]}{suffix}")
    if not path.exists():
        path.write_bytes(content)
    return str(path)


@cache
def _scratch() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="hgc-fl-")
