"""How the whole fleet turns raw rows into a task's inputs and targets. It travels in the `Job`."""

from __future__ import annotations

import json
from dataclasses import dataclass, replace
from typing import Any, Mapping, Sequence

import numpy as np

from device_agents.protocol.arrays import Array
from device_agents.shards.preparing import labels
from device_agents.shards.preparing.moments import Moments
from device_agents.shards.preparing.summary import Summary
from device_agents.shards.readers import DataError, ReadOptions
from device_agents.shards.readers.names import column_positions

Values = Mapping[str, Sequence[str]]
"""The distinct values of each categorical column, by the column's name."""


@dataclass(frozen=True)
class Preparation:
    """The preprocessing that every holder of data applies to its raw rows.

    `classes` is 0 for regression targets. Without `class_names`, the labels are class indices
    already. With `pixels`, values are divided by 255. Each column in `categories` is one-hot
    encoded in its place. `fill`, which replaces gaps (missing values), and `mean` and `std` have an
    element for each input, or each channel. `label_scale` has the mean and the deviation by which
    regression targets are standardized. A task that `reconstructs` has each sample as its target.
    """

    columns: tuple[str, ...] | None
    pixels: bool
    mean: tuple[float, ...] | None
    std: tuple[float, ...] | None
    classes: int
    class_names: tuple[str, ...] | None
    categories: Values | None = None
    fill: tuple[float, ...] | None = None
    window: int | None = None
    horizon: int = 0
    label_scale: tuple[float, ...] | None = None
    reconstructs: bool = False

    @classmethod
    def of(cls, summary: Summary, reading: ReadOptions) -> Preparation:
        """Choose the classes, categories and scaling for summarised data, without standardization.

        uint8 is taken for pixels unless `reading` says otherwise. Other integers may be tokens, and
        are left as they are.
        """
        pixels = summary.samples == "uint8" if reading.pixels is None else reading.pixels
        names, classes, ordered = set(summary.names or ()), summary.top + 1, None
        guessed = summary.labels != "text" and not reading.label_type
        if names and (not guessed or labels.are_classes(names, summary.rows)):
            ordered = tuple(labels.class_order(names))
            classes = len(ordered)
        categories = {column: sorted(counts) for column, counts in summary.values.items()}
        chosen = cls(summary.columns, pixels, None, None, classes, ordered, categories or None)
        if reading.standardize_label and not classes and (own := summary.label_moments):
            chosen = replace(chosen, label_scale=(float(own.mean[0]), float(own.std[0])))
        chosen = replace(chosen, reconstructs=reading.is_unlabelled)
        return replace(chosen, window=reading.window, horizon=reading.horizon)

    @property
    def span(self) -> int:
        """The number of rows from a sample's first to that of its label."""
        return (self.window or 1) + self.horizon

    @property
    def label_std(self) -> float:
        """What an error of 1 in a prepared target is in the label's own unit."""
        return self.label_scale[1] if self.label_scale else 1.0

    def with_moments(self, moments: Moments, reading: ReadOptions) -> Preparation:
        """Return this preparation with the gap filling and standardization that `reading` asks for.

        `moments` are those of the `encoded_inputs`.
        """
        mean, std = tuple(moments.mean.tolist()), tuple(moments.std.tolist())
        filling = replace(self, fill=mean) if reading.missing == "mean" else self
        return replace(filling, mean=mean, std=std) if reading.standardize else filling

    def moments_from(self, summary: Summary) -> Moments:
        """Return the moments of the `encoded_inputs`, from the raw data's summary alone."""
        assert summary.moments
        raw, values = summary.moments, self.categories or {}
        parts = [(raw.mean, raw.squares, raw.gaps)]
        if values:
            parts = []
            for place, column in enumerate(self.columns or ()):
                own = raw.at([place])
                if column not in values:
                    parts.append((own.mean, own.squares, own.gaps))
                    continue
                counts = np.array([summary.values[column][value] for value in values[column]])
                shares = counts / counts.sum()
                parts.append((shares, counts * (1 - shares), own.gaps.repeat(len(counts))))
        mean, squares, gaps = map(np.concatenate, zip(*parts))
        scale = 255 if self.pixels else 1
        return Moments(raw.count, mean / scale, squares / scale**2, gaps)

    def require_fit(self, summary: Summary) -> None:
        """Raise `DataError` unless the summarised samples can be prepared in this way."""
        origin, own, columns = summary.origin, summary.columns or (), self.columns or ()
        empty = tuple(name for name, why in summary.left_out.items() if why == "empty")
        for column, place in zip(columns, column_positions(columns, (*own, *empty))):
            if place < 0:
                raise DataError(
                    f"{origin} lacks the column {column!r}, which the run began with; add it, or "
                    "start a new run"
                )
            if place >= len(own) or own[place] in summary.lacking:
                if self.fill is None:
                    raise DataError(
                        f"the column {column!r} is empty on {summary.lacking.get(column, origin)}; "
                        'set missing = "mean" to fill it in, or leave it out of features'
                    )
            elif column in (self.categories or ()):
                if summary.has_numbers(own[place]):
                    raise DataError(
                        f"{origin} has numbers in the column {column!r}, where the run has text; "
                        "correct the column, or leave it out of features"
                    )
            elif own[place] in summary.values:
                raise DataError(
                    f"{origin} has text in the column {column!r}, where the run has numbers; "
                    "correct the column, or leave it out of features"
                )
        if self.reconstructs:
            return
        if self.class_names is None:
            new = summary.top >= self.classes or summary.labels == "text"
        else:
            known = set(map(labels.plain, self.class_names))
            new = summary.names is None or not known.issuperset(map(labels.plain, summary.names))
        if new:
            raise DataError(
                f"{origin} has classes that the run did not begin with; start a new run"
            )

    def to_text(self) -> str:
        """Return this as JSON, without the unused fields that earlier agents lack."""
        later = ("categories", "fill", "window", "horizon", "label_scale", "reconstructs")
        return json.dumps({k: v for k, v in vars(self).items() if v or k not in later})

    @classmethod
    def from_text(cls, text: str) -> Preparation:
        fields: Any = {
            k: tuple(v) if isinstance(v, list) else v for k, v in json.loads(text).items()
        }
        return cls(**fields)

    @property
    def input_names(self) -> tuple[str, ...] | None:
        """The name of each of a table's inputs. A category's are "COLUMN=VALUE"."""
        if not (self.columns and self.categories):
            return self.columns
        names = []
        for column in self.columns:
            values = self.categories.get(column)
            names += [column] if values is None else [f"{column}={value}" for value in values]
        return tuple(names)

    def encoded_inputs(
        self, x: Array, columns: tuple[str, ...] | None = None, values: Values | None = None
    ) -> Array:
        """Return `x` with its columns in order, categories one-hot encoded, and pixels scaled.

        Gaps stay NaN, and nothing is standardized. `columns` names the columns of `x`, and `values`
        has the values that its categorical codes stand for.
        """
        wanted, given = self.columns or (), columns or self.columns or ()
        if wanted != given or self.categories:
            places = column_positions(wanted, given)
            x = np.column_stack([x, np.full(len(x), np.nan)])[:, list(places)]
        if self.categories:
            parts = np.hsplit(x, len(wanted))
            for c, (column, place) in enumerate(zip(wanted, places)):
                if column in self.categories:
                    own = (values or {}).get(given[place], ()) if place >= 0 else ()
                    parts[c] = _one_hot(x[:, c], own, self.categories[column])
            x = np.hstack(parts)
        return x / np.float32(255) if self.pixels else x

    def inputs(
        self, x: Array, columns: tuple[str, ...] | None = None, values: Values | None = None
    ) -> Array:
        """Return raw samples as the model's inputs: encoded, with gaps filled, and standardized."""
        x, shape = self.encoded_inputs(x, columns, values), (-1,) + (1,) * (x.ndim - 2)
        if self.fill is not None and x.dtype.kind == "f":
            x = np.where(np.isnan(x), np.array(self.fill).reshape(shape), x)
        if self.mean is not None:  # Subtracting first, a large offset costs no digits.
            x = (x - np.array(self.mean).reshape(shape)) / np.array(self.std).reshape(shape)
        if x.dtype == np.uint8:
            return x.astype(np.int32)
        return np.ascontiguousarray(x, np.float32 if x.dtype.kind in "bf" else x.dtype)

    def targets(self, y: Array) -> Array:
        """Return raw labels as int64 class indices, or as float32 regression targets."""
        if self.class_names is not None:
            return labels.class_indices(y, self.class_names)
        if self.label_scale:
            y = (y - self.label_scale[0]) / self.label_scale[1]
        return y.astype(np.int64 if self.classes else np.float32)


def _one_hot(codes: Array, own: Sequence[str], known: Sequence[str]) -> Array:
    """One-hot encode `codes`, which are indices into `own`, over the values in `known`.

    A value that is not `known` gives a row of zeros, and a gap gives a row of NaN.
    """
    numbers = {value: number for number, value in enumerate(known)}
    places = np.array([*(numbers.get(value, -1) for value in own), -1])
    gaps = np.isnan(codes)
    found = places[np.where(gaps, -1, codes).astype(np.int64)]
    indicators = (found[:, None] == np.arange(len(known))).astype(np.float64)
    indicators[gaps] = np.nan
    return np.asarray(indicators)
