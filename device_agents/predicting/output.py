"""Prints predictions as CSV or as JSON, for `hgc-fl predict` and the agent's `predict`."""

from __future__ import annotations

import csv
import json
import sys
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import Any

from device_agents.predicting.predictor import Prediction, Predictor
from device_agents.wording import as_spreadsheet_text, finite_or_none


def print_predictions(model: Path, file: Path, as_json: bool, code: Path | None) -> None:
    """Print the predictions of the model in a folder for a file, and notes on standard error.

    Raises `DataError` or `ModelError`.
    """
    predictions = Predictor(model, code).predict_file(file, _print_note)
    predictions = chain([first := next(predictions)], predictions)  # So an error comes first.
    keys = [key for key in Prediction._fields if first.time or key != "time"]
    lines = ([getattr(own, key) for key in keys] for own in predictions)
    (_print_json if as_json else _print_csv)(keys, lines)


def _print_note(text: str) -> None:
    print(f"note: {text}", file=sys.stderr)


def _print_csv(keys: list[str], lines: Iterator[list[Any]]) -> None:
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(keys)
    writer.writerows(map(_cell, line) for line in lines)


def _cell(value: object) -> object:
    if isinstance(value, list):
        return json.dumps(value)
    if isinstance(value, float):
        return f"{value:.10g}"
    return as_spreadsheet_text(value) if isinstance(value, str) else value


def _print_json(keys: list[str], lines: Iterator[list[Any]]) -> None:
    """Print one document, a line at a time, since a board may have no room for all of it."""
    print('{"predictions": [', end="")
    for number, line in enumerate(lines):
        document = json.dumps(dict(zip(keys, map(finite_or_none, line))))
        print(",\n" if number else "\n", document, sep="  ", end="")
    print("\n]}")
