"""Reads saved weights: an `.npz`, or a `state_dict` in a `.pt` or `.safetensors` file."""

import json
import zipfile
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from device_agents.protocol.arrays import Arrays
from hgc_fl.errors import InputError

_HOLDERS = ("state_dict", "model_state_dict", "model", "net")
"""Where training scripts put the model in a checkpoint of their own."""

_PREFIXES = ("module.", "_orig_mod.", "model.", "model/")
"""Added by DataParallel, `torch.compile`, Lightning and our own checkpoint."""

_KINDS = {"F": "f", "I": "i", "U": "u", "BF": "u"}


def read_weights(path: Path, wanted: Arrays) -> Arrays:
    """Return the arrays in `path`, without a prefix that a wrapper has put on `wanted`'s names."""
    readers = {".npz": _npz, ".safetensors": _safetensors}
    try:
        arrays = readers.get(path.suffix.lower(), _torch)(path)
    except FileNotFoundError:
        raise InputError(f"{path}: no such file; correct initial-model") from None
    except ModuleNotFoundError:
        raise InputError(f"{path}: reading it needs torch; run `pip install torch`") from None
    except Exception as error:
        raise InputError(
            f"{path}: it is damaged, or holds more than arrays ({type(error).__name__}); "
            "save it with torch.save(model.state_dict(), path), or numpy.savez"
        ) from error
    for prefix in _PREFIXES:
        inner = {n.removeprefix(prefix): a for n, a in arrays.items() if n.startswith(prefix)}
        if inner and not arrays.keys() & wanted.keys():
            arrays = inner
    if list(arrays) == [f"arr_{place}" for place in range(len(wanted))]:
        return dict(zip(wanted, arrays.values(), strict=True))
    return arrays


def _npz(path: Path) -> Arrays:
    with zipfile.ZipFile(path), np.load(path, allow_pickle=False) as archive:
        return {name: archive[name] for name in archive.files}


def _torch(path: Path) -> Arrays:
    import torch

    from device_agents.tasks.torch_task import to_numpy

    saved = torch.load(path, map_location="cpu", weights_only=True)
    saved = next((saved[key] for key in _HOLDERS if isinstance(saved.get(key), Mapping)), saved)
    return {name: to_numpy(tensor) for name, tensor in saved.items()}


def _safetensors(path: Path) -> Arrays:
    """The format is the length of a JSON table, the table, and the arrays' bytes."""
    data = memoryview(path.read_bytes())
    start = 8 + int.from_bytes(data[:8], "little")
    arrays = {}
    for name, entry in json.loads(bytes(data[8:start])).items():
        if name != "__metadata__":
            kind = entry["dtype"].rstrip("0123456789")
            bits = entry["dtype"].removeprefix(kind)
            dtype = "?" if kind == "BOOL" else f"<{_KINDS[kind]}{int(bits) // 8}"
            array = np.frombuffer(data[start:][slice(*entry["data_offsets"])], dtype)
            if kind == "BF":  # The upper half of a float32.
                array = (array.astype("<u4") << 16).view("<f4")
            arrays[name] = array.reshape(entry["shape"])
    return arrays
