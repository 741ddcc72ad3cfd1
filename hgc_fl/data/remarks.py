"""Notes and warnings that tell the user how data was preprocessed, on the server or on devices."""

import re
import unicodedata
from collections.abc import Iterable

from device_agents.shards.preparing.preparation import Preparation
from device_agents.shards.preparing.summary import Summary
from device_agents.shards.readers import ReadOptions, cells, some
from device_agents.wording import plural

_MAX_NAMES_SHOWN = 30


def remarks(summary: Summary, preparation: Preparation, reading: ReadOptions) -> list[str]:
    """Return an overview of the data, and a note on each guess that was made in preparing it."""
    classes = preparation.class_names or ()
    notes = [_overview(summary, preparation)]
    for column, values in (preparation.categories or {}).items():
        notes.append(
            f"{column!r} is a categorical column, one-hot encoded with the values "
            f"{some(values, _MAX_NAMES_SHOWN)}"
        )
        if alike := _lookalikes(values):
            notes.append(
                f"{some(alike, 3)} are separate values; if they mean the same, spell them the same"
            )
    for column, origin in summary.lacking.items():
        notes.append(
            f"{column!r} is empty on {origin}, so it is filled with the mean of the other data"
        )
    if preparation.mean is not None and len(summary.shape) > 1:
        notes.append(
            f"took the first axis of the samples' shape {summary.shape} for "
            f"{plural(summary.shape[0], 'channel')}, and standardized each channel"
        )
    if summary.label and summary.labels != "text" and not reading.label_type:
        kind, other = ("class", "number") if classes else ("regression target", "class")
        notes.append(f'took {summary.label!r} for a {kind}; if not so, set label-type = "{other}"')
    if preparation.pixels and reading.pixels is None:
        notes.append(
            "x is uint8, so it is taken for pixels and divided by 255; "
            "set pixels = false for tokens or counts, or pixels = true to confirm it"
        )
    if alike := _lookalikes(classes):
        notes.append(
            f"{some(alike, 3)} are separate classes; if they mean the same, spell them the same"
        )
    return notes


def warnings_about(shape: tuple[int, ...], preparation: Preparation) -> list[str]:
    """Return a warning if standardized samples of `shape` seem to have their channels last.

    Channels are few, so a first axis that is longer than the last is likely time or height.
    """
    if preparation.mean is None or preparation.window or len(shape) < 2 or shape[0] <= shape[-1]:
        return []
    if len(shape) > 2 and (shape[-1] > 4 or shape[0] <= 4):
        return []
    axes = (0, len(shape), *range(1, len(shape)))
    return [
        f"samples of {shape} seem to have their {plural(shape[-1], 'channel')} last, but "
        f"standardization takes the first axis for the channels; if so, save x.transpose{axes}, "
        "or standardize x yourself"
    ]


def _overview(summary: Summary, preparation: Preparation) -> str:
    """Return one line that says how many samples there are, and what is predicted from them."""
    count = preparation.classes
    classes = some(preparation.class_names or (), _MAX_NAMES_SHOWN) or f"0 to {count - 1}"
    if window := preparation.window:
        columns = plural(
            summary.shape[0], "column" if preparation.mean is None else "standardized column"
        )
        inputs = f"{plural(window, 'row')} of {columns}"
        if preparation.reconstructs:
            return f"{plural(summary.rows, 'sample')}; reconstructing {inputs}"
        label = repr(summary.label) if summary.label else "the label"
        label += f" ({classes})" if count else ""
        label += f" {plural(preparation.horizon, 'row')} ahead" if preparation.horizon else ""
        return f"{plural(summary.rows, 'sample')}; predicting {label} from {inputs}"
    if preparation.reconstructs:
        return f"{plural(summary.rows, 'sample')}, each of which is its own target"
    if not summary.columns:
        aim = (
            (f"in {plural(count, 'class', 'classes')} ({classes})")
            if count
            else ("with regression targets")
        )
        return f"{plural(summary.rows, 'sample')} of {' x '.join(map(str, summary.shape))} {aim}"
    aim = f"{summary.label!r} ({classes})" if count else repr(summary.label)
    noun = "column" if preparation.mean is None else "standardized column"
    columns = plural(len(summary.columns), noun)
    return f"{plural(summary.rows, 'row')}; predicting {aim} from {columns}"


def _lookalikes(names: Iterable[str]) -> list[str]:
    """Return each group of names that differ only in case, spacing or the like, as "'a' and 'A'".

    They are only reported and never merged, since A and a may well be two classes.
    """
    alike: dict[str, list[str]] = {}
    for name in names:
        key = unicodedata.normalize("NFKC", name).casefold().rstrip(".,;")
        if cells.is_boolean(key) or key in ("0.0", "1.0"):
            key = f"{cells.number(key):g}"
        alike.setdefault(re.sub(r"(?<=\w)[-_ ](?=\w)", "", key), []).append(repr(name))
    return [" and ".join(group) for group in alike.values() if len(group) > 1]
