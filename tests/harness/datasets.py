"""Small random datasets in the formats of the real ones."""

import gzip
import struct

import numpy as np


def write_mnist(folder, samples=120):
    """Write MNIST's four files, with images that can be learnt. Return the test images."""
    rng = np.random.default_rng(0)
    folder.mkdir(exist_ok=True)
    for part in ("train", "t10k"):
        labels = (np.arange(samples) % 13 % 10).astype(np.uint8)
        images = rng.integers(60, size=(samples, 28, 28), dtype=np.uint8)
        images[np.arange(samples), labels] = 255
        for name, array in (("images-idx3", images), ("labels-idx1", labels)):
            header = struct.pack(f">{1 + array.ndim}I", 0x800 + array.ndim, *array.shape)
            path = folder / f"{part}-{name}-ubyte.gz"
            path.write_bytes(gzip.compress(header + array.tobytes()))
    return images


def write_cifar(folder, samples=10):
    """Write CIFAR-10's six binary files, of random images. Return the test records."""
    rng = np.random.default_rng(0)
    folder.mkdir(exist_ok=True)
    for name in (*(f"data_batch_{number}" for number in range(1, 6)), "test_batch"):
        records = rng.integers(256, size=(samples, 3073), dtype=np.uint8)
        records[:, 0] = np.arange(samples) % 10
        (folder / f"{name}.bin").write_bytes(records.tobytes())
    return records
