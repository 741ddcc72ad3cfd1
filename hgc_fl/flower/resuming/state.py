"""What a strategy and the things around it have changed since it started.

Only changes are saved, so a resumed run takes any other setting from its own code and run config.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from flwr.app import ConfigRecord
from flwr.server import Server

from device_agents.compute.generators import global_generators, set_state, state_of
from device_agents.protocol.arrays import Arrays
from hgc_fl.flower.resuming.fields import Lost, View
from hgc_fl.flower.resuming.model import to_record
from hgc_fl.flower.resuming.surroundings import Surroundings
from hgc_fl.flower.resuming.values import Tree, capture, restore

_SAME: Any = object()
_OWN_NAMES = ("strategy", "evaluate_fn", "train_config", "evaluate_config")
"""No module of the same name may take these."""


class ServerState:
    def __init__(self, recorded: bool = True) -> None:
        """If the run is not `recorded`, there is nothing to save, and nothing is looked at."""
        self._recorded, self._around = recorded, Surroundings()
        self._things: dict[str, Any] = {}
        self._first: dict[str, Tree] = {}

    def watch(self, name: str, thing: Any) -> None:
        """Follow a strategy, a function or a config, and the variables around its code."""
        if not self._recorded:
            return
        around, new = self._around, name not in self._things
        subject = thing.subject if isinstance(thing, View) else thing
        around.roots[id(subject)] = subject
        self._things[name] = View(thing) if isinstance(thing, ConfigRecord) else thing
        if not new:
            return
        around.learning = True
        self._first[name] = capture(self._things[name], around)
        for code in around.code:  # It grows meanwhile.
            if id(code) not in around.roots:
                around.roots[id(code)] = code
                own = code.__name__
                while own in self._things or own in _OWN_NAMES:
                    own += "_"
                self._things[own] = View(code)
                self._first[own] = capture(self._things[own], around)
        around.learning = False

    def watch_server(self, server: Server) -> None:
        """Follow what the user's own `Server` and `ClientManager` add to Flower's."""
        self.watch("server()", View(server))
        self.watch("client_manager()", View(server.client_manager()))

    def changes(self) -> dict[str, Tree]:
        now = {name: capture(thing, self._around) for name, thing in self._things.items()}
        found = {name: _changes(tree, self._first[name]) for name, tree in now.items()}
        return {name: tree for name, tree in found.items() if tree is not _SAME}

    def restore(self, changes: Mapping[str, Tree]) -> list[str]:
        """Apply `changes` to the things that are being followed. Return what could not be."""
        lost: list[str] = []
        for name in changes.keys() & self._things.keys():
            tree = changes[name]
            parts = tree["fields"].items() if tree["is"] == "object" else [("", tree)]
            for key, part in parts:
                path = f"{name}.{key}".rstrip(".")
                lost += _lost_in(part, path)
                try:
                    restore({**tree, "fields": {key: part}} if key else tree, self._things[name])
                except (Lost, ValueError, TypeError, RuntimeError):
                    if not any(_lost_in(part, path)):
                        lost.append(path)
            if tree.get("gone"):
                restore({**tree, "fields": {}}, self._things[name])
        return lost


def unsaved(changes: Mapping[str, Tree]) -> list[str]:
    return [path for name, tree in changes.items() for path in _lost_in(tree, name)]


def generators() -> Tree:
    """Return the state of the global generators, from which strategies sample their nodes."""
    return capture([state_of(generator) for generator in global_generators()])


def set_generators(tree: Tree) -> None:
    for generator, saved in zip(global_generators(), tree["items"], strict=False):
        if saved:
            set_state(generator, restore(saved))


def to_json(tree: Tree, arrays: Arrays) -> Any:
    """Return a tree with its arrays and bytes moved to `arrays`."""
    if isinstance(tree, np.ndarray | bytes):
        name = f"state/{len(arrays)}"
        arrays[name] = np.frombuffer(tree, np.uint8) if isinstance(tree, bytes) else tree
        return {"\0bytes" if isinstance(tree, bytes) else "\0array": name}
    if isinstance(tree, dict):
        return {key: to_json(item, arrays) for key, item in tree.items()}
    return [to_json(item, arrays) for item in tree] if isinstance(tree, list) else tree


def from_json(document: Any, arrays: Arrays) -> Tree:
    if isinstance(document, list):
        return [from_json(item, arrays) for item in document]
    if not isinstance(document, dict):
        return document
    if "\0bytes" in document:
        return arrays[document["\0bytes"]].tobytes()
    if "\0array" in document:
        return arrays[document["\0array"]]
    return {key: from_json(item, arrays) for key, item in document.items()}


def of_release(strategy: object, arrays: Arrays, containers: Mapping[str, str]) -> dict[str, Tree]:
    """Return the changes in a checkpoint of release 0.1.0, which held the optimiser's arrays."""
    found = {}
    for attribute in containers.keys() & {"current_arrays", "momentum_vector", "m_t", "v_t"}:
        prefix = f"{attribute}/"
        own = {n.removeprefix(prefix): a for n, a in arrays.items() if n.startswith(prefix)}
        forms = {"record": to_record(own), "list": list(own.values()), "dict": own}
        found[attribute] = capture(forms[containers[attribute]])
    return {"strategy": {"is": "object", "class": ["", type(strategy).__name__], "fields": found}}


def _changes(tree: Tree, first: Tree) -> Tree:
    both = isinstance(tree, dict) and isinstance(first, dict)
    if not (both and tree["is"] == first["is"] == "object" and _kind(tree) == _kind(first)):
        if _same(tree, first):
            return _SAME
        replaced = isinstance(tree, dict) and (tree["is"] == "fixed" or (tree.get("code") and both))
        return {"is": "lost", "type": "setting"} if replaced else tree
    new, old = tree["fields"], first["fields"]
    found = {key: _changes(item, old.get(key, _SAME)) for key, item in new.items()}
    changed = {key: item for key, item in found.items() if item is not _SAME}
    gone = sorted(old.keys() - new.keys())
    return {**tree, "fields": changed, "gone": gone} if changed or gone else _SAME


def _kind(tree: Tree) -> object:
    return tree["class"], tree.get("code")


def _same(one: Tree, other: Tree) -> bool:
    if type(one) is not type(other):
        return False
    if isinstance(one, dict):
        alike = one.get("is") != "lost" and one.keys() == other.keys()
        return alike and all(_same(item, other[key]) for key, item in one.items())
    if isinstance(one, list):
        return len(one) == len(other) and all(map(_same, one, other))
    if isinstance(one, np.ndarray):
        return one.dtype == other.dtype and np.array_equal(one, other)
    return bool(one == other)


def _lost_in(tree: Tree, path: str) -> Iterator[str]:
    if isinstance(tree, list):
        yield from dict.fromkeys(lost for item in tree for lost in _lost_in(item, path))
    elif isinstance(tree, dict) and tree["is"] == "lost":
        yield f"{path} (a {tree['type']})"
    elif isinstance(tree, dict):
        for key, item in tree.get("fields", {}).items():
            yield from _lost_in(item, f"{path}.{key}")
        yield from _lost_in(tree.get("items"), path)
