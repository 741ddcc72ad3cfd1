"""Reads the numbers in a ClientApp's reply, under either of Flower's APIs."""

from flwr.app import RecordDict

from hgc_fl.flower.exchange.outgoing import OutgoingMessage
from hgc_fl.training.loop import Run

_WEIGHT_KEYS = ("num-examples", "num_examples")


def numbers_in(content: RecordDict) -> tuple[dict[str, float], float | None]:
    """Return a reply's metrics that are single numbers, and apart from them its examples."""
    metrics: dict[str, float] = {}
    for name, record in content.items():
        if name in content.metric_records or name.endswith("res.metrics"):
            found = record.items()
            metrics.update(
                (k, v) for k, v in found if isinstance(v, int | float) and type(v) is not bool
            )
    return metrics, next((metrics.pop(key) for key in _WEIGHT_KEYS if key in metrics), None)


def note_metrics(run: Run, message: OutgoingMessage, content: RecordDict) -> None:
    """Record one partition's metrics, from the `content` of its reply to a `message`."""
    if message.category in ("train", "evaluate"):
        metrics, examples = numbers_in(content)
        if metrics:
            counted = {} if examples is None else {"examples": examples}
            run.note_metrics(message.category, message.partition, counted | metrics)
