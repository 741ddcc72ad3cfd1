"""Reads the built-in digits, MNIST, Fashion-MNIST and CIFAR-10."""

import gzip
import math
import struct
import tarfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from device_agents.protocol.arrays import Array
from hgc_fl.data.dataset import Part, held_out
from hgc_fl.data.public.download import cached
from hgc_fl.errors import InputError

_CIFAR_RECORD_BYTES = 1 + 3 * 32 * 32
_CIFAR_ARCHIVE = "cifar-10-binary.tar.gz"
_CIFAR_BATCHES = [f"data_batch_{number}.bin" for number in range(1, 6)] + ["test_batch.bin"]
SHAPES = {
    "digits": ((1, 8, 8), 10),
    "mnist": ((1, 28, 28), 10),
    "fashion-mnist": ((1, 28, 28), 10),
    "cifar10": ((3, 32, 32), 10),
}
"""The shape of a sample and the number of classes, for each dataset."""
NAMES = tuple(SHAPES)


def read(name: str, data_dir: str | None) -> tuple[Part, Part]:
    """Return a public dataset's training and test parts. Without `data_dir`, download it once."""
    if name == "digits":
        return _read_digits()
    folder = Path(data_dir) if data_dir else cached(name)
    return _read_cifar(folder) if name == "cifar10" else _read_mnist(folder)


def _read_digits() -> tuple[Part, Part]:
    """Read scikit-learn's digits from their file, since importing it takes over a second."""
    spec = find_spec("sklearn")
    path = Path((spec and spec.origin) or "").parent / "datasets" / "data" / "digits.csv.gz"
    with _file_errors(path, "dataset", "install scikit-learn again"):
        table = np.loadtxt(path, delimiter=",", dtype=np.float32)
    return held_out(path, table[:, :-1].reshape(-1, 1, 8, 8) / 16, table[:, -1].astype(np.int64))


def _read_mnist(folder: Path) -> tuple[Part, Part]:
    """Read the training and test parts of MNIST or Fashion-MNIST."""
    train, test = (
        (
            _read_idx(folder, f"{part}-images-idx3-ubyte", 3),
            _read_idx(folder, f"{part}-labels-idx1-ubyte", 1),
        )
        for part in ("train", "t10k")
    )
    return (train[0][:, None], train[1]), (test[0][:, None], test[1])


def _read_idx(folder: Path, name: str, dimensions: int) -> Array:
    """Read one array in MNIST's IDX format, under any of the names that downloads give it."""
    names = (f"{name}.gz", name, name.replace("-idx", ".idx"))
    places = [folder / inner / n for inner in ("", "raw") for n in names]
    path = next((place for place in places if place.is_file()), places[0])
    with _file_errors(path):
        data = path.read_bytes()
        data = gzip.decompress(data) if data[:2] == b"\x1f\x8b" else data
        magic, *shape = struct.unpack_from(f">{1 + dimensions}I", data)
        values = np.frombuffer(data, np.uint8, offset=4 * (1 + dimensions))
        if magic != 0x800 + dimensions or len(values) != math.prod(shape):
            raise ValueError("its size does not match its header")
    return values.reshape(shape)


def _read_cifar(folder: Path) -> tuple[Part, Part]:
    """Read the training and test parts of CIFAR-10, from its binary batches or their archive."""
    unpacked = folder / "cifar-10-batches-bin"
    folder = unpacked if unpacked.is_dir() else folder
    packed: dict[str, bytes] = {}
    if not (folder / _CIFAR_BATCHES[0]).exists() and (folder / _CIFAR_ARCHIVE).exists():
        with (
            _file_errors(folder / _CIFAR_ARCHIVE),
            tarfile.open(folder / _CIFAR_ARCHIVE) as archive,
        ):
            for member in archive:
                if file := archive.extractfile(member):
                    packed[Path(member.name).name] = file.read()
    batches = []
    for name in _CIFAR_BATCHES:
        with _file_errors(folder / name):
            data = packed.pop(name, None) or (folder / name).read_bytes()
            if not data or len(data) % _CIFAR_RECORD_BYTES:
                raise ValueError("it does not hold whole images")
        batches.append(np.frombuffer(data, np.uint8).reshape(-1, _CIFAR_RECORD_BYTES))
    train, test = (
        (rows[:, 1:].reshape(-1, 3, 32, 32), rows[:, 0])
        for rows in (np.concatenate(batches[:-1]), batches[-1])
    )
    return train, test


@contextmanager
def _file_errors(
    path: Path, key: str = "data-dir", fix: str = "download it again"
) -> Iterator[None]:
    """Turn a missing or damaged file into an `InputError` that names the fleet file's `key`."""
    try:
        yield
    except FileNotFoundError:
        advice = ", or leave data-dir out to download the data" if key == "data-dir" else ""
        raise InputError(f"{path}: no such file; correct {key}{advice}") from None
    except (
        OSError,
        EOFError,
        ValueError,
        struct.error,
        zlib.error,
        tarfile.TarError,
    ) as error:
        raise InputError(f"{path}: this file is truncated or damaged ({error}); {fix}") from None
