"""Turns a Flower app's metrics into what the run folder and the progress view show of a round."""

import math
import re
from collections.abc import Collection, Iterable, Mapping
from numbers import Real
from typing import Any

from flwr.app import Message

from hgc_fl.flower.exchange.metrics import numbers_in
from hgc_fl.records.history import as_fraction
from hgc_fl.training.loop import Scores

Metrics = Mapping[str, Any]

_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])")


class ScoreReader:
    """Picks each round's loss and accuracy from an app's own metrics, by their names."""

    def __init__(self) -> None:
        self._in_percent = False
        """Whether an accuracy has been above 1, which shows the unit of the later ones too."""

    def read(self, found: Mapping[str, Metrics]) -> Scores:
        """Return a round's loss, accuracy and numeric metrics.

        `found` has the metrics by their source: "train", "evaluate" (on the clients) or "server".
        """
        shown = {
            source: {k: v for k, v in metrics.items() if type(v) in (int, float, list)}
            for source, metrics in found.items()
        }
        train, federated, central = (shown.get(key, {}) for key in ("train", "evaluate", "server"))
        loss = _metric_named(("loss",), train, central, federated)
        accuracy = _metric_named(("accuracy", "acc"), central, federated)
        self._in_percent |= 1 < (accuracy or 0) <= 100
        metrics = {source: own for source, own in shown.items() if own}
        return Scores(loss, as_fraction(accuracy, self._in_percent), metrics)


class MeanMetrics:
    """The mean of each metric over some replies, weighted by their numbers of examples.

    This is for a ServerApp without a strategy, whose own aggregation of the metrics cannot be seen.
    """

    def __init__(self) -> None:
        self._sums: dict[str, tuple[float, float]] = {}

    @property
    def means(self) -> dict[str, float]:
        return {key: total / weights for key, (total, weights) in self._sums.items() if weights}

    def add(self, replies: Iterable[Message]) -> None:
        for reply in (reply for reply in replies if reply.has_content()):
            metrics, examples = numbers_in(reply.content)
            weight = 1 if examples is None else examples
            for key, value in metrics.items():
                total, weights = self._sums.get(key, (0.0, 0.0))
                self._sums[key] = total + weight * value, weights + weight


def jsonable(value: Any) -> Any:
    """Return a metric in a form that JSON can hold, as text if need be.

    The older API lets a strategy return anything.
    """
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, Mapping):
        return {str(key): jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [jsonable(item) for item in value]
    return value if value is None or isinstance(value, int | float | str) else str(value)


def _metric_named(names: Collection[str], *records: Metrics) -> float | None:
    """Return a finite metric that has one of `names`, from the first of `records` with one.

    The very name comes first, and then one that has it as a whole word: last, as `val_acc` and
    `testAccuracy` do, or anywhere.
    """
    for record in records:
        found = [
            ([word.lower() for word in _WORD.findall(key)], float(value))
            for key, value in record.items()
            if isinstance(value, Real) and math.isfinite(value)
        ]
        found = [(words, value) for words, value in found if any(word in names for word in words)]
        if found:
            return min(found, key=lambda one: (one[0][-1] not in names, len(one[0]) > 1))[1]
    return None
