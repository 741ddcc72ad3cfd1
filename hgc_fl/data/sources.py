"""From the key `dataset` to samples: a public dataset, an `.npz`, a table or a folder of images."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from device_agents.compute.processes.memory import total_and_free_bytes
from device_agents.shards.preparing.samples import Samples
from device_agents.shards.readers import DataError, Reading
from device_agents.shards.readers.excerpt import Excerpt, Rotated
from hgc_fl.data import public
from hgc_fl.data.dataset import Dataset, Part, held_out, prepared
from hgc_fl.data.images import read_images
from hgc_fl.errors import InputError

_BY_DEFAULT = Reading()
_LARGEST = float(np.finfo(np.float32).max)
_COPIES = 3
"""The samples are held this many times while they are split, prepared and packed into shards."""


def load_dataset(name: str, data_dir: str | None = None, reading: Reading = _BY_DEFAULT) -> Dataset:
    """Load a dataset by name or path. Without `data_dir`, a named one is downloaded once."""
    path = Path(name)
    if name not in public.NAMES and not path.exists():
        raise InputError(f"{path}: no such file; correct dataset")
    with reading_errors(path):
        if name in public.NAMES:
            train, test = public.read(name, data_dir)
            return prepared(name, train, test, _of_images(reading, train[0].dtype == np.uint8))
        if path.is_dir():
            return read_images(path, _of_images(reading, True))
        return _file(path, reading)


@contextmanager
def reading_errors(source: object) -> Iterator[None]:
    """Give whatever keeps the server from holding some data one line."""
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
            f"{source}: it does not fit in the server's memory; use fewer rows or features, "
            "or give it to devices as `data`, which read it in blocks"
        ) from None


def _of_images(reading: Reading, in_bytes: bool) -> Reading:
    """That the bytes of images are pixels is no guess, and needs no note."""
    return replace(reading, pixels=in_bytes) if reading.pixels is None else reading


def _file(path: Path, reading: Reading) -> Dataset:
    samples = Samples(Excerpt.of(path), reading)
    parts = [joined(samples.raw(part)) for part in samples.parts]
    table, (x, y) = samples.table, parts[0]
    if table and not reading.label_type and (y == y[0]).all():
        raise one_label(path, table.label)
    if table and not samples.reading.standardize and (np.abs(x) > _LARGEST).any():
        raise InputError(f"{path}: a value is too large for float32; set standardize = true")
    del x, y
    train, test = parts if len(parts) == 2 else held_out(path, *parts.pop())
    return prepared(path, train, test, samples.reading, table).noting(*map(str, samples.notes()))


def one_label(source: object, label: str) -> InputError:
    return InputError(
        f"{source}: every row has the same {label!r}; "
        'name the column to predict, as in label = "activity"'
    )


def joined(blocks: Iterable[Part]) -> Part:
    """Raise `MemoryError` in time, since the kernel would end the process without a word."""
    found, room = [], total_and_free_bytes()[1] / _COPIES
    for x, y in blocks:
        found.append((x, y))
        room -= x.nbytes + y.nbytes
        if room < 0:
            raise MemoryError
    return np.concatenate([x for x, _ in found]), np.concatenate([y for _, y in found])
