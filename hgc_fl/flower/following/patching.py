"""Intercepts calls to a strategy's methods and Flower's functions, without changing the strategy.

Only classes and modules are patched, and only while a grid is open. An object keeps its class and
its attributes, so it can be copied, saved and inspected, and a copy is not tracked.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import wraps
from types import MethodType
from typing import Any

Hook = Callable[..., Any]
"""A function that is called with the function that it replaces, and that call's arguments."""

_patches = ExitStack()
_hooks: dict[int, dict[str, Hook]] = {}
"""The active hooks, by the `id` of an object and the name of its method."""


def patch(owner: Any, name: str, hook: Hook) -> None:
    """Route calls of `owner.name`, a class's method or a module's function, through `hook`.

    The hook is called with the original function, and then the call's arguments. The patch lasts
    until `undo_patches`. Applying the same hook again does nothing.
    """
    original = getattr(owner, name)
    if getattr(original, "hook", None) is hook:
        return

    @wraps(original)
    def patched(*args: Any, **kwargs: Any) -> Any:
        """Call the hook with the original function and these arguments."""
        return hook(original, *args, **kwargs)

    vars(patched)["hook"] = hook
    if name in vars(owner):
        _patches.callback(setattr, owner, name, original)
    else:
        _patches.callback(delattr, owner, name)
    setattr(owner, name, patched)


def undo_patches() -> None:
    """Restore everything that `patch` has replaced."""
    _patches.close()


@contextmanager
def hooked_methods(target: object, hooks: Mapping[str, Hook]) -> Iterator[None]:
    """Route calls of one object's methods through `hooks`, by method name, inside this block.

    A hook is called with the original method, and then the call's arguments. It does not matter
    where a method is defined, and other objects of the class are not affected.
    """
    patch(type(target), "__getattribute__", _on_attribute_lookup)
    _hooks[id(target)] = dict(hooks)
    try:
        yield
    finally:
        del _hooks[id(target)]


def wrap_method(hook: Hook, method: Any) -> Any:
    """Return a callable that looks like `method`, but calls `hook(method, ...)` instead."""
    if not isinstance(method, MethodType):
        return wraps(method)(lambda *args, **kwargs: hook(method, *args, **kwargs))
    function = wraps(method.__func__)(lambda _, *args, **kwargs: hook(method, *args, **kwargs))
    return MethodType(function, method.__self__)


def _on_attribute_lookup(original: Any, target: object, name: str) -> Any:
    """Look up an attribute with `original`, and wrap it if this object has a hook on that name."""
    value = original(target, name)
    if name not in _hooks.get(id(target), ()):
        return value

    def call_hook_once(method: Any, /, *args: Any, **kwargs: Any) -> Any:
        """Call `method` through its hook, or directly if this call comes from inside that hook."""
        hooks = _hooks.get(id(target), {})
        if not (hook := hooks.pop(name, None)):
            return method(*args, **kwargs)
        try:
            return hook(method, *args, **kwargs)
        finally:
            hooks[name] = hook

    return wrap_method(call_hook_once, value)
