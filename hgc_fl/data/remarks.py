"""What the user is told of how data was prepared, wherever it lives."""

import re
import unicodedata
from collections.abc import Iterable

from device_agents.shards.preparing.preparation import Preparation
from device_agents.shards.preparing.summary import Summary
from device_agents.shards.readers import Reading, cells, some

_SHOWN = 30


def remarks(summary: Summary, preparation: Preparation, reading: Reading) -> list[str]:
    classes = preparation.class_names or ()
    notes = [_overview(summary, preparation)]
    for column, values in (preparation.categories or {}).items():
        notes.append(f"{column!r} is a category, with an input for each of {some(values, _SHOWN)}")
        if alike := _lookalikes(values):
            notes.append(f"{some(alike, 3)} are separate values; if not meant, spell them alike")
    for column, origin in summary.lacking.items():
        notes.append(f"{column!r} is empty on {origin}, and is filled with the others' mean")
    if preparation.mean is not None and len(summary.shape) > 1:
        notes.append(
            f"took the first axis of the samples' {summary.shape} for the channels, "
            f"and standardised each of those {summary.shape[0]}"
        )
    if summary.columns and summary.labels != "text" and not reading.label_type:
        kind, other = ("class", "number") if classes else ("number", "class")
        notes.append(f'took {summary.label!r} for a {kind}; if not so, set label-type = "{other}"')
    if preparation.pixels and reading.pixels is None:
        notes.append(
            "x is uint8, so it is taken for pixels and divided by 255; "
            "set pixels = false for tokens or counts, or pixels = true to confirm it"
        )
    if alike := _lookalikes(classes):
        notes.append(f"{some(alike, 3)} are separate classes; if not meant, spell them alike")
    return notes


def warnings_about(shape: tuple[int, ...], preparation: Preparation) -> list[str]:
    """Channels are few, so a first axis that is longer than the last is likely time or height."""
    if preparation.mean is None or len(shape) < 2 or shape[0] <= shape[-1]:
        return []
    if len(shape) > 2 and (shape[-1] > 4 or shape[0] <= 4):
        return []
    axes = (0, len(shape), *range(1, len(shape)))
    return [
        f"samples of {shape} seem to have their {shape[-1]} channel(s) last, and those are not "
        f"standardised one by one; if so, save x.transpose{axes}, or standardise x yourself"
    ]


def _overview(summary: Summary, preparation: Preparation) -> str:
    count = preparation.classes
    classes = some(preparation.class_names or (), _SHOWN) or f"0 to {count - 1}"
    if not summary.columns:
        aim = f"in {count} classes ({classes})" if count else "with amounts to predict"
        return f"{summary.rows:,} samples of {' x '.join(map(str, summary.shape))} {aim}"
    aim = f"{summary.label!r} ({classes})" if count else repr(summary.label)
    columns = "columns" if preparation.mean is None else "standardised columns"
    return f"{summary.rows:,} rows; predicting {aim} from {len(summary.columns)} {columns}"


def _lookalikes(names: Iterable[str]) -> list[str]:
    """They are not merged, since A and a, or A+ and A-, may well be two classes."""
    alike: dict[str, list[str]] = {}
    for name in names:
        key = unicodedata.normalize("NFKC", name).casefold().rstrip(".,;")
        if cells.is_truth(key) or key in ("0.0", "1.0"):
            key = f"{cells.number(key):g}"
        alike.setdefault(re.sub(r"(?<=\w)[-_ ](?=\w)", "", key), []).append(repr(name))
    return [" and ".join(group) for group in alike.values() if len(group) > 1]
