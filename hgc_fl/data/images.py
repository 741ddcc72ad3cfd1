"""Reads a folder that has a subfolder of images for each class."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import psutil
from PIL import ExifTags, Image, ImageOps, UnidentifiedImageError

from device_agents.protocol.arrays import Array
from device_agents.shards.readers import ReadOptions
from device_agents.shards.readers.names import clean
from device_agents.wording import for_count, plural
from hgc_fl.data.dataset import Dataset, Part, held_out, prepared
from hgc_fl.errors import InputError

_IMAGE_SUFFIXES = frozenset(
    (".png", ".jpg", ".jpeg", ".jfif", ".bmp", ".gif", ".tif", ".tiff", ".webp", ".pgm", ".ppm")
)
_IMAGE_ERRORS = (OSError, SyntaxError, ValueError, Image.DecompressionBombError)
_TRAINING_FOLDERS = ("train", "training")
_TEST_FOLDERS = ("test", "testing", "val", "valid", "validation")
_DEFAULT_SIDE_PIXELS = 64
"""Images are resized to a square of this side if no size is shared by most of them."""

_COPIES_IN_MEMORY = 4
"""The images are held this many times while they are split, and packed into shards."""


def read_images(folder: Path, reading: ReadOptions) -> Dataset:
    """Load a folder of images as uint8 samples of channels x height x width.

    If the folder is not split into train and test, a fifth of the images is held out.
    """
    notes: list[str] = []
    parts = [_classes_by_file(root, notes) for root in _part_folders(folder, notes)]
    if len(set(parts[0].values())) < 2 or not parts[-1]:
        raise InputError(
            f"{folder}: found no images of two or more classes in this dataset; give each class a "
            "subfolder, as in cat/1.png and dog/1.jpg, or name a .csv or .npz file"
        )
    files = [file for part in parts for file in part]
    _require_readable(folder, files)
    shape = _common_shape(folder, files, reading.image_size, notes)
    loaded = [_load_images(part, shape) for part in parts]
    train, test = loaded if len(loaded) == 2 else held_out(folder, *loaded.pop())
    data = prepared(folder, train, test, reading)
    if data.preparation.pixels:
        notes.insert(0, "the pixels are divided by 255")
    return data.noting(*notes)


def _visible_entries(folder: Path) -> list[Path]:
    """Return a folder's entries in order, without hidden ones and those of macOS or a NAS."""
    try:
        found = sorted(folder.iterdir())
    except OSError as error:
        raise InputError(f"{folder}: {error.strerror}; check the folder") from None
    return [path for path in found if not path.name.startswith((".", "__MACOSX", "@eaDir"))]


def _part_folders(folder: Path, notes: list[str]) -> list[Path]:
    """Return the folders that hold the class folders: that for training, and any for testing.

    A note on the folders that are left out is added to `notes`.
    """
    inside = {path.name.lower(): path for path in _visible_entries(folder) if path.is_dir()}
    training, test = (
        [inside[n] for n in names if n in inside] for names in (_TRAINING_FOLDERS, _TEST_FOLDERS)
    )
    if not training or not any(path.is_dir() for path in _visible_entries(training[0])):
        return (
            _part_folders(inside.popitem()[1], notes)
            if _is_wrapper(list(inside.values()))
            else [folder]
        )
    labelled = [root for root in test if any(path.is_dir() for path in _visible_entries(root))]
    roots = training[:1] + labelled[:1]
    if unused := [path.name for path in inside.values() if path not in roots]:
        notes.append(
            f"left out the {for_count(len(unused), 'folder', 'folders')} {', '.join(unused)}"
        )
    return roots


def _is_wrapper(folders: list[Path]) -> bool:
    """Return whether `folders` is one folder of folders, as unpacking an archive often leaves."""
    return len(folders) == 1 and any(path.is_dir() for path in _visible_entries(folders[0]))


def _classes_by_file(root: Path, notes: list[str]) -> dict[Path, str]:
    """Return the class of each image under `root`, and add a note on any other files to `notes`."""

    def files(folder: Path) -> Iterator[Path]:
        for path in _visible_entries(folder):
            yield from files(path) if path.is_dir() else [path]

    found, others = {}, []
    for entry in _visible_entries(root):
        for path in files(entry) if entry.is_dir() else [entry]:
            if entry.is_dir() and path.suffix.lower() in _IMAGE_SUFFIXES:
                found[path] = clean(entry.name)
            else:
                others.append(path)
    if others:
        example = others[0].relative_to(root)
        notes.append(
            f"left out {plural(len(others), 'file')} with no image suffix or outside the class "
            f"folders, such as {example}"
        )
    return found


def _require_readable(folder: Path, files: list[Path]) -> None:
    """Raise one `InputError` that names every image which cannot be decoded."""
    faults = []
    for path in files:
        try:
            with Image.open(path) as image:
                image.draft(None, (1, 1))  # A JPEG is then read whole, but decoded small.
                image.load()
        except _IMAGE_ERRORS as error:
            why = "not an image" if isinstance(error, UnidentifiedImageError) else error
            faults.append(f"  {path.relative_to(folder)}: {why}")
    if faults:
        raise InputError(
            f"{folder}: {plural(len(faults), 'image')} cannot be read; replace or delete "
            f"{for_count(len(faults), 'it', 'them')}\n" + "\n".join(faults)
        )


def _common_shape(
    folder: Path, files: list[Path], side: int | None, notes: list[str]
) -> tuple[int, int, int]:
    """Return the channels, height and width that all images are converted to.

    The size is `side` if that is given, else that of most images, else a default. Raises
    `InputError` for images of over 8 bits, or if all of them would not fit in memory.
    """
    sizes: Counter[tuple[int, int]] = Counter()
    channels = 1
    for path in files:
        with _open_image(path) as image:
            if image.mode == "F" or image.mode.startswith("I"):
                raise InputError(
                    f"{path}: this image has over 8 bits per channel, so its range of values is "
                    "unknown; scale the images yourself, and save them as x in an .npz"
                )
            turned = image.getexif().get(ExifTags.Base.Orientation, 1) in (5, 6, 7, 8)
            sizes[image.size if turned else (image.height, image.width)] += 1
            channels = max(channels, 1 if image.mode in ("1", "L", "LA") else 3)
    ((size, count),) = sizes.most_common(1)
    if side or 2 * count <= len(files):
        size = (side or _DEFAULT_SIDE_PIXELS,) * 2
    if not side and len(sizes) > 1:
        resized = len(files) - sizes[size]
        notes.append(
            f"resized {plural(resized, 'image')} to {size[0]} x {size[1]}; set `image-size` for "
            "another size"
        )
    needed = len(files) * channels * size[0] * size[1]
    if _COPIES_IN_MEMORY * needed > psutil.virtual_memory().available:
        raise InputError(
            f"{folder}: at {size[0]} x {size[1]} the images take {needed >> 20:,} MB, too much for "
            f"the free memory; set a smaller size, such as image-size = {_DEFAULT_SIDE_PIXELS}"
        )
    return channels, *size


def _load_images(classes: dict[Path, str], shape: tuple[int, int, int]) -> Part:
    """Return the images, upright and resized to `shape`, and their class names."""
    x: Array = np.empty((len(classes), *shape), np.uint8)
    for sample, path in zip(x, classes, strict=True):
        with _open_image(path) as image:
            upright = ImageOps.exif_transpose(image).convert("L" if shape[0] == 1 else "RGB")
            resized = upright.resize((shape[2], shape[1]), Image.Resampling.BILINEAR)
            sample[:] = np.atleast_3d(np.asarray(resized)).transpose(2, 0, 1)
    return x, np.array(list(classes.values()))


@contextmanager
def _open_image(path: Path) -> Iterator[Image.Image]:
    """Open an image, and turn a failure to read it into an `InputError`."""
    try:
        with Image.open(path) as image:
            yield image
    except _IMAGE_ERRORS as error:
        raise InputError(
            f"{path}: this image cannot be read ({error}); replace or delete it"
        ) from None
