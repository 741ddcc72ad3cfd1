"""Reads what one Python object holds, in a form that shows later whether it has changed.

An object has *parts*, which are other objects, and a *mark*, which is a checksum of all else in
it, such as an array's numbers.
"""

from __future__ import annotations

import collections
import datetime
import enum
import functools
import gc
import io
import numbers
import pickle
import sys
import threading
import types
from contextlib import suppress
from typing import Any

import numpy as np

from device_agents.compute.generators import generator_state

try:
    from xxhash import xxh3_128 as _hash
except ImportError:  # A board need not have it. This is over ten times slower.
    from hashlib import sha256 as _hash  # type: ignore[assignment]

SCALARS = (type(None), numbers.Number, str, bytes, np.generic, datetime.date, enum.Enum, range)
PLAIN = frozenset((type(None), bool, int, float, str, bytes))
"""The commonest of the `SCALARS`, which a set lookup recognises quickly."""

CACHED_FUNCTION = type(functools.lru_cache(print))

_STATELESS_PACKAGES = frozenset(
    ("logging", "typing", "pathlib", "re", "_thread", "tqdm", "pyarrow", "flwr_datasets", "hgc_fl")
)
"""Instances from these packages change only in ways that no result can see."""

_LOCK = type(threading.Lock())
_HEAP_TYPE, _IMMUTABLE_TYPE = 1 << 9, 1 << 8


class NotInspectable(Exception):
    """An object does not show what it holds, as those of compiled libraries often do not."""


def package_of(thing: Any) -> str:
    """Return the name of the top-level package that defines a class or a function."""
    return str(getattr(thing, "__module__", "")).partition(".")[0]


def contents_of(value: Any) -> tuple[dict[Any, Any], object]:
    """Return what an object holds: its inner objects by name, and a checksum of the rest.

    The checksum covers data such as an array's numbers, and may be None. Raise `NotInspectable`,
    and nothing else, if the object cannot be read.
    """
    if type(value) is dict:
        return dict(value), None
    try:
        return _inspect(value, type(value))
    except NotInspectable:
        raise
    except Exception:  # Looking at an object may run any code of its class.
        raise NotInspectable(f"a {type(value).__name__}") from None


def _inspect(value: Any, kind: Any) -> tuple[dict[Any, Any], object]:
    """Return what `value` holds: its inner objects by name, and a checksum of the rest.

    `kind` is its type. This may raise anything.
    """
    if isinstance(value, (types.ModuleType, type)):
        return {k: v for k, v in vars(value).items() if not is_python_internal(k)}, None
    if kind is threading.local:
        return {("attributes",): vars(value)}, None
    if kind is _LOCK:
        return {}, [value.locked()]
    if package_of(kind) in _STATELESS_PACKAGES:
        return {}, None
    if (state := generator_state(value)) is not None:
        seeds = getattr(getattr(value, "bit_generator", None), "seed_seq", None)
        return {}, (pickled_digest(tensor_as_numpy(state)), getattr(seeds, "n_children_spawned", 0))
    if (array := tensor_as_numpy(value)) is not value or isinstance(value, np.ndarray):
        if array.dtype.hasobject:
            return dict(enumerate(array.flat)), array.shape
        flags = [getattr(value, "requires_grad", False)]
        flags += getattr(value, "_backward_hooks", None) or ()
        if hasattr(value, "fill_value"):  # A masked array.
            flags.append(digest(np.ma.getmaskarray(value)))
        if flags[0] and value.is_leaf and value.grad is not None:
            flags.append(digest(tensor_as_numpy(value.grad)))
        return {}, (digest(array), array.shape, array.dtype, flags)
    if package_of(kind) == "pandas":  # Merely reading a table changes its attributes.
        return {}, pickled_digest(value)
    parts, mark = _native_contents(value, native_base(kind))
    for name in _slot_names(kind):
        with suppress(AttributeError):
            parts["slot", name] = object.__getattribute__(value, name)
    with suppress(AttributeError):
        parts["attributes",] = object.__getattribute__(value, "__dict__")
    parts["class",] = kind
    return parts, mark


def is_python_internal(name: str) -> bool:
    """Return whether an attribute is Python's own bookkeeping, such as `__doc__` or `_abc_impl`."""
    return name[:2] == "__" == name[-2:] or name[:5] == "_abc_"


def tensor_as_numpy(value: Any) -> Any:
    """Return a torch tensor as a NumPy array, and anything else as it is."""
    torch = sys.modules.get("torch")
    if not (torch and isinstance(value, torch.Tensor)):
        return value
    plain = value.detach().cpu()
    try:
        return (plain.float() if plain.dtype == torch.bfloat16 else plain).numpy()
    except (TypeError, RuntimeError):
        raise NotInspectable("a tensor that NumPy cannot hold") from None


def digest(array: Any) -> tuple[int, object]:
    """Return the size of an array, and a digest of its bytes."""
    if isinstance(array, np.memmap) and array.mode == "r":  # It may be larger than the memory.
        return array.nbytes, id(array)
    data = np.ravel(np.asarray(array), "K").view(np.uint8)
    return data.size, _hash(data.data).digest()


def pickled_digest(value: Any) -> object:
    """Return checksums of a value's pickled form. Raise `NotInspectable` if it has none."""
    buffers: list[Any] = []
    file = io.BytesIO()
    pickler = pickle.Pickler(file, 5, buffer_callback=buffers.append)
    pickler.fast = True  # Else the bytes depend on which equal objects are the same one.
    try:
        pickler.dump(value)
    except Exception:
        raise NotInspectable(f"a {type(value).__name__}") from None
    return _hash(file.getbuffer()).digest(), [digest(np.asarray(b.raw())) for b in buffers]


def _native_contents(value: Any, base: type) -> tuple[dict[Any, Any], object]:
    """Return the inner objects by name, and a checksum, that `value` holds in a compiled class.

    `base` is that base class of `value`. The objects are a dict's items or a function's closure,
    for example, but not ordinary attributes.
    """
    if base in (object, types.SimpleNamespace):
        return {}, None
    if issubclass(base, dict):
        return dict(base.items(value)), None
    if issubclass(base, (list, tuple, collections.deque)):
        return dict(enumerate(base.__iter__(value))), None
    if base in (set, frozenset):
        return {}, [frozenset(value)]
    if base is types.FunctionType:
        parts = {"defaults": value.__defaults__, "keyword defaults": value.__kwdefaults__}
        for name, cell in zip(value.__code__.co_freevars, value.__closure__ or ()):
            with suppress(ValueError):  # It has no value yet.
                parts[name] = cell.cell_contents
        return parts, None
    if base is CACHED_FUNCTION:
        return {id(result): result for result in _cached_results(value)}, None
    if base is functools.partial:
        return {"function": value.func, "arguments": value.args, "keywords": value.keywords}, None
    if callable(value) or hasattr(base, "__get__"):
        return {name: getattr(value, name, None) for name in ("__self__", "__func__")}, None
    if isinstance(value, io.IOBase) and (value.closed or not value.readable()):
        return {}, value.closed
    if base is types.MappingProxyType:
        return dict(value), None
    return {}, pickled_digest(value)


def _cached_results(function: Any) -> list[Any]:
    """Return the results that an `lru_cache` function holds.

    Only the garbage collector shows them. It lists a bounded cache's entries, and then its table.
    """
    held = [part for part in gc.get_referents(function) if part is not vars(function)]
    table = max(place for place, part in enumerate(held) if type(part) is dict)
    bounded = function.cache_info().maxsize is not None
    return held[:table] if bounded else list(held[table].values())


@functools.lru_cache(maxsize=None)
def native_base(kind: type) -> type:
    """Return the first class in a type's ancestry that is compiled, such as `dict` or `object`."""

    def is_native(base: type) -> bool:
        if base.__flags__ & (_HEAP_TYPE | _IMMUTABLE_TYPE) != _HEAP_TYPE:
            return True
        return isinstance(vars(base).get("__new__"), types.BuiltinFunctionType)

    return next(filter(is_native, kind.__mro__))


@functools.lru_cache(maxsize=None)
def _slot_names(kind: type) -> list[str]:
    """Return the names of the `__slots__` of a class and its bases."""
    bases = [vars(base) for base in kind.__mro__ if "__slots__" in vars(base)]
    members = (item for base in bases for item in base.items())
    return [name for name, member in members if isinstance(member, types.MemberDescriptorType)]
