"""An `.npz` archive as blocks of samples and raw labels."""

from __future__ import annotations

import math
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

import numpy as np

from device_agents.protocol.arrays import Array
from device_agents.shards.readers import GAP_FIX, DataError, NoRows, Unreadable
from device_agents.shards.readers.file_prefix import FilePrefix
from device_agents.wording import plural

_BLOCK_BYTES = 1 << 22
_ARRAY_NAMES = (("x", "y"), ("images", "labels"), ("features", "labels"), ("data", "target"))
_FLOAT32_MAX = float(np.finfo(np.float32).max)


class Archive:
    """Reads the samples and labels of an `.npz`, and no other array. Nothing is unpickled.

    Attributes
    ----------
    parts
        The names of the samples and the labels of "training", and of "test" if there is one.
    """

    def __init__(self, file: FilePrefix, has_gaps: bool = False, has_labels: bool = True) -> None:
        """With `has_gaps`, NaN and infinite values are passed on, and not refused.

        Unless it `has_labels`, none are looked for, and each is 0.
        """
        self._path, self._file, self._has_gaps = file.path, file, has_gaps
        self._has_labels = has_labels
        with self._opened() as archive:
            stored = [name for name in archive.namelist() if name.endswith(".npy")]
        self._members = {name[:-4].lower(): name for name in stored}
        self.parts = self._find_parts()

    def blocks(self, part: str = "training") -> Iterator[tuple[Array, Array]]:
        """Yield samples and labels in the types in which they were saved."""
        x_name, y_name = self.parts[part]
        with self._opened() as archive:
            x, y = (_Member(archive.open(self._members[name])) for name in (x_name, y_name))
            self._require_usable(x, x_name, "biuf", "np.stack(samples).astype('float32')")
            self._require_usable(y, y_name, "biufUS", f"{y_name}.astype(str) for class names")
            if x.shape[0] != y.shape[0]:
                raise DataError(
                    f"{self._path}: the {part} data has {plural(x.shape[0], 'sample')} but "
                    f"{plural(y.shape[0], 'label')}; give one label for each sample, along the "
                    "first axis"
                )
            step = max(1, _BLOCK_BYTES // (x.row_bytes + y.row_bytes))
            for start in range(0, x.shape[0], step):
                samples = x.read(step)
                block = samples, y.read(step) if self._has_labels else np.zeros(len(samples))
                for name, array in zip((x_name, y_name), block):
                    self._require_finite(array, name, start)
                yield block

    def _find_parts(self) -> dict[str, tuple[str, str]]:
        """Return the names of the sample and label arrays of each part, or raise `DataError`."""

        def named(*patterns: str) -> list[tuple[str, str]]:
            names = [(x, y if self._has_labels else x) for x, y in _ARRAY_NAMES]
            pairs = ((p.format(x), p.format(y)) for x, y in names for p in patterns)
            return [pair for pair in pairs if self._members.keys() >= set(pair)]

        training, test = named("{}_train", "train_{}"), named("{}_test", "test_{}")
        if training and test:
            return {"training": training[0], "test": test[0]}
        if (whole := named("{}") + training) and not self._members.keys() & {"x_test", "y_test"}:
            return {"training": whole[0]}
        raise DataError(
            f"{self._path}: found no samples and labels among its arrays "
            f"({', '.join(self._members) or 'none'}); name them x and y, or x_train, y_train, "
            "x_test and y_test"
        )

    def _require_usable(self, member: _Member, name: str, kinds: str, conversion: str) -> None:
        """Raise if an array is empty, or not of the dtype `kinds`. `conversion` is the advice."""
        if member.dtype.kind not in kinds:
            held = "Python objects" if member.dtype.hasobject else f"the type {member.dtype}"
            raise DataError(
                f"{self._path}: {name} holds {held}; "
                f"save it again as one array of numbers, or as {conversion}"
            )
        if not member.shape or not math.prod(member.shape):
            raise NoRows(f"{self._path}: {name} is empty; save one row for each sample")

    def _require_finite(self, array: Array, name: str, start: int) -> None:
        """Raise `DataError` if the block at row `start` has a value not finite in float32."""
        if array.dtype.kind != "f" or float(np.abs(array).max()) <= _FLOAT32_MAX:
            return
        wrong = ~(np.abs(array.astype(np.float64)) <= _FLOAT32_MAX)
        if self._has_gaps:
            wrong &= np.isfinite(array)
        if wrong.any():
            place = np.argwhere(wrong)[0]
            index, value = ", ".join(map(str, [start + place[0], *place[1:]])), array[tuple(place)]
            where = f"{self._path}: the values of {name} are not all finite in float32: "
            fix = "scale it down" if np.isfinite(value) else GAP_FIX
            raise DataError(
                f"{where}{name}[{index}] is not; {fix}", f"{where}{name}[{index}] is {value}; {fix}"
            )

    @contextmanager
    def _opened(self) -> Iterator[zipfile.ZipFile]:
        """Open the archive, and turn damage into `Unreadable`, or `NoRows` for an empty file."""
        try:
            with self._file.open() as file, zipfile.ZipFile(file) as archive:
                yield archive
        except DataError:
            raise
        except (EOFError, ValueError, zlib.error, zipfile.BadZipFile) as error:
            what = f"{self._path}: this file is truncated or damaged"
            fix = "save it again with numpy.savez"
            kind = Unreadable if self._file.size else NoRows
            raise kind(f"{what}; {fix}", f"{what} ({error}); {fix}") from None


class _Member:
    """Reads one array of an archive in blocks of rows. One in Fortran order is read whole."""

    def __init__(self, file: IO[bytes]) -> None:
        npy: Any = np.lib.format
        short = npy.read_magic(file) == (1, 0)
        header = (npy.read_array_header_1_0 if short else npy.read_array_header_2_0)(file)
        self.shape: tuple[int, ...] = header[0]
        self.dtype: np.dtype[Any] = header[2]
        self.row_bytes = math.prod(self.shape[1:]) * self.dtype.itemsize
        self._file, self._fortran, self._next = file, header[1], 0
        self._whole: Array | None = None

    def read(self, rows: int) -> Array:
        """Return the next `rows` rows, or as many as are left."""
        start, self._next = self._next, min(self._next + rows, self.shape[0])
        if not self._fortran:
            return self._read_values(self._next - start).reshape(-1, *self.shape[1:])
        if self._whole is None:
            self._whole = self._read_values(self.shape[0]).reshape(self.shape, order="F")
        return np.ascontiguousarray(self._whole[start : self._next])

    def _read_values(self, rows: int) -> Array:
        """Read the values of `rows` rows as a flat array, in this machine's byte order."""
        data = self._file.read(rows * self.row_bytes)
        if len(data) < rows * self.row_bytes:
            raise EOFError("an array ends early")
        return np.frombuffer(data, self.dtype).astype(self.dtype.newbyteorder("="), copy=False)
