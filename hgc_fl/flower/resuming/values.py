"""Copies Python values into trees of plain data, and restores them. Nothing is pickled.

A tree is a number, a string, None, bytes, an array, a list of trees, or a dict whose "is" names a
kind of value. An "object" has fields, of which only those that changed need be kept. What is
"fixed", such as a module, is not state, and what is "lost" cannot be saved.
"""

import argparse
import collections
import dataclasses
import enum
import functools
import logging
import sys
import types
from collections.abc import Callable, Mapping
from pathlib import Path, PurePath
from typing import Any

import numpy as np
from flwr.app import Array, ArrayRecord, ConfigRecord, Context, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.server.strategy import Strategy as OlderStrategy
from flwr.serverapp import Grid, ServerApp
from flwr.serverapp.strategy import Strategy

from device_agents.compute.contents import native_base
from device_agents.compute.generators import generator_state, set_generator_state
from hgc_fl.flower.resuming import fields
from hgc_fl.flower.resuming.fields import CannotRestore
from hgc_fl.flower.resuming.surroundings import Surroundings, is_user_module

Tree = Any

_SEQUENCES = {kind.__name__: kind for kind in (list, tuple, set, frozenset, collections.deque)}
_MAPPINGS: dict[str, Any] = {
    kind.__name__: kind
    for kind in (
        *(dict, collections.OrderedDict, collections.Counter, collections.defaultdict),
        *(ArrayRecord, ConfigRecord, MetricRecord, RecordDict),
    )
}
_FACTORIES = {kind.__name__: kind for kind in (list, dict, set, int, float)}
_MACHINERY = (logging.Logger, Grid, ServerApp, ClientApp)
"""Objects that change as they work, but are no state: a resumed run makes them anew."""
_FIXED = (
    *(types.ModuleType, types.BuiltinFunctionType, type, property, staticmethod, classmethod),
    *(np.ufunc, np.dtype, range, *_MACHINERY),
)
_WITH_FIELDS = (
    *(fields.View, types.FunctionType, functools.partial, Context),
    *(Strategy, OlderStrategy, types.SimpleNamespace, argparse.Namespace),
)


def capture(
    value: Any, surroundings: Surroundings | None = None, ancestors: tuple[int, ...] = ()
) -> Tree:
    """Return a copy of `value` as a tree of plain data, which later changes do not reach.

    `surroundings` says which large variables can be left out, and which values are saved elsewhere.
    `ancestors` has the ids of the values that contain this one, so that a cycle ends.
    """
    if value is None or type(value) in (bool, int, float, str, bytes):
        return value
    surroundings = surroundings or Surroundings()
    surroundings.discover_user_code([value])
    elsewhere = id(value) in ancestors or (ancestors and id(value) in surroundings.roots)
    if elsewhere or (isinstance(value, _FIXED) and not fields.is_method(value)):
        return {"is": "fixed", "which": id(value)}
    name, ancestors = type(value).__name__, (*ancestors, id(value))
    capture_part = functools.partial(capture, surroundings=surroundings, ancestors=ancestors)
    if (found := _capture_numeric_state(value, capture_part)) is not None:
        return found
    if type(value) is _SEQUENCES.get(name):
        return {
            "is": name,
            "items": [*map(capture_part, value)],
            "most": getattr(value, "maxlen", None),
        }
    if type(value) is _MAPPINGS.get(name):
        pairs = [[capture_part(key), capture_part(item)] for key, item in value.items()]
        factory = getattr(getattr(value, "default_factory", None), "__name__", None)
        return {"is": name, "items": pairs, "factory": factory}
    if isinstance(value, PurePath):
        return {"is": "path", "text": str(value)}
    home = type(value).__module__
    if isinstance(value, enum.Enum) or home == "torch":
        return {"is": "fixed", "which": repr(value)}
    if home.startswith("hgc_fl.") and hasattr(value, "__wrapped__"):
        return capture_part(value.__wrapped__)
    if not _is_described_by_fields(value):
        return {"is": "lost", "type": name}
    found = {
        key: capture_part(item)
        for key, item in fields.read_all(value).items()
        if isinstance(item, _MACHINERY) or not surroundings.is_unchanged(value, key, item)
    }
    return {"is": "object", "class": [home, name], "code": _function_name(value), "fields": found}


def _is_described_by_fields(value: Any) -> bool:
    """Return whether saving a value's attributes or closure variables saves all of its state.

    That is false for most libraries' objects, and for a user's subclass of dict or list.
    """
    if isinstance(value, _WITH_FIELDS) or fields.is_method(value):
        return True
    kind: Any = type(value)
    own = dataclasses.is_dataclass(kind) or is_user_module(kind.__module__)
    return own and native_base(kind) is object


def _function_name(value: Any) -> str | None:
    """Return a name that identifies a function or method across processes, or None for others.

    Lambdas share one name, so their numeric constants are added to tell them apart.
    """
    if isinstance(value, types.FunctionType):
        code = value.__code__
        numbers = [c for c in code.co_consts if isinstance(c, int | float)]
        return f"{code.co_qualname}{numbers if code.co_name == '<lambda>' else ''}"
    return str(value.__name__) if fields.is_method(value) else None


def _capture_numeric_state(value: Any, capture_part: Callable[[Any], Tree]) -> Tree:
    """Return a plain copy of an array, tensor, random generator or object with a `state_dict`.

    Return None for any other value. `capture_part` captures the values inside a `state_dict`.
    """
    if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
        return {"is": "scalar" if np.isscalar(value) else "ndarray", "array": np.array(value)}
    if isinstance(value, Array):
        return {"is": "Array", "about": [value.dtype, [*value.shape], value.stype, value.data]}
    if (state := generator_state(value)) is not None:
        return {"is": "generator", "state": capture(state)}
    if (torch := sys.modules.get("torch")) and isinstance(value, torch.Tensor):
        plain = value.detach().cpu()
        array = (plain.float() if plain.dtype == torch.bfloat16 else plain).numpy().copy()
        where = [str(value.dtype).removeprefix("torch."), str(value.device)]
        return {"is": "tensor", "array": array, "where": where}
    if hasattr(type(value), "state_dict") and hasattr(type(value), "load_state_dict"):
        return {"is": "state_dict", "state": capture_part(dict(value.state_dict()))}
    return None


def restore(tree: Tree, current: Any = None) -> Any:
    """Return the value of which `tree` is the saved plain copy, or raise `CannotRestore`.

    `current` is the value that is in its place at present. That is updated in place where possible,
    so that other references to it see the restored state.
    """
    if not isinstance(tree, dict):
        return tree
    kind = tree["is"]
    if kind in _SEQUENCES:
        return _restore_sequence(tree, current)
    if kind in _MAPPINGS:
        return _restore_mapping(tree, current)
    if kind == "object":
        return _restore_object(tree, current)
    if kind in ("ndarray", "scalar"):
        return _restore_array(tree["array"], current) if kind == "ndarray" else tree["array"][()]
    if kind == "Array":
        dtype, shape, stype, data = tree["about"]
        return Array(dtype, tuple(shape), stype, data)
    if kind == "path":
        return Path(tree["text"])
    if kind == "tensor" and (torch := sys.modules.get("torch")):
        dtype, device = tree["where"]
        tensor = torch.tensor(tree["array"], dtype=getattr(torch, dtype), device=device)
        if isinstance(current, torch.Tensor) and current.shape == tensor.shape:
            current.data = tensor  # An optimiser may hold it.
            return current
        return tensor
    if current is None:
        raise CannotRestore
    if kind == "state_dict":
        current.load_state_dict(restore(tree["state"]))
    elif kind == "generator":
        set_generator_state(current, restore(tree["state"]))
    return current


def _restore_array(array: Any, current: Any) -> Any:
    """Return a copy of the saved `array`, or `current` if equal, so that references to it hold."""
    same_type = isinstance(current, np.ndarray) and current.dtype == array.dtype
    return current if same_type and np.array_equal(current, array) else array.copy()


def _restore_sequence(tree: Tree, current: Any) -> Any:
    """Return the list, tuple, set or deque saved in `tree`, by refilling `current` if possible."""
    kind: Any = _SEQUENCES[tree["is"]]
    same_type = type(current) is kind
    old = dict(enumerate(current)) if same_type and kind in (list, tuple) else {}
    items = [restore(item, old.get(index)) for index, item in enumerate(tree["items"])]
    if same_type and kind not in (tuple, frozenset):
        current.clear()
        (current.update if kind is set else current.extend)(items)
        return current
    return kind(items, tree["most"]) if kind is collections.deque else kind(items)


def _restore_mapping(tree: Tree, current: Any) -> Any:
    """Return the dict or Flower record saved in `tree`, by refilling `current` if of that type."""
    kind = _MAPPINGS[tree["is"]]
    if type(current) is not kind:
        if tree["factory"] and tree["factory"] not in _FACTORIES:
            raise CannotRestore
        current = kind(_FACTORIES[tree["factory"]]) if tree["factory"] else kind()
    old: Mapping[Any, Any] = dict(current)
    items = [(name := restore(key), restore(item, old.get(name))) for key, item in tree["items"]]
    current.clear()
    for key, item in items:
        current[key] = item
    return current


def _restore_object(tree: Tree, current: Any) -> Any:
    """Return `current` with the attributes saved in `tree` set, and the deleted ones removed.

    If `current` is of another class, a new object is made without calling its constructor. Raise
    `CannotRestore` if that class is a library's, or if `current` is another function than was
    saved.
    """
    home, name = tree["class"]
    if type(current).__name__ != name:
        kind: Any = getattr(sys.modules.get(home), name, None)
        if not (
            isinstance(kind, type) and (dataclasses.is_dataclass(kind) or is_user_module(home))
        ):
            raise CannotRestore
        current = object.__new__(kind)
    if tree.get("code") not in (None, _function_name(current)):
        raise CannotRestore
    old = fields.read_all(current)
    for key, item in tree["fields"].items():
        fields.assign(current, key, restore(item, old.get(key)))
    for key in old.keys() & tree.get("gone", ()):
        fields.remove(current, key)
    return current
