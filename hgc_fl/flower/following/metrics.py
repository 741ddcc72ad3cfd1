"""Turns a Flower app's metrics into what the run folder and the progress view show of a round."""

import math
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

from flwr.app import Message

from hgc_fl.training.loop import Scores

Metrics = Mapping[str, Any]

_WEIGHT_KEYS = ("num-examples", "num_examples")


def scores_of(found: Mapping[str, Metrics]) -> Scores:
    """Return a round's loss, accuracy and numeric metrics, picked from the app's own metrics.

    `found` has the metrics by their source: "train", "evaluate" (on the clients) or "server". The
    loss and the accuracy are the first metrics with "loss" and "acc" in their names.
    """
    shown = {
        source: {k: v for k, v in metrics.items() if type(v) in (int, float, list)}
        for source, metrics in found.items()
    }
    train, federated, central = (shown.get(key, {}) for key in ("train", "evaluate", "server"))
    loss, accuracy = (
        _first_metric_named("loss", train, central, federated),
        _first_metric_named("acc", central, federated),
    )
    return Scores(loss, accuracy, {source: metrics for source, metrics in shown.items() if metrics})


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
            metrics: dict[str, Any] = {}
            for name, record in reply.content.items():
                if name in reply.content.metric_records or name.endswith("res.metrics"):
                    metrics.update((k, v) for k, v in record.items() if type(v) in (int, float))
            weight = next((metrics.pop(key) for key in _WEIGHT_KEYS if key in metrics), 1)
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


def _first_metric_named(word: str, *records: Metrics) -> float | None:
    """Return the first finite metric in `records` whose name contains `word`, or None."""
    for record in records:
        for key, value in record.items():
            if word in key.lower() and isinstance(value, Real) and math.isfinite(value):
                return float(value)
    return None
