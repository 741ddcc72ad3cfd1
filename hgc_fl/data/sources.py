"""Loads what `dataset` names: a public dataset, an `.npz`, a table or a folder of images."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from device_agents.shards.preparing.samples import Samples
from device_agents.shards.readers import DataError, ReadOptions
from device_agents.shards.readers.file_prefix import FilePrefix, Rotated
from hgc_fl.data import public
from hgc_fl.data.dataset import Dataset, constant_label_error, held_out, joined, prepared
from hgc_fl.data.images import read_images
from hgc_fl.data.series import load_series
from hgc_fl.errors import InputError

_DEFAULT_OPTIONS = ReadOptions()
_FLOAT32_MAX = float(np.finfo(np.float32).max)


def load_dataset(
    name: str, data_dir: str | None = None, reading: ReadOptions = _DEFAULT_OPTIONS
) -> Dataset:
    """Load a dataset by name or path. Without `data_dir`, a named one is downloaded once."""
    path = Path(name)
    if name not in public.NAMES and not path.exists():
        raise InputError(f"{path}: no such file; correct `dataset` in [training]")
    is_file = name not in public.NAMES and not path.is_dir()
    if reading.is_series and not is_file:
        raise InputError(
            f'{name}: `window`, `test-fraction`, missing = "previous" and label-type = "input" are '
            "for a table or an .npz; leave them out, or name such a file as `dataset`"
        )
    with reading_errors(path):
        if reading.is_series:
            return load_series(path, reading)
        if name in public.NAMES:
            train, test = public.read(name, data_dir)
            return prepared(
                name, train, test, _with_pixels_default(reading, train[0].dtype == np.uint8)
            )
        if path.is_dir():
            return read_images(path, _with_pixels_default(reading, True))
        return _load_file(path, reading)


@contextmanager
def reading_errors(source: object) -> Iterator[None]:
    """Turn any failure to read or hold the data of `source` into a one-line `InputError`."""
    try:
        yield
    except DataError as error:
        raise InputError(str(error)) from None
    except OSError as error:
        raise InputError(f"{error.filename or source}: {error.strerror}; check the file") from None
    except Rotated:
        raise InputError(f"{source}: it was replaced while it was read; try again") from None
    except MemoryError:
        raise InputError(
            f"{source}: it does not fit in the server's memory; use fewer rows or features, or "
            "put it on the devices as their `data`, which is read in blocks"
        ) from None


def _with_pixels_default(reading: ReadOptions, is_uint8: bool) -> ReadOptions:
    """Return the options with `pixels` set, unless the user has set it.

    That an image's bytes are pixels is no guess, so it needs no note.
    """
    return replace(reading, pixels=is_uint8) if reading.pixels is None else reading


def _load_file(path: Path, reading: ReadOptions) -> Dataset:
    """Load a table or an `.npz`. A fifth is held out for testing, unless it has a test part."""
    samples = Samples(FilePrefix.of(path), reading)
    parts = [joined(samples.raw(part)) for part in samples.parts]
    table, (x, y) = samples.table, parts[0]
    if table and table.label and not reading.label_type and (y == y[0]).all():
        raise constant_label_error(path, table.label)
    if table and not samples.reading.standardize and (np.abs(x) > _FLOAT32_MAX).any():
        raise InputError(f"{path}: a value is too large for float32; set standardize = true")
    del x, y
    train, test = parts if len(parts) == 2 else held_out(path, *parts.pop())
    return prepared(path, train, test, samples.reading, table).noting(*map(str, samples.notes()))
