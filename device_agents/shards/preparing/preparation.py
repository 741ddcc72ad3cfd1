"""How the whole fleet turns raw rows into a task's inputs and targets. It travels in the `Job`."""

from __future__ import annotations

import json
from dataclasses import dataclass, replace
from typing import Any, Mapping, Sequence

import numpy as np

from device_agents.protocol.arrays import Array
from device_agents.shards.preparing import labels
from device_agents.shards.preparing.moments import Moments
from device_agents.shards.preparing.summary import Summary, order_of
from device_agents.shards.readers import DataError, Reading

Values = Mapping[str, Sequence[str]]
"""The values of each category, by its column."""


@dataclass(frozen=True)
class Preparation:
    """`classes` is 0 for amounts. Without `class_names`, labels are the classes' numbers.

    A category gives one input of 0 or 1 for each of its values, in its column's place. `fill`,
    which replaces gaps, and `mean` and `std` have an element for each input, or each channel.
    """

    columns: tuple[str, ...] | None
    pixels: bool
    mean: tuple[float, ...] | None
    std: tuple[float, ...] | None
    classes: int
    class_names: tuple[str, ...] | None
    categories: Values | None = None
    fill: tuple[float, ...] | None = None

    @classmethod
    def of(cls, summary: Summary, reading: Reading) -> Preparation:
        """Bytes are pixels unless told otherwise. Other integers may be tokens, and stay so."""
        pixels = summary.samples == "uint8" if reading.pixels is None else reading.pixels
        names, classes, ordered = set(summary.names or ()), summary.top + 1, None
        guessed = summary.labels != "text" and not reading.label_type
        if names and (not guessed or labels.are_classes(names, summary.rows)):
            ordered = tuple(labels.class_order(names))
            classes = len(ordered)
        categories = {column: sorted(counts) for column, counts in summary.values.items()}
        return cls(summary.columns, pixels, None, None, classes, ordered, categories or None)

    def with_moments(self, moments: Moments, reading: Reading) -> Preparation:
        """Fill gaps and standardise, as far as `reading` says, by the moments of `unfilled`."""
        mean, std = tuple(moments.mean.tolist()), tuple(moments.std.tolist())
        filling = replace(self, fill=mean) if reading.missing == "mean" else self
        return replace(filling, mean=mean, std=std) if reading.standardize else filling

    def moments_from(self, summary: Summary) -> Moments:
        """Return the moments of `unfilled`, from the summary that this was made of."""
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
        for column, place in zip(columns, order_of(columns, (*own, *empty))):
            if place < 0:
                raise DataError(f"{origin} has other columns than the run began with")
            if place >= len(own) or own[place] in summary.lacking:
                if self.fill is None:
                    raise DataError(
                        f"the column {column!r} is empty on {summary.lacking.get(column, origin)}; "
                        'set missing = "mean" to fill it in, or leave it out of features'
                    )
            elif column in (self.categories or ()):
                if summary.has_numbers(own[place]):
                    raise DataError(f"{origin} has numbers in the category {column!r}")
            elif own[place] in summary.values:
                raise DataError(f"{origin} has text in the column {column!r}")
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
        """What is not in use is left out, since agents of release 0.2.0 know nothing of it."""
        later = ("categories", "fill")
        return json.dumps({k: v for k, v in vars(self).items() if v or k not in later})

    @classmethod
    def from_text(cls, text: str) -> Preparation:
        fields: Any = {
            k: tuple(v) if isinstance(v, list) else v for k, v in json.loads(text).items()
        }
        return cls(**fields)

    @property
    def input_names(self) -> tuple[str, ...] | None:
        if not (self.columns and self.categories):
            return self.columns
        names = []
        for column in self.columns:
            values = self.categories.get(column)
            names += [column] if values is None else [f"{column}={value}" for value in values]
        return tuple(names)

    def unfilled(
        self, x: Array, columns: tuple[str, ...] | None = None, values: Values | None = None
    ) -> Array:
        """Return the inputs, with gaps and not standardised. `columns` and `values` are `x`'s."""
        wanted, given = self.columns or (), columns or self.columns or ()
        if wanted != given or self.categories:
            places = order_of(wanted, given)
            x = np.column_stack([x, np.full(len(x), np.nan)])[:, list(places)]
        if self.categories:
            parts = np.hsplit(x, len(wanted))
            for c, (column, place) in enumerate(zip(wanted, places)):
                if column in self.categories:
                    own = (values or {}).get(given[place], ()) if place >= 0 else ()
                    parts[c] = _indicators(x[:, c], own, self.categories[column])
            x = np.hstack(parts)
        return x / np.float32(255) if self.pixels else x

    def inputs(
        self, x: Array, columns: tuple[str, ...] | None = None, values: Values | None = None
    ) -> Array:
        x, shape = self.unfilled(x, columns, values), (-1,) + (1,) * (x.ndim - 2)
        if self.fill is not None and x.dtype.kind == "f":
            x = np.where(np.isnan(x), np.array(self.fill).reshape(shape), x)
        if self.mean is not None:  # Subtracting first, a large offset costs no digits.
            x = (x - np.array(self.mean).reshape(shape)) / np.array(self.std).reshape(shape)
        if x.dtype == np.uint8:
            return x.astype(np.int32)
        return np.ascontiguousarray(x, np.float32 if x.dtype.kind in "bf" else x.dtype)

    def targets(self, y: Array) -> Array:
        if self.class_names is not None:
            return labels.numbered(y, self.class_names)
        return y.astype(np.int64 if self.classes else np.float32)


def _indicators(codes: Array, own: Sequence[str], known: Sequence[str]) -> Array:
    """`codes` are places in `own`. A value that is not `known` has 0 in all of its inputs."""
    numbers = {value: number for number, value in enumerate(known)}
    places = np.array([*(numbers.get(value, -1) for value in own), -1])
    gaps = np.isnan(codes)
    found = places[np.where(gaps, -1, codes).astype(np.int64)]
    indicators = (found[:, None] == np.arange(len(known))).astype(np.float64)
    indicators[gaps] = np.nan
    return np.asarray(indicators)
