"""`--tensorboard`: a run's figures as TensorBoard's events, with the round as their step."""

from pathlib import Path

from tensorboard.summary import Writer

from hgc_fl.records import events


class TensorBoardEvents:
    """The observer that writes metrics and readings as TensorBoard scalars.

    A resumed run adds a file, whose rounds replace those that are done again.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._writer: Writer | None = None
        self._has_quorum = False

    def __call__(self, event: events.Event) -> None:
        if isinstance(event, events.RunStarted):
            self._writer, self._has_quorum = Writer(str(self._folder)), event.quorum < 1
        elif isinstance(event, events.RoundFinished):
            figures = {"loss": event.loss, "accuracy": event.accuracy, "seconds": event.seconds}
            figures["handed_on"] = event.handed_on
            if self._has_quorum:
                figures["stale_devices"] = len(event.stale)
                figures["max_age"] = max(event.stale.values(), default=0)
            for source, metrics in event.metrics.items():
                figures |= {f"{source}/{name}": value for name, value in metrics.items()}
            for tag, value in figures.items():
                self._add(tag, value, event.round)
        elif isinstance(event, events.Sensed) and event.round:
            for name, value in event.values.items():
                self._add(f"{name}/{event.device}", value, event.round)
        elif isinstance(event, events.RunEnded) and self._writer:
            self._writer.close()
            self._writer = None

    def _add(self, tag: str, value: object, round_: int) -> None:
        """Write a scalar, unless `value` is not a number."""
        if self._writer and isinstance(value, int | float):
            self._writer.add_scalar(tag, float(value), round_)
