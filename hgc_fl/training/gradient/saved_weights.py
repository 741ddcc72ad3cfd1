"""Reads saved weights: an `.npz`, or a `state_dict` in a `.pt` or `.safetensors` file."""

import json
import zipfile
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from device_agents.protocol.arrays import Arrays
from hgc_fl.errors import InputError

_STATE_DICT_KEYS = ("state_dict", "model_state_dict", "model", "net")
"""The keys under which training scripts put the model in a checkpoint of their own."""

_PREFIXES = ("module.", "_orig_mod.", "model.", "model/")
"""What DataParallel, `torch.compile`, Lightning and our checkpoint put before an array's name."""

_SAFETENSORS_KINDS = {"F": "f", "I": "i", "U": "u", "BF": "u"}


def read_weights(path: Path, wanted: Arrays) -> Arrays:
    """Return the arrays saved in `path`, renamed where needed to match the model `wanted`.

    A wrapper's prefix is removed, and the unnamed arrays of an `.npz` are matched by their order.
    """
    readers = {".npz": _read_npz, ".safetensors": _read_safetensors}
    try:
        arrays = readers.get(path.suffix.lower(), _read_torch)(path)
    except FileNotFoundError:
        raise InputError(f"{path}: no such file; correct the path in `initial-model`") from None
    except ModuleNotFoundError:
        raise InputError(f"{path}: reading it needs torch; run `pip install torch`") from None
    except Exception as error:
        raise InputError(
            f"{path}: the initial model is damaged, or holds objects other than arrays "
            f"({type(error).__name__}); save it with torch.save(model.state_dict(), path), or "
            "numpy.savez"
        ) from error
    for prefix in _PREFIXES:
        inner = {n.removeprefix(prefix): a for n, a in arrays.items() if n.startswith(prefix)}
        if inner and not arrays.keys() & wanted.keys():
            arrays = inner
    if list(arrays) == [f"arr_{place}" for place in range(len(wanted))]:
        return dict(zip(wanted, arrays.values(), strict=True))
    return arrays


def _read_npz(path: Path) -> Arrays:
    with zipfile.ZipFile(path), np.load(path, allow_pickle=False) as archive:
        return {name: archive[name] for name in archive.files}


def _read_torch(path: Path) -> Arrays:
    import torch

    from device_agents.tasks.torch_task import to_numpy

    saved = torch.load(path, map_location="cpu", weights_only=True)
    saved = next(
        (saved[key] for key in _STATE_DICT_KEYS if isinstance(saved.get(key), Mapping)), saved
    )
    return {name: to_numpy(tensor) for name, tensor in saved.items()}


def _read_safetensors(path: Path) -> Arrays:
    """Read a `.safetensors` file: the length of a JSON table, the table, and the arrays' bytes."""
    data = memoryview(path.read_bytes())
    start = 8 + int.from_bytes(data[:8], "little")
    arrays = {}
    for name, entry in json.loads(bytes(data[8:start])).items():
        if name != "__metadata__":
            kind = entry["dtype"].rstrip("0123456789")
            bits = entry["dtype"].removeprefix(kind)
            dtype = "?" if kind == "BOOL" else f"<{_SAFETENSORS_KINDS[kind]}{int(bits) // 8}"
            array = np.frombuffer(data[start:][slice(*entry["data_offsets"])], dtype)
            if kind == "BF":  # The upper half of a float32.
                array = (array.astype("<u4") << 16).view("<f4")
            arrays[name] = array.reshape(entry["shape"])
    return arrays
