"""From the key `dataset` to samples: a public dataset, an `.npz`, a table or a folder of images."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np

from device_agents.shards.readers import DataError, preparing
from device_agents.shards.readers.archive import Archive
from device_agents.shards.readers.table import Table, is_table
from hgc_fl.data import public
from hgc_fl.data.dataset import Dataset, Part, Reading, checked, held_out
from hgc_fl.data.images import read_images
from hgc_fl.errors import InputError

_BY_DEFAULT = Reading()


def load_dataset(name: str, data_dir: str | None = None, reading: Reading = _BY_DEFAULT) -> Dataset:
    """Load a dataset by name or path. Without `data_dir`, a named one is downloaded once."""
    if name in public.NAMES:
        return checked(name, *public.read(name, data_dir), reading)
    path = Path(name)
    if not path.exists():
        raise InputError(f"{path}: no such file; correct dataset")
    try:
        if path.is_dir():
            return read_images(path, reading)
        if path.suffix.lower() == ".npz":
            return _archive(path, reading)
        if is_table(path):
            return _table(path, reading)
    except DataError as error:
        raise InputError(str(error)) from None
    raise InputError(
        f"{path}: dataset cannot be this kind of file; export a table as .csv, "
        "or save arrays as .npz with numpy.savez(path, x=samples, y=labels)"
    )


def _archive(path: Path, reading: Reading) -> Dataset:
    archive = Archive(path)
    parts = [_joined(archive.blocks(part)) for part in archive.parts]
    train, test = parts if len(parts) == 2 else held_out(path, *parts.pop())
    return checked(path, train, test, reading)


def _table(path: Path, reading: Reading) -> Dataset:
    as_text = reading.label_type == "class"
    table = Table(path, reading.label, reading.features, reading.decimal, as_text)
    x, y = _joined(table.blocks())
    names, notes = preparing.label_names(y[:100_000]), table.notes()
    worded, kind = y.dtype.kind == "U", reading.label_type
    if not kind and worded and len(names) > max(20, len(y[:100_000]) / 2):
        raise InputError(
            f"{path}: nearly every row has another {table.label!r}, so it is no class; "
            'name the column to predict, as in label = "activity"'
        )
    if not kind and not worded:
        few = preparing.are_classes(names, len(y))
        few = few and preparing.are_classes(preparing.label_names(y), len(y))
        kind, other = ("class", "number") if few else ("number", "class")
        notes.append(f'took {table.label!r} for a {kind}; if not so, set label-type = "{other}"')
    if worded and len({name.casefold() for name in names}) < len(names):
        notes.append(f"some classes of {table.label!r} differ only in capitals, and are kept apart")
    standardize = reading.standardize is not False
    if not standardize and np.abs(x).max() > np.finfo(np.float32).max:
        raise InputError(f"{path}: a value is too large for float32; set standardize = true")
    train, test = held_out(path, x, y)
    del x, y
    data = checked(path, train, test, replace(reading, label_type=kind, standardize=standardize))
    aim = f"{data.classes} classes of" if data.classes else "the number"
    summary = (
        f"{len(data.train_y) + len(data.test_y):,} rows; predicting {aim} {table.label!r} "
        f"from {len(table.columns)} {'standardised ' * standardize}columns"
    )
    return replace(data, columns=tuple(table.columns), label=table.label).noting(summary, *notes)


def _joined(blocks: Iterable[Part]) -> Part:
    found = list(blocks)
    return np.concatenate([x for x, _ in found]), np.concatenate([y for _, y in found])
