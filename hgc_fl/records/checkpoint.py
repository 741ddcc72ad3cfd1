"""The checkpoint and the model file. Both are `.npz` archives, replaced in one step."""

import json
import os
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np

from device_agents.protocol.arrays import Arrays
from hgc_fl.errors import InputError

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Checkpoint:
    """All that is needed to go on after `round`, in which plan number `plan` was in use."""

    round: int
    plan: int
    settings: Mapping[str, Any]
    arrays: Arrays
    optimiser: Arrays
    state: Mapping[str, Any]


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """Write a file that is, even after a crash or a power cut, all old or all new."""
    partial = path.with_name(f".{path.name}.partial")
    with partial.open("wb") as file:
        yield file
        file.flush()
        os.fsync(file.fileno())
    partial.replace(path)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as file:
        file.write(text.encode(errors="replace"))


def write_arrays(path: Path, arrays: Arrays) -> None:
    """Write what `numpy.savez` would, but for any names."""
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def write_checkpoint(path: Path, checkpoint: Checkpoint) -> None:
    facts = {
        "version": FORMAT_VERSION,
        "round": checkpoint.round,
        "plan": checkpoint.plan,
        "settings": checkpoint.settings,
        "state": checkpoint.state,
    }
    arrays = {"facts": np.frombuffer(json.dumps(facts).encode(), np.uint8)}
    arrays |= {f"model/{name}": array for name, array in checkpoint.arrays.items()}
    arrays |= {f"optimiser/{name}": array for name, array in checkpoint.optimiser.items()}
    write_arrays(path, arrays)


def read_checkpoint(path: Path) -> Checkpoint:
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            stored = {name: archive[name] for name in archive.files}
        facts = json.loads(stored["facts"].tobytes())
        version = facts["version"]
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"{path}: damaged ({error}); restore it, or use a new --out") from error
    require_known(version, FORMAT_VERSION, path)

    def under(prefix: str) -> Arrays:
        return {n.removeprefix(prefix): a for n, a in stored.items() if n.startswith(prefix)}

    model, optimiser = under("model/"), under("optimiser/")
    return Checkpoint(
        facts["round"], facts["plan"], facts["settings"], model, optimiser, facts["state"]
    )


def require_known(version: int, newest: int, path: Path) -> None:
    if version > newest:
        raise InputError(f"{path}: format version {version} is too new; upgrade hgc-fl")
