"""A device's side of testing a model where the test rows are. Only sums and counts go up.

A worker scores in the pauses between its rounds, and stops after a batch once a round needs it.
"""

from __future__ import annotations

import json
import logging
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Collection, Generator
from functools import partial

from device_agents.compute.loader import Loader
from device_agents.compute.local_data import LocalData
from device_agents.delivery.parcels import Parcels
from device_agents.protocol.messages import Assign, Evaluate, Evaluated, Incoming, Ping, Scoring
from device_agents.protocol.ports import PARENT, Send
from device_agents.roles.worker import Step, Worker
from device_agents.shards import CacheError
from device_agents.shards.preparing.preparation import Preparation
from device_agents.tasks.scoring import LARGEST_BATCH, Score, load_packed, scoring

log = logging.getLogger(__name__)

_SMALLEST_BATCH = 32
_NOTHING = Evaluate(0)


class _Tests(ABC):
    """What a gateway and a worker share: the parent's latest `Evaluate`, and its models."""

    def __init__(self, parcels: Parcels, send: Send) -> None:
        self._parcels, self._send, self._asked = parcels, send, _NOTHING

    def receive(self, peer: str, message: Incoming) -> bool:
        """Take a message, and return whether it was only about tests."""
        if peer == PARENT and isinstance(message, Evaluate):
            self._take(message)
        elif peer != PARENT and isinstance(message, Evaluated):
            self._send(PARENT, message)
        elif self._parcels.receive(peer, message):
            self._go_on()
        else:
            if peer == PARENT and isinstance(message, Ping) and not message.plans:
                self._take(_NOTHING)
            return False
        return True

    def tick(self) -> None:
        self._parcels.advance()

    def _take(self, asked: Evaluate) -> None:
        self._asked = asked
        self._parcels.want({own.digest: own.size for own in asked.scorings})
        for own in asked.scorings:
            if error := self._parcels.error(own.digest):
                self._send(PARENT, _answer(own, {"error": f"the model cannot be stored: {error}"}))
        self._go_on()

    @abstractmethod
    def _go_on(self) -> None:
        """Act on the scorings whose models are here."""

    def _with_models(self) -> list[Scoring]:
        return [own for own in self._asked.scorings if not self._parcels.lacking(own.digest)]


class SiteTests(_Tests):
    """A gateway's part: it fetches each model once, and then passes the scorings on."""

    def __init__(self, parcels: Parcels, send: Send, workers: Collection[str]) -> None:
        super().__init__(parcels, send)
        self._workers = workers
        self._told: set[str] = set()

    def _go_on(self) -> None:
        by_worker = defaultdict(list)
        for own in self._with_models():
            if own.worker in self._workers:
                by_worker[own.worker].append(own)
        for worker in self._told | by_worker.keys():
            self._send(worker, Evaluate(self._asked.plan, tuple(by_worker.get(worker, ()))))
        self._told = set(by_worker)


class WorkerTests(_Tests):
    """A worker's part: it scores models on test parts, one after another, as its spare work."""

    def __init__(
        self, parcels: Parcels, send: Send, worker: Worker, loader: Loader, local: LocalData
    ) -> None:
        super().__init__(parcels, send)
        self._worker, self._loader, self._local = worker, loader, local
        self._answers: dict[Scoring, Evaluated] = {}
        self._begun: tuple[Scoring, Generator[None, None, Score]] | None = None
        worker.spare_work = self._next_step

    def _take(self, asked: Evaluate) -> None:
        self._answers = {own: self._answers[own] for own in asked.scorings if own in self._answers}
        for answer in self._answers.values():
            self._send(PARENT, answer)
        super()._take(asked)

    def _go_on(self) -> None:
        self._worker.wake()

    def _next_step(self) -> Step | None:
        """Return a step of the oldest scoring that can be worked on, if there is one."""
        if not (plan := self._asked.scorings and self._worker.ready_plan(self._asked.plan)):
            self._begun = None
            return None
        own = next((own for own in self._with_models() if own not in self._answers), None)
        return own and partial(self._step, own, plan)

    def _step(self, own: Scoring, plan: Assign) -> Callable[[], None]:
        """Score on the computing thread until that is done, or a round needs the thread."""
        try:
            if not (score := self._score_some(own, plan)):
                return lambda: None
            for what, error in score.errors.items():
                log.warning("the task's %s cannot be computed", what, exc_info=error)
            # The text of an error may quote the data.
            kinds = {what: type(error).__name__ for what, error in score.errors.items()}
            report = {**vars(score), "errors": kinds}
        except (Exception, SystemExit) as error:
            log.warning("a test failed", exc_info=error)
            report = {
                "error": str(error) if isinstance(error, CacheError) else type(error).__name__
            }
        self._begun = None
        return partial(self._finish, own, _answer(own, report))

    def _score_some(self, own: Scoring, plan: Assign) -> Score | None:
        """Score at least one batch, and return the score once all are done."""
        task = self._loader.task_of(plan.job)
        if not self._begun or self._begun[0] != own:
            if not (samples := self._local.test_part(plan, own.shard)):
                raise CacheError("it does not hold that test part")
            batch = min(max(plan.job.batch_size or LARGEST_BATCH, _SMALLEST_BATCH), LARGEST_BATCH)
            label_std = Preparation.from_text(plan.job.data).label_std
            self._begun = own, scoring(task, samples, batch, label_std)
        load_packed(task, self._parcels.view(own.digest))  # A round may have loaded its own.
        try:
            next(self._begun[1])
            while not self._worker.has_work():
                next(self._begun[1])
        except StopIteration as end:
            score: Score = end.value
            return score
        return None

    def _finish(self, own: Scoring, answer: Evaluated) -> None:
        self._answers[own] = answer
        self._send(PARENT, answer)


def _answer(own: Scoring, report: object) -> Evaluated:
    return Evaluated(own.id, own.shard, json.dumps(report))
