"""Reads a folder that has a subfolder of images for each class."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import psutil
from PIL import ExifTags, Image, ImageOps

from device_agents.protocol.arrays import Array
from device_agents.shards.readers import Reading
from device_agents.shards.readers.layout import clean
from hgc_fl.data.dataset import Dataset, Part, held_out, prepared
from hgc_fl.errors import InputError

_SUFFIXES = frozenset(
    (".png", ".jpg", ".jpeg", ".jfif", ".bmp", ".gif", ".tif", ".tiff", ".webp", ".pgm", ".ppm")
)
_TRAINING = ("train", "training")
_TEST = ("test", "testing", "val", "valid", "validation")
_MIXED_SIZE = 64
_COPIES = 4
"""The images are held this many times while they are split, and packed into shards."""


def read_images(folder: Path, reading: Reading) -> Dataset:
    """Return bytes of channels x height x width. The folder may be split into train and test."""
    notes: list[str] = []
    parts = [_listed(root, notes) for root in _roots(folder, notes)]
    if len(set(parts[0].values())) < 2 or not parts[-1]:
        raise InputError(
            f"{folder}: dataset has no images of two or more classes; give each class a subfolder, "
            "as in cat/1.png and dog/1.jpg, or name a .csv or .npz file"
        )
    files = [file for part in parts for file in part]
    shape = _common_shape(folder, files, reading.image_size, notes)
    loaded = [_load(part, shape) for part in parts]
    train, test = loaded if len(loaded) == 2 else held_out(folder, *loaded.pop())
    data = prepared(folder, train, test, reading)
    if data.preparation.pixels:
        notes.insert(0, "the pixels are divided by 255")
    return data.noting(*notes)


def _entries(folder: Path) -> list[Path]:
    try:
        found = sorted(folder.iterdir())
    except OSError as error:
        raise InputError(f"{folder}: {error.strerror}; check the folder") from None
    return [path for path in found if not path.name.startswith((".", "__MACOSX", "@eaDir"))]


def _roots(folder: Path, notes: list[str]) -> list[Path]:
    inside = {path.name.lower(): path for path in _entries(folder) if path.is_dir()}
    training, test = ([inside[n] for n in names if n in inside] for names in (_TRAINING, _TEST))
    if not training or not any(path.is_dir() for path in _entries(training[0])):
        return _roots(inside.popitem()[1], notes) if _wraps(list(inside.values())) else [folder]
    labelled = [root for root in test if any(path.is_dir() for path in _entries(root))]
    roots = training[:1] + labelled[:1]
    if unused := [path.name for path in inside.values() if path not in roots]:
        notes.append(f"left out the folders {', '.join(unused)}")
    return roots


def _wraps(folders: list[Path]) -> bool:
    """Unpacking an archive often leaves its contents in one more folder."""
    return len(folders) == 1 and any(path.is_dir() for path in _entries(folders[0]))


def _listed(root: Path, notes: list[str]) -> dict[Path, str]:
    """Return the class of each image."""

    def files(folder: Path) -> Iterator[Path]:
        for path in _entries(folder):
            yield from files(path) if path.is_dir() else [path]

    found, others = {}, []
    for entry in _entries(root):
        for path in files(entry) if entry.is_dir() else [entry]:
            if entry.is_dir() and path.suffix.lower() in _SUFFIXES:
                found[path] = clean(entry.name)
            else:
                others.append(path)
    if others:
        example = others[0].relative_to(root)
        notes.append(
            f"left out {len(others)} files that are no image of a class, such as {example}"
        )
    return found


def _common_shape(
    folder: Path, files: list[Path], side: int | None, notes: list[str]
) -> tuple[int, int, int]:
    sizes: Counter[tuple[int, int]] = Counter()
    channels = 1
    for path in files:
        with _opened(path) as image:
            if image.mode == "F" or image.mode.startswith("I"):
                raise InputError(
                    f"{path}: it has over 8 bits a pixel, of no known range; "
                    "scale the images yourself, and save them as x in an .npz"
                )
            turned = image.getexif().get(ExifTags.Base.Orientation, 1) in (5, 6, 7, 8)
            sizes[image.size if turned else (image.height, image.width)] += 1
            channels = max(channels, 1 if image.mode in ("1", "L", "LA") else 3)
    ((size, count),) = sizes.most_common(1)
    if side or 2 * count <= len(files):
        size = (side or _MIXED_SIZE,) * 2
    if not side and len(sizes) > 1:
        resized = len(files) - sizes[size]
        notes.append(f"resized {resized} images to {size[0]} x {size[1]}; image-size chooses that")
    needed = len(files) * channels * size[0] * size[1]
    if _COPIES * needed > psutil.virtual_memory().available:
        raise InputError(
            f"{folder}: at {size[0]} x {size[1]} the images take {needed >> 20:,} MB, too much for "
            f"the free memory; set a smaller size, such as image-size = {_MIXED_SIZE}"
        )
    return channels, *size


def _load(classes: dict[Path, str], shape: tuple[int, int, int]) -> Part:
    x: Array = np.empty((len(classes), *shape), np.uint8)
    for sample, path in zip(x, classes, strict=True):
        with _opened(path) as image:
            upright = ImageOps.exif_transpose(image).convert("L" if shape[0] == 1 else "RGB")
            resized = upright.resize((shape[2], shape[1]), Image.Resampling.BILINEAR)
            sample[:] = np.atleast_3d(np.asarray(resized)).transpose(2, 0, 1)
    return x, np.array(list(classes.values()))


@contextmanager
def _opened(path: Path) -> Iterator[Image.Image]:
    try:
        with Image.open(path) as image:
            yield image
    except (OSError, SyntaxError, Image.DecompressionBombError) as error:
        raise InputError(f"{path}: this image cannot be read ({error}); delete it") from None
