"""Finds what has changed in a strategy since it started, and restores those changes.

Only changes are saved, so a resumed run takes any other setting from its own code and run config.
A *tree* is a value's copy as plain data; see `values.py`.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from flwr.app import ConfigRecord
from flwr.server import Server

from device_agents.compute.generators import generator_state, global_generators, set_generator_state
from device_agents.protocol.arrays import Arrays
from hgc_fl.flower.resuming.fields import CannotRestore, View
from hgc_fl.flower.resuming.model import to_record
from hgc_fl.flower.resuming.surroundings import Surroundings
from hgc_fl.flower.resuming.values import Tree, capture, restore

_UNCHANGED: Any = object()
"""What `_difference` returns if there is none."""
_RESERVED_NAMES = ("strategy", "evaluate_fn", "train_config", "evaluate_config")
"""A watched module or class with one of these names is saved under another."""


class ServerState:
    """A ServerApp's state for checkpoints: the changes to its strategy, functions and configs."""

    def __init__(self, recorded: bool = True) -> None:
        """Start with nothing watched. `recorded` is False if the run has no folder to save to."""
        self._recorded, self._surroundings = recorded, Surroundings()
        self._watched: dict[str, Any] = {}
        self._at_start: dict[str, Tree] = {}

    def watch(self, name: str, value: Any) -> None:
        """Note the state of a strategy, function or config, so that checkpoints save what changes.

        The changes are saved under `name`. The user's modules and classes that its code can reach
        are watched too. If `name` is watched already, `value` takes its place, and is compared with
        the same starting state.
        """
        if not self._recorded:
            return
        surroundings, new = self._surroundings, name not in self._watched
        subject = value.subject if isinstance(value, View) else value
        surroundings.roots[id(subject)] = subject
        self._watched[name] = View(value) if isinstance(value, ConfigRecord) else value
        if not new:
            return
        surroundings.at_start = True
        self._at_start[name] = capture(self._watched[name], surroundings)
        for code in surroundings.code:  # It grows meanwhile.
            if id(code) not in surroundings.roots:
                surroundings.roots[id(code)] = code
                own = code.__name__
                while own in self._watched or own in _RESERVED_NAMES:
                    own += "_"
                self._watched[own] = View(code)
                self._at_start[own] = capture(self._watched[own], surroundings)
        surroundings.at_start = False

    def watch_server(self, server: Server) -> None:
        """Watch the attributes that a user's own `Server` and `ClientManager` add to Flower's."""
        self.watch("server()", View(server))
        self.watch("client_manager()", View(server.client_manager()))

    def changes(self) -> dict[str, Tree]:
        """Return, by name, what has changed in each watched value, as plain data."""
        now = {name: capture(value, self._surroundings) for name, value in self._watched.items()}
        found = {name: _difference(tree, self._at_start[name]) for name, tree in now.items()}
        return {name: tree for name, tree in found.items() if tree is not _UNCHANGED}

    def restore(self, changes: Mapping[str, Tree]) -> list[str]:
        """Put a checkpoint's `changes`, which are by name, back into the strategy and its helpers.

        Return the paths of the values that could not be restored, such as "strategy.log".
        """
        lost: list[str] = []
        for name in changes.keys() & self._watched.keys():
            tree = changes[name]
            parts = tree["fields"].items() if tree["is"] == "object" else [("", tree)]
            for key, part in parts:
                path = f"{name}.{key}".rstrip(".")
                lost += _unsavable_in(part, path)
                try:
                    restore({**tree, "fields": {key: part}} if key else tree, self._watched[name])
                except (CannotRestore, ValueError, TypeError, RuntimeError):
                    if not any(_unsavable_in(part, path)):
                        lost.append(path)
            if tree.get("gone"):
                restore({**tree, "fields": {}}, self._watched[name])
        return lost


def unsavable_paths(changes: Mapping[str, Tree]) -> list[str]:
    """Return a description, such as "strategy.log (a TextIOWrapper)", of each unsavable value.

    `changes` has the captured state of the strategy and its helpers, by name.
    """
    return [path for name, tree in changes.items() for path in _unsavable_in(tree, name)]


def capture_generators() -> Tree:
    """Return the state of the global random generators, from which strategies sample nodes."""
    return capture([generator_state(generator) for generator in global_generators()])


def restore_generators(tree: Tree) -> None:
    """Put the global random generators back in the saved state that `tree` holds."""
    for generator, saved in zip(global_generators(), tree["items"], strict=False):
        if saved:
            set_generator_state(generator, restore(saved))


def to_json(tree: Tree, arrays: Arrays) -> Any:
    """Return captured state, `tree`, in a form that JSON can hold.

    Its arrays and bytes are added to `arrays`, and the result has their names in their place.
    """
    if isinstance(tree, np.ndarray | bytes):
        name = f"state/{len(arrays)}"
        arrays[name] = np.frombuffer(tree, np.uint8) if isinstance(tree, bytes) else tree
        return {"\0bytes" if isinstance(tree, bytes) else "\0array": name}
    if isinstance(tree, dict):
        return {key: to_json(item, arrays) for key, item in tree.items()}
    return [to_json(item, arrays) for item in tree] if isinstance(tree, list) else tree


def from_json(document: Any, arrays: Arrays) -> Tree:
    """Rebuild captured state from its JSON `document`, which refers to `arrays` by name."""
    if isinstance(document, list):
        return [from_json(item, arrays) for item in document]
    if not isinstance(document, dict):
        return document
    if "\0bytes" in document:
        return arrays[document["\0bytes"]].tobytes()
    if "\0array" in document:
        return arrays[document["\0array"]]
    return {key: from_json(item, arrays) for key, item in document.items()}


def changes_from_first_release(
    strategy: object, arrays: Arrays, containers: Mapping[str, str]
) -> dict[str, Tree]:
    """Return the strategy's state in a checkpoint of release 0.1.0, in the present format.

    That release saved only the `arrays` of Flower's server optimisers. `containers` says whether
    each attribute of the strategy held them as a "record", a "list" or a "dict".
    """
    found = {}
    for attribute in containers.keys() & {"current_arrays", "momentum_vector", "m_t", "v_t"}:
        prefix = f"{attribute}/"
        own = {n.removeprefix(prefix): a for n, a in arrays.items() if n.startswith(prefix)}
        forms = {"record": to_record(own), "list": list(own.values()), "dict": own}
        found[attribute] = capture(forms[containers[attribute]])
    return {"strategy": {"is": "object", "class": ["", type(strategy).__name__], "fields": found}}


def _difference(tree: Tree, first: Tree) -> Tree:
    """Return what differs between a value's copy `tree` and its earlier copy, or `_UNCHANGED`.

    An object keeps only its changed fields, and lists the deleted ones. Any other value is kept
    whole. A function or a value that is not state, such as a module, that was replaced is marked as
    lost, since it cannot be saved.
    """
    both = isinstance(tree, dict) and isinstance(first, dict)
    if not (both and tree["is"] == first["is"] == "object" and _identity(tree) == _identity(first)):
        if _trees_equal(tree, first):
            return _UNCHANGED
        replaced = isinstance(tree, dict) and (tree["is"] == "fixed" or (tree.get("code") and both))
        return {"is": "lost", "type": "setting"} if replaced else tree
    new, old = tree["fields"], first["fields"]
    found = {key: _difference(item, old.get(key, _UNCHANGED)) for key, item in new.items()}
    changed = {key: item for key, item in found.items() if item is not _UNCHANGED}
    gone = sorted(old.keys() - new.keys())
    return {**tree, "fields": changed, "gone": gone} if changed or gone else _UNCHANGED


def _identity(tree: Tree) -> object:
    """Return the class and function name, which two captured objects must share to be compared."""
    return tree["class"], tree.get("code")


def _trees_equal(one: Tree, other: Tree) -> bool:
    """Return whether two captured values are equal. A value that cannot be saved equals nothing."""
    if type(one) is not type(other):
        return False
    if isinstance(one, dict):
        alike = one.get("is") != "lost" and one.keys() == other.keys()
        return alike and all(_trees_equal(item, other[key]) for key, item in one.items())
    if isinstance(one, list):
        return len(one) == len(other) and all(map(_trees_equal, one, other))
    if isinstance(one, np.ndarray):
        return one.dtype == other.dtype and np.array_equal(one, other)
    return bool(one == other)


def _unsavable_in(tree: Tree, path: str) -> Iterator[str]:
    """Yield "path (a Type)" for each unsavable value in the captured state named `path`."""
    if isinstance(tree, list):
        yield from dict.fromkeys(lost for item in tree for lost in _unsavable_in(item, path))
    elif isinstance(tree, dict) and tree["is"] == "lost":
        yield f"{path} (a {tree['type']})"
    elif isinstance(tree, dict):
        for key, item in tree.get("fields", {}).items():
            yield from _unsavable_in(item, f"{path}.{key}")
        yield from _unsavable_in(tree.get("items"), path)
