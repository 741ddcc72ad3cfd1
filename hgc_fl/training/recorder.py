"""Evaluates, logs and checkpoints on a thread of its own, so that rounds never wait for it."""

import math
import queue
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

from device_agents.wording import for_count
from hgc_fl.errors import RunError, failure_text
from hgc_fl.records.checkpoint import Checkpoint
from hgc_fl.records.events import Event, Notice, Observer, RoundFinished, RunEnded

_CHECKPOINT_EVERY_S = 1.0
MAX_QUEUED_EVALUATIONS = 3
"""Each queued evaluation holds a model in memory, so any more than this are skipped."""

_CLOSE_TIMEOUT_S = 600.0
_NOT_FINITE_WARNING = (
    "{} {} NaN or infinite; the model may have diverged, or hold values that it cannot have, "
    "such as a negative running variance from a server optimiser"
)


class Recorder:
    """A background thread that gives events to observers, evaluates, and saves checkpoints.

    Jobs run in the order in which they were queued. So a checkpoint is never ahead of
    `rounds.jsonl`, which resuming relies on. A job's error is raised by the next `finish_round` or
    `close`.
    """

    def __init__(
        self, observers: Sequence[Observer], save: Callable[[Checkpoint], None] | None
    ) -> None:
        self._observers = observers
        self._save = save
        self._jobs: queue.SimpleQueue[Callable[[], None] | None] = queue.SimpleQueue()
        self._evaluations = threading.Semaphore(MAX_QUEUED_EVALUATIONS)
        self._next_save = 0.0
        self._not_finite: set[str] = set()
        self._error: Exception | None = None
        self._thread = threading.Thread(target=self._run_jobs, name="hgc-recorder", daemon=True)
        self._thread.start()

    def __call__(self, event: Event) -> None:
        """Queue an event for all observers."""
        self._jobs.put(lambda: self._publish(event))

    def tell_only(self, observer: Observer, event: Event) -> None:
        """Queue an event for one observer."""
        self._jobs.put(lambda: observer(event))

    def finish_round(
        self,
        event: RoundFinished,
        evaluate: Callable[[], Mapping[str, float]] | None,
        required: bool,
    ) -> None:
        """Queue a round's event, to be recorded with the metrics that `evaluate` returns.

        The evaluation is skipped if too many are queued already, unless it is `required`.
        """
        self._raise_error()
        if evaluate is None or not (self._evaluations.acquire(blocking=False) or required):
            self(event)
            return

        def job() -> None:
            found: dict[str, float] = {}
            try:
                found = dict(evaluate())
            finally:
                self._evaluations.release()
                own = {"server": found} if found.keys() - {"accuracy"} else {}
                metrics = {**event.metrics, **own}
                self._publish(replace(event, accuracy=found.get("accuracy"), metrics=metrics))

        self._jobs.put(job)

    def checkpoint(self, take: Callable[[], Checkpoint], force: bool = False) -> None:
        """Queue the saving of what `take` returns, if a checkpoint is due or `force` is set.

        Checkpoints are spaced so that saving takes at most a tenth of the time.
        """
        if (save := self._save) and (force or time.monotonic() >= self._next_save):
            self._next_save, checkpoint = float("inf"), take()

            def job() -> None:
                started = time.monotonic()
                save(checkpoint)
                spent = time.monotonic() - started
                self._next_save = started + max(_CHECKPOINT_EVERY_S, 10 * spent)

            self._jobs.put(job)

    def close(self, ending: RunEnded, save_model: Callable[[], None] | None = None) -> None:
        """Save the model, record the `ending`, wait for the queued jobs, and end the thread.

        If a job has failed, the run is recorded as failed, and `RunError` is raised.
        """

        def record_ending() -> None:
            error = self._error if ending.status != "failed" else None
            self._publish(RunEnded("failed", _describe(error)) if error else ending)

        if save_model:
            self._jobs.put(save_model)
        self._jobs.put(record_ending)
        self._jobs.put(None)
        self._thread.join(_CLOSE_TIMEOUT_S)
        if self._thread.is_alive():
            raise RunError(
                f"gave up after {_CLOSE_TIMEOUT_S:.0f} s of waiting for the last evaluations"
            )
        self._raise_error()

    def _publish(self, event: Event) -> None:
        """Give an event to all observers, after a warning for each newly NaN or infinite metric."""
        if isinstance(event, RoundFinished):
            new = [name for name in _names_not_finite(event) if name not in self._not_finite]
            if new:
                self._not_finite.update(new)
                text = _NOT_FINITE_WARNING.format(", ".join(new), for_count(len(new), "is", "are"))
                self._publish(Notice(event.round, "warning", "", text))
        for observer in self._observers:
            observer(event)

    def _run_jobs(self) -> None:
        """Run the queued jobs until `close`, and keep the first error for the caller's thread."""
        while job := self._jobs.get():
            try:
                job()
            except Exception as error:
                self._error = self._error or error

    def _raise_error(self) -> None:
        """Raise `RunError` if a job has failed since the last call."""
        if error := self._error:
            self._error = None
            raise RunError(_describe(error)) from error


def _describe(error: Exception) -> str:
    cause = failure_text(error) if isinstance(error, OSError) else repr(error)
    return f"evaluating or recording the run failed: {cause}"


def _names_not_finite(event: RoundFinished) -> list[str]:
    """Return the names of a round's loss, accuracy and metrics that are NaN or infinite."""
    named = {
        f"the {s} metric {k!r}": v for s, found in event.metrics.items() for k, v in found.items()
    }
    named["the loss"] = event.loss
    if "accuracy" not in event.metrics.get("server", {}):
        named["the accuracy"] = event.accuracy
    return [
        name
        for name, value in named.items()
        for numbers in [value if isinstance(value, list) else [value]]
        if any(isinstance(number, float) and not math.isfinite(number) for number in numbers)
    ]
