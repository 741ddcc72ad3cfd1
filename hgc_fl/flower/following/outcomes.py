"""From a Flower app's metrics to what the run folder and the views show of a round."""

import math
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

from flwr.app import Message

from hgc_fl.training.loop import Scores

Metrics = Mapping[str, Any]

_COUNTS = ("num-examples", "num_examples")


def scores_of(found: Mapping[str, Metrics]) -> Scores:
    """`found` has the metrics of "train", "evaluate" and "server", where there were any."""
    shown = {
        source: {k: v for k, v in metrics.items() if type(v) in (int, float, list)}
        for source, metrics in found.items()
    }
    train, federated, central = (shown.get(key, {}) for key in ("train", "evaluate", "server"))
    loss, accuracy = _first("loss", train, central, federated), _first("acc", central, federated)
    return Scores(loss, accuracy, {source: metrics for source, metrics in shown.items() if metrics})


def means_of(replies: Iterable[Message]) -> dict[str, float]:
    """Return the weighted means of the replies' metrics, for a loop that does not tell its own."""
    sums: dict[str, tuple[float, float]] = {}
    for reply in (reply for reply in replies if reply.has_content()):
        metrics: dict[str, Any] = {}
        for name, record in reply.content.items():
            if name in reply.content.metric_records or name.endswith("res.metrics"):
                metrics.update((k, v) for k, v in record.items() if type(v) in (int, float))
        weight = next((metrics.pop(key) for key in _COUNTS if key in metrics), 1)
        for key, value in metrics.items():
            total, weights = sums.get(key, (0.0, 0.0))
            sums[key] = total + weight * value, weights + weight
    return {key: total / weights for key, (total, weights) in sums.items() if weights}


def plain(value: Any) -> Any:
    """Return a metric as JSON can hold it. The older API lets a strategy return anything."""
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return value if value is None or isinstance(value, int | float | str) else str(value)


def _first(word: str, *records: Metrics) -> float | None:
    for record in records:
        for key, value in record.items():
            if word in key.lower() and isinstance(value, Real) and math.isfinite(value):
                return float(value)
    return None
