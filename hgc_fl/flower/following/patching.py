"""Steps in between Flower and a strategy without changing the strategy.

Only classes and modules are patched, and only while a grid is open. An object keeps its class and
its attributes, so it can be copied, saved and inspected, and a copy is not followed.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import wraps
from types import MethodType
from typing import Any

Hook = Callable[..., Any]
"""It is called with what it stands in for, and then with that call's arguments."""

_patches = ExitStack()
_hooks: dict[int, dict[str, Hook]] = {}
"""By the id of an object, and the name of its method."""


def patch(owner: Any, name: str, hook: Hook) -> None:
    """Send the calls of a class's method, or a module's function, through `hook`."""
    original = getattr(owner, name)
    if getattr(original, "hook", None) is hook:
        return

    @wraps(original)
    def patched(*given: Any, **named: Any) -> Any:
        return hook(original, *given, **named)

    vars(patched)["hook"] = hook
    if name in vars(owner):
        _patches.callback(setattr, owner, name, original)
    else:
        _patches.callback(delattr, owner, name)
    setattr(owner, name, patched)


def undo_patches() -> None:
    _patches.close()


@contextmanager
def hooked(thing: object, hooks: Mapping[str, Hook]) -> Iterator[None]:
    """Send the calls of one object's methods through hooks, wherever those are defined."""
    patch(type(thing), "__getattribute__", _on_attribute)
    _hooks[id(thing)] = dict(hooks)
    try:
        yield
    finally:
        del _hooks[id(thing)]


def through(hook: Hook, method: Any) -> Any:
    """Return what looks like `method`, and calls `hook` with it."""
    if not isinstance(method, MethodType):
        return wraps(method)(lambda *given, **named: hook(method, *given, **named))
    function = wraps(method.__func__)(lambda _, *given, **named: hook(method, *given, **named))
    return MethodType(function, method.__self__)


def _on_attribute(original: Any, thing: object, name: str) -> Any:
    value = original(thing, name)
    if name not in _hooks.get(id(thing), ()):
        return value

    def outermost(method: Any, /, *given: Any, **named: Any) -> Any:
        hooks = _hooks.get(id(thing), {})
        if not (hook := hooks.pop(name, None)):
            return method(*given, **named)
        try:
            return hook(method, *given, **named)
        finally:
            hooks[name] = hook

    return through(outermost, value)
