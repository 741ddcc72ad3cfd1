"""What the user is told of how data was prepared, wherever it lives."""

import re
import unicodedata
from collections.abc import Iterable

from device_agents.shards.preparing.preparation import Preparation
from device_agents.shards.preparing.summary import Summary
from device_agents.shards.readers import Reading
from device_agents.shards.readers.table import some


def remarks(summary: Summary, preparation: Preparation, reading: Reading) -> list[str]:
    notes, classes = [], preparation.class_names or ()
    if summary.columns:
        aim = f"{summary.label!r} ({some(classes, 10)})" if classes else repr(summary.label)
        columns = "columns" if preparation.mean is None else "standardised columns"
        notes.append(
            f"{summary.rows:,} rows; predicting {aim} from {len(summary.columns)} {columns}"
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


def _lookalikes(names: Iterable[str]) -> list[str]:
    """They are not merged, since A and a, or A+ and A-, may well be two classes."""
    alike: dict[str, list[str]] = {}
    for name in names:
        key = unicodedata.normalize("NFKC", name).casefold().rstrip(".,;")
        alike.setdefault(re.sub(r"(?<=\w)[-_ ](?=\w)", "", key), []).append(repr(name))
    return [" and ".join(group) for group in alike.values() if len(group) > 1]
