"""`Predictor`: prepares new rows with the code that prepared the training rows, and predicts."""

from __future__ import annotations

import logging
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from device_agents.kit.shelf import LINK
from device_agents.predicting.rows import NewRows, Stretch
from device_agents.predicting.saved import ModelError, SavedModel
from device_agents.protocol.arrays import Array
from device_agents.shards.readers import DataError
from device_agents.shards.series.windows import Windows
from device_agents.tasks.scoring import LARGEST_BATCH
from device_agents.wording import plural

log = logging.getLogger(__name__)

INSTALLED_KITS = (Path("/opt/hgc-fl/worker"), Path("/opt/hgc-fl/gateway"))


class Prediction(NamedTuple):
    """The prediction for one row, or for the window that ends with it.

    `row` is its line in the file, or its place among the rows, counted from 1. `time` is its time
    as it is written, or "".
    """

    row: int
    time: str
    prediction: Any


class Predictor:
    """Predicts with a trained model. Input that it cannot use raises `ValueError`.

    A prediction is a class's name, or a number in the label's own unit. Of a model that
    reconstructs its input it is the mean squared error, which is large for an anomaly.

    Parameters
    ----------
    folder
        A run folder, or the folder `published` of a kit. By default, this board's.
    code
        The folder of a task of your own, if it is not where it was in training, or in the kit.

    Attributes
    ----------
    columns
        The names of the inputs in their order, or None for a model of arrays.
    window
        The number of consecutive rows that one prediction needs.
    """

    def __init__(
        self,
        folder: str | os.PathLike[str] | None = None,
        code: str | os.PathLike[str] | None = None,
    ) -> None:
        saved = SavedModel.read(published_in(INSTALLED_KITS) if folder is None else Path(folder))
        self._task, self._rows = saved.task(Path(code) if code else None), NewRows(saved)
        self._preparation = saved.preparation
        self.columns, self.window = self._preparation.columns, self._preparation.window or 1

    def predict(self, rows: Iterable[Any]) -> list[Prediction]:
        """Return a prediction for each of some raw `rows`, or for each whole window of them.

        A row maps the names of the `columns` to values, or has the values in that order. The oldest
        comes first, and a missing value is None or NaN. A data frame will do. The rows count as
        consecutive, whatever times they have.
        """
        if hasattr(rows, "to_dict"):
            rows = rows.to_dict("records")
        if isinstance(rows, (str, Mapping)) or not isinstance(rows, Iterable):
            raise DataError(f"the rows are of the type {type(rows).__name__}; give a list of rows")
        listed = rows if isinstance(rows, np.ndarray) else list(rows)
        return list(
            self._predictions("the rows", [self._rows.in_memory(listed)] if len(listed) else [])
        )

    def predict_file(
        self, path: str | os.PathLike[str], tell: Callable[[str], None] = log.warning
    ) -> Iterator[Prediction]:
        """Yield a prediction for each row of a table or an `.npz`, or for each whole window.

        `tell` gets each note on how the file was read. By default those are logged as warnings.
        """
        return self._predictions(str(path), self._rows.in_file(Path(path), tell))

    def _predictions(self, source: str, stretches: Iterable[Stretch]) -> Iterator[Prediction]:
        """Yield the predictions for consecutive stretches of rows, or raise if there is none."""
        before: Array | None = None
        rows = made = 0
        for own in stretches:
            if len(infinite := np.argwhere(np.isinf(own.x))):
                row = own.lines[infinite[0][0]]
                raise DataError(f"{source}: row {row} has a huge number; correct it")
            x = own.x if before is None else np.concatenate([before, own.x])
            places = np.flatnonzero(own.ends_window)
            windows = Windows(x, places + len(x) - len(own.x), self._preparation.window)
            for start in range(0, len(places), LARGEST_BATCH):
                batch = slice(start, start + LARGEST_BATCH)
                lines, times = own.lines[places[batch]], own.times[places[batch]]
                yield from map(Prediction, lines.tolist(), times.tolist(), self._of(windows[batch]))
            before = x[max(0, len(x) - self.window + 1) :]
            rows += len(own.x)
            made += len(places)
        if made:
            return
        needed = f"{plural(self.window, 'consecutive row')} without a break or a missing value"
        found = f"there are only {rows}" if rows < self.window else "there are no such rows"
        raise DataError(f"{source}: a prediction needs {needed}, and {found}; add more rows")

    def _of(self, x: Array) -> list[Any]:
        """Return the predictions for a batch of prepared samples."""
        preparation, found = self._preparation, self._task.predict(x)
        if found is None:
            raise ModelError(
                "the task does not say what its model predicts; give it a method `predict`, as "
                "docs/own-model.md shows"
            )
        found = np.asarray(found).reshape(len(x), -1)
        if preparation.reconstructs:
            found = np.square(found - x.reshape(len(x), -1), dtype=np.float64).mean(
                1, keepdims=True
            )
        elif preparation.class_names:
            found = _names_of(found, preparation.class_names)
        elif preparation.label_scale:
            mean, std = preparation.label_scale
            found = found.astype(np.float64) * std + mean
        predictions: list[Any] = (found[:, 0] if found.shape[1] == 1 else found).tolist()
        return predictions


def published_in(kits: Sequence[Path]) -> Path:
    """Return the folder of the published model in the first of `kits` that has one."""
    for kit in kits:
        if (kit / LINK).is_dir():
            return kit / LINK
    raise ModelError(
        f"no model has been published to {' or '.join(map(str, kits))}; run `hgc-fl publish RUN "
        "KIT` on the server, while this device is up"
    )


def _names_of(indices: Array, names: Sequence[str]) -> Array:
    """Return the classes' names. An output beyond them, which a model may have, gets its index."""
    known: Mapping[int, str] = dict(enumerate(names))
    found = [known.get(index, str(index)) for index in indices.ravel().tolist()]
    return np.array(found, object).reshape(indices.shape)
