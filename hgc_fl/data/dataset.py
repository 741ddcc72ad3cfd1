"""A checked set of samples."""

from dataclasses import dataclass

import numpy as np

from device_agents.protocol.arrays import Array
from hgc_fl.errors import InputError

_MAX_CLASSES = 100_000


@dataclass(frozen=True)
class Dataset:
    """Targets are int64 labels, or float32 values, in which case `classes` is 0."""

    train_x: Array
    train_y: Array
    test_x: Array
    test_y: Array
    classes: int

    @property
    def input_shape(self) -> tuple[int, ...]:
        return tuple(self.train_x.shape[1:])


def checked(source: object, train: tuple[Array, Array], test: tuple[Array, Array]) -> Dataset:
    """Return the arrays as a `Dataset`, or say what is wrong with those of `source`."""
    for part, (x, y) in (("training", train), ("test", test)):
        for what, array in (("samples", x), ("labels", y)):
            if array.dtype.kind not in "biuf" or not array.ndim or not array.size:
                raise InputError(
                    f"{source}: the {part} {what} are empty or not numbers; save numbers"
                )
            if array.dtype.kind == "f" and not np.abs(array).max() <= np.finfo(np.float32).max:
                raise InputError(f"{source}: the {part} {what} are not all finite; remove those")
        if len(x) != len(y):
            raise InputError(
                f"{source}: there are {len(x)} {part} samples but {len(y)} labels; "
                "give one label for each sample"
            )
    if train[0].shape[1:] != test[0].shape[1:] or train[1].shape[1:] != test[1].shape[1:]:
        raise InputError(f"{source}: training and test data differ in shape; give both the same")
    if (train[0].dtype == np.uint8) != (test[0].dtype == np.uint8):
        raise InputError(f"{source}: only one of training and test data is uint8; use one type")
    train_y, test_y, classes = train[1], test[1], 0
    if train_y.dtype.kind == "f":
        train_y, test_y = train_y.astype(np.float32), test_y.astype(np.float32)
    else:
        if train_y.shape[1:] == (1,):
            train_y, test_y = train_y[:, 0], test_y[:, 0]
        train_y, test_y = train_y.astype(np.int64), test_y.astype(np.int64)
        classes = int(max(train_y.max(), test_y.max())) + 1
        if min(train_y.min(), test_y.min()) < 0 or classes > _MAX_CLASSES:
            raise InputError(
                f"{source}: a label is negative or over {_MAX_CLASSES}; number the classes from 0"
            )
    return Dataset(_samples(train[0]), train_y, _samples(test[0]), test_y, classes)


def _samples(x: Array) -> Array:
    """Bytes are pixels and other integers may be tokens, so only floats are converted."""
    x = x.reshape(len(x), 1) if x.ndim == 1 else x
    return x.astype(np.float32, copy=False) if x.dtype.kind in "bf" else x
