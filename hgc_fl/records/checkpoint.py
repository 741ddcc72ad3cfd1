"""The checkpoint and the model file. Both are `.npz` archives, replaced in one step."""

import json
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any

import numpy as np

from device_agents.protocol.arrays import Arrays
from device_agents.stored import replacing, require_known
from hgc_fl.errors import InputError

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Checkpoint:
    """All that is needed to resume after `round`, in which plan number `plan` was in use.

    `arrays` is the model, and `optimiser` the optimiser's arrays. `state` is the rest of the
    training's state, as JSON. A resumed run compares its own settings with `settings`.
    """

    round: int
    plan: int
    settings: Mapping[str, Any]
    arrays: Arrays
    optimiser: Arrays
    state: Mapping[str, Any]
    offsets: Arrays = field(default_factory=dict)
    late: Mapping[str, Any] = field(default_factory=dict)
    """Under a quorum: the offsets' vectors, and as JSON whose they are and how old."""
    follows: str | None = None
    """For an app's later strategy, a digest of what the earlier ones had ended with."""


def write_arrays(path: Path, arrays: Arrays) -> None:
    """Write an `.npz` file atomically."""
    with replacing(path) as file:
        write_npz(file, arrays)


def write_npz(file: IO[bytes], arrays: Arrays) -> None:
    """Write arrays as an `.npz`. Unlike `numpy.savez`, this allows any names."""
    with zipfile.ZipFile(file, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def write_checkpoint(path: Path, checkpoint: Checkpoint) -> None:
    """Write a checkpoint atomically, as an `.npz` whose array "facts" holds the JSON parts."""
    facts = {
        "version": FORMAT_VERSION,
        "round": checkpoint.round,
        "plan": checkpoint.plan,
        "settings": checkpoint.settings,
        "state": checkpoint.state,
    }
    facts |= {"late": checkpoint.late} if checkpoint.late else {}
    facts |= {"follows": checkpoint.follows} if checkpoint.follows else {}
    arrays = {"facts": np.frombuffer(json.dumps(facts).encode(), np.uint8)}
    arrays |= {f"model/{name}": array for name, array in checkpoint.arrays.items()}
    arrays |= {f"optimiser/{name}": array for name, array in checkpoint.optimiser.items()}
    arrays |= {f"offset/{name}": array for name, array in checkpoint.offsets.items()}
    write_arrays(path, arrays)


def read_checkpoint(path: Path) -> Checkpoint:
    """Read a checkpoint. Raise `InputError` if it is damaged, or of a later format."""
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            stored = {name: archive[name] for name in archive.files}
        facts = json.loads(stored["facts"].tobytes())
        version = facts["version"]
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"{path}: damaged ({error}); restore it, or use a new --out") from error
    require_known(version, FORMAT_VERSION, path, InputError)

    def under(prefix: str) -> Arrays:
        return {n.removeprefix(prefix): a for n, a in stored.items() if n.startswith(prefix)}

    training = under("model/"), under("optimiser/"), facts["state"]
    quorum = under("offset/"), facts.get("late", {})
    position = facts["round"], facts["plan"], facts["settings"]
    return Checkpoint(*position, *training, *quorum, facts.get("follows"))
