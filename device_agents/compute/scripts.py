"""Runs a Flower project's script, on the server or on a worker, with Flower's entry replaced."""

from __future__ import annotations

import runpy
import sys
from collections.abc import Sequence
from pathlib import Path


def run_as_main(folder: Path, command: Sequence[str]) -> None:
    """Do what `python SCRIPT ARGUMENTS` does. The project's own packages can be imported too."""
    script = folder / command[0]
    sys.argv[:] = command
    sys.path[:0] = [str(script.parent), str(folder)]
    runpy.run_path(str(script), run_name="__main__")


def replace_everywhere(function: object, replacement: object) -> None:
    """Flower offers a function under several names, and a script may import any of them."""
    for name, module in list(sys.modules.items()):
        if name.partition(".")[0] == "flwr":
            names = vars(module)
            names.update({key: replacement for key, value in names.items() if value is function})
