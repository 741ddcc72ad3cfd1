"""`--tensorboard`: a run's figures as TensorBoard's events, with the round as their step."""

import time
from pathlib import Path

from tensorboard.compat.proto import event_pb2, summary_pb2
from tensorboard.summary.writer.event_file_writer import EventFileWriter

from hgc_fl.records import events


class TensorBoardEvents:
    """The observer that writes metrics and readings as TensorBoard scalars.

    A resumed run adds a file, whose rounds replace those that are done again.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._writer: EventFileWriter | None = None
        self._has_quorum = False

    def __call__(self, event: events.Event) -> None:
        if isinstance(event, events.RunStarted):
            self._writer, self._has_quorum = EventFileWriter(str(self._folder)), event.quorum < 1
            # TensorBoard drops the later steps at each start but the first that it sees, and an
            # earlier release wrote none.
            start = event_pb2.SessionLog(status=event_pb2.SessionLog.START)
            for _ in range(2):
                self._write(event.first_round, session_log=start)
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
        elif isinstance(event, events.Scored):
            for name, value in event.metrics.items():
                self._add(f"{event.source}/{name}", value, event.round)
            for device, metrics in event.by_device.items():
                for name, value in metrics.items():
                    self._add(f"{event.source}-{name}/{device}", value, event.round)
        elif isinstance(event, events.Sensed) and event.round:
            for name, value in event.values.items():
                self._add(f"{name}/{event.device}", value, event.round)
        elif isinstance(event, events.RunEnded) and self._writer:
            self._writer.close()
            self._writer = None

    def _add(self, tag: str, value: object, round_: int) -> None:
        """Write a scalar, unless `value` is not a number."""
        if isinstance(value, int | float):
            scalar = summary_pb2.Summary.Value(tag=tag, simple_value=float(value))
            self._write(round_, summary=summary_pb2.Summary(value=[scalar]))

    def _write(self, round_: int, **content: object) -> None:
        if self._writer:
            self._writer.add_event(event_pb2.Event(wall_time=time.time(), step=round_, **content))
