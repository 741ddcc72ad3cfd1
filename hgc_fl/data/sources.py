"""From the key `dataset` to samples: a public dataset, an `.npz`, a table or a folder of images."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np

from device_agents.protocol.arrays import Array
from device_agents.shards.readers import DataError, preparing
from device_agents.shards.readers.archive import Archive
from device_agents.shards.readers.table import Table, is_table, some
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
    kind, notes = reading.label_type or _label_type(path, table.label, y), table.notes()
    if not reading.label_type and y.dtype.kind == "f":
        other = "number" if kind == "class" else "class"
        notes.append(f'took {table.label!r} for a {kind}; if not so, set label-type = "{other}"')
    standardize = reading.standardize is not False
    if not standardize and np.abs(x).max() > np.finfo(np.float32).max:
        raise InputError(f"{path}: a value is too large for float32; set standardize = true")
    train, test = held_out(path, x, y)
    del x, y
    data = checked(path, train, test, replace(reading, label_type=kind, standardize=standardize))
    classes = data.class_names or ()
    aim = f"{table.label!r} ({some(classes, 10)})" if classes else repr(table.label)
    summary = (
        f"{len(data.train_y) + len(data.test_y):,} rows; predicting {aim} "
        f"from {len(table.columns)} {'standardised ' * standardize}columns"
    )
    data = replace(data, columns=tuple(table.columns), label=table.label)
    return data.noting(summary, *notes, *_lookalikes(classes))


def _label_type(path: Path, label: str, y: Array) -> str:
    if y.dtype.kind == "f" and not np.array_equal(y, np.rint(y)):
        return "number"
    names, worded = preparing.label_names(y), y.dtype.kind == "U"
    if len(names) == 1 or (worded and len(names) > max(20, len(y) / 2)):
        raise InputError(
            f"{path}: {'every row has the same' if len(names) == 1 else 'most rows have their own'}"
            f' {label!r}; name the column to predict, as in label = "activity"'
        )
    return "class" if worded or preparing.are_classes(names, len(y)) else "number"


def _lookalikes(classes: Iterable[str]) -> list[str]:
    """They are not merged, since A and a, or A+ and A-, may well be two classes."""
    alike: dict[str, list[str]] = {}
    for name in classes:
        key = unicodedata.normalize("NFKC", name).casefold().rstrip(".,;")
        alike.setdefault(re.sub(r"(?<=\w)[-_ ](?=\w)", "", key), []).append(repr(name))
    groups = [" and ".join(names) for names in alike.values() if len(names) > 1]
    return [f"{some(groups, 3)} are separate classes; if not meant, spell them alike"] * bool(
        groups
    )


def _joined(blocks: Iterable[Part]) -> Part:
    found = list(blocks)
    return np.concatenate([x for x, _ in found]), np.concatenate([y for _, y in found])
