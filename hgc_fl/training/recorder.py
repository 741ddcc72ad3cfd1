"""Evaluates, logs and checkpoints on a thread of its own, so that rounds never wait for it."""

import queue
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

from hgc_fl.errors import RunError
from hgc_fl.records.checkpoint import Checkpoint
from hgc_fl.records.events import Event, Observer, RoundFinished

_CHECKPOINT_EVERY_S = 1.0
_BACKLOG = 3
"""Evaluations that may wait. Each holds a model, so beyond that they are skipped."""

_DRAIN_S = 600.0


class Recorder:
    """Everything happens in the order in which it was asked for.

    So a checkpoint is never ahead of `rounds.jsonl`, which is what resuming relies on.
    """

    def __init__(
        self, observers: Sequence[Observer], save: Callable[[Checkpoint], None] | None
    ) -> None:
        self._observers = observers
        self._save = save
        self._jobs: queue.SimpleQueue[Callable[[], None] | None] = queue.SimpleQueue()
        self._evaluations = threading.Semaphore(_BACKLOG)
        self._next_save = 0.0
        self._error: Exception | None = None
        self._thread = threading.Thread(target=self._serve, name="hgc-recorder", daemon=True)
        self._thread.start()

    def __call__(self, event: Event) -> None:
        self._jobs.put(lambda: self._publish(event))

    def finish_round(
        self, event: RoundFinished, evaluate: Callable[[], Mapping[str, float]] | None, last: bool
    ) -> None:
        """Record a round, with the metrics that `evaluate` gives."""
        self._raise_error()
        if evaluate is None or not (self._evaluations.acquire(blocking=False) or last):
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
        """Save what `take` returns, if that is due. Saving takes a tenth of the time at most."""
        if (save := self._save) and (force or time.monotonic() >= self._next_save):
            self._next_save, checkpoint = float("inf"), take()

            def job() -> None:
                started = time.monotonic()
                save(checkpoint)
                spent = time.monotonic() - started
                self._next_save = started + max(_CHECKPOINT_EVERY_S, 10 * spent)

            self._jobs.put(job)

    def close(self) -> None:
        self._jobs.put(None)
        self._thread.join(_DRAIN_S)
        if self._thread.is_alive():
            raise RunError(f"gave up after {_DRAIN_S:.0f} s of waiting for the last evaluations")
        self._raise_error()

    def _publish(self, event: Event) -> None:
        for observer in self._observers:
            observer(event)

    def _serve(self) -> None:
        while job := self._jobs.get():
            try:
                job()
            except Exception as error:
                self._error = self._error or error

    def _raise_error(self) -> None:
        if error := self._error:
            self._error = None
            raise RunError(f"evaluating or recording the run failed: {error!r}") from error
