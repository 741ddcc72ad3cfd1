"""The imported ClientApp, and what makes a kept process act like the new one of a SuperNode."""

from __future__ import annotations

import logging
import pickle
import random
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import islice
from pathlib import Path
from types import ModuleType
from typing import Any

import flwr
import numpy as np
from flwr.clientapp import ClientApp

from device_agents.compute.app_project import AppProject
from device_agents.compute.generators import global_generators, set_state, state_of
from device_agents.tasks.registry import resolve

_FLOWER = str(Path(flwr.__file__).parent)
_PRIVACY_LIBRARIES = (
    "opacus",
    "tensorflow_privacy",
    "jax_privacy",
    "diffprivlib",
    "opendp",
    "pydp",
)
_FLOWERS_PRIVACY = re.compile(rb"LocalDpMod|localdp_mod|differential_privacy")
_MOST_LINES, _LONGEST_LINE = 20, 1000


class LoadedApp:
    def __init__(self, project: AppProject) -> None:
        self._folder, self._known = str(project.folder), set(sys.modules)
        np.random.seed()  # A fork begins with its parent's generators.
        if torch := sys.modules.get("torch"):
            torch.seed()
        with _noting_seeds(random) as of_python, _noting_seeds(np.random) as of_numpy:
            app = resolve(project.client_app, project.folder)
        if not isinstance(app, ClientApp):
            raise TypeError(f"{project.client_app} is not a ClientApp")
        self.app = app
        torch = sys.modules.get("torch")  # The seeds that it draws itself have 64 bits.
        self._torch_seed = torch.initial_seed() if torch else 2**64
        seeded = (of_python, of_numpy, self._torch_seed < 2**32)
        self._seeded = [(g, state_of(g)) for g, was in zip(global_generators(), seeded) if was]
        own = [module for module in list(sys.modules.values()) if self._is_own(module)]
        sources = (Path(module.__file__ or "").read_bytes() for module in own)
        self._flowers_privacy = any(map(_FLOWERS_PRIVACY.search, sources))
        self._globals = [
            (vars(module), name, mark)
            for module in own
            for name, value in vars(module).items()
            if not name.startswith("__") and (mark := _mark(value)) is not None
        ]
        self._log = _OwnLines()
        logging.getLogger("flwr").addHandler(self._log)
        if logging.root.handlers:  # Else Python's default handling would be turned off.
            logging.root.addHandler(self._log)

    @property
    def adds_noise(self) -> bool:
        return self._flowers_privacy or any(name in sys.modules for name in _PRIVACY_LIBRARIES)

    @property
    def remembers(self) -> bool:
        """Whether a global now tells of earlier messages, which it never does on a SuperNode."""
        return any(_mark(names.get(name)) != mark for names, name, mark in self._globals)

    def set_generators(self, key: tuple[int, ...] | None) -> None:
        """Seed the global generators from `key`, or else as the app's import did, if it did."""
        torch = sys.modules.get("torch")
        if key is None:
            if torch and self._torch_seed < 2**32:
                torch.manual_seed(self._torch_seed)  # For a GPU's generator.
            for generator, state in self._seeded:
                set_state(generator, state)
            return
        seed = int(np.random.SeedSequence(key).generate_state(1)[0])
        random.seed(seed)
        np.random.seed(seed)
        if torch:
            torch.manual_seed(seed)

    def take_lines(self) -> list[tuple[int, str]]:
        lines, self._log.lines = self._log.lines, []
        return lines

    def take_imports(self) -> list[str]:
        """Return the libraries' modules that have been imported since the last call."""
        if len(sys.modules) == len(self._known):
            return []
        new = {name: m for name, m in list(sys.modules.items()) if name not in self._known}
        self._known = set(sys.modules)
        return [name for name, module in new.items() if "-packages" in _file_of(module)]

    def _is_own(self, module: ModuleType) -> bool:
        file = _file_of(module)
        inside = file.startswith(self._folder) and "-packages" not in file[len(self._folder) :]
        return inside and file.endswith(".py") and module.__name__ not in self._known


class _OwnLines(logging.Handler):
    """Keeps the first lines that the app, and not Flower, has logged."""

    def __init__(self) -> None:
        super().__init__(logging.INFO)
        self.lines: list[tuple[int, str]] = []
        self._last: logging.LogRecord | None = None

    def emit(self, record: logging.LogRecord) -> None:
        new, self._last = record is not self._last, record
        if new and len(self.lines) < _MOST_LINES and not record.pathname.startswith(_FLOWER):
            with suppress(TypeError, ValueError):  # The console's handler reports a bad format.
                self.lines.append((record.levelno, record.getMessage()[:_LONGEST_LINE]))


def _file_of(module: object) -> str:
    """Some modules import more when they are asked for an attribute."""
    return str(vars(module).get("__file__") or "") if type(module) is ModuleType else ""


@contextmanager
def _noting_seeds(module: Any) -> Iterator[list[object]]:
    seeds: list[object] = []
    original = module.seed

    def seed(*given: object, **named: object) -> None:
        seeds.extend(value for value in (*given, *named.values()) if value is not None)
        original(*given, **named)

    module.seed = seed
    try:
        yield seeds
    finally:
        module.seed = original


def _mark(value: Any) -> object:
    """Return what changes when a counter, a history, a generator or an optimiser is used.

    Anything else, and so any cache that begins as None or as an empty dict, has the mark None.
    """
    if type(value) in (int, float):
        return repr(value)
    if isinstance(value, list):
        return len(value)
    if isinstance(value, dict):
        numbers = [v for v in islice(value.values(), 100) if type(v) in (int, float)]
        return repr(numbers) if numbers else None
    if (state := state_of(value)) is not None:
        return pickle.dumps(state.numpy() if hasattr(state, "numpy") else state)
    if (torch := sys.modules.get("torch")) and isinstance(value, torch.optim.Optimizer):
        return len(value.state), repr([group["lr"] for group in value.param_groups])
    return None
