"""A wrapped Flower strategy as a method of the round loop."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.serverapp.strategy import Result, Strategy

from device_agents.compute.app_project import to_text
from device_agents.compute.client_app import message_to, node_id
from device_agents.compute.gradients import spans
from device_agents.protocol.arrays import Arrays
from device_agents.protocol.messages import APP, Job
from device_agents.sums.collector import CheckedSum
from hgc_fl.errors import InputError, RunError
from hgc_fl.flower.compat import weighted_metrics
from hgc_fl.flower.partitions import as_replies, as_work, partition_grid
from hgc_fl.flower.wrapping import restore_state, save_state, to_arrays, to_record
from hgc_fl.records.checkpoint import Checkpoint
from hgc_fl.server.assignment import ShardStore
from hgc_fl.training.loop import Outcome, Summer, require_finite
from hgc_fl.training.session import Session

EvaluateFn = Callable[[int, ArrayRecord], MetricRecord | None]

_HISTORIES = ("train_metrics_clientapp", "evaluate_metrics_clientapp", "evaluate_metrics_serverapp")


@dataclass(frozen=True)
class Arguments:
    """What `Strategy.start` was given."""

    initial_arrays: ArrayRecord
    train_config: ConfigRecord
    evaluate_config: ConfigRecord
    evaluate_fn: EvaluateFn | None


class AveragingMethod:
    """Does what `Strategy.start` does in a round, in the same order."""

    default_code = "repetition"
    notes: Sequence[str] = ()

    def __init__(self, strategy: Strategy, arguments: Arguments, session: Session) -> None:
        shards, seed = session.fleet.shards, session.fleet.training.seed
        for key in ("min_available_nodes", "min_train_nodes", "min_evaluate_nodes"):
            if (wanted := getattr(strategy, key, 0)) > shards:
                raise InputError(f"{key} is {wanted}, but there are {shards} shards; lower it")
        self.title = type(strategy).__name__
        self.job = Job(APP, seed, shards, run_config=to_text(dict(session.run_config)))
        self.store = ShardStore()
        self.identity: dict[str, Any] = {"strategy": self.title, "shards": shards, "seed": seed}
        changeable = (item for item in session.run_config.items() if "round" not in item[0])
        self.tuning = {f"run config {key}": value for key, value in changeable}
        self.result = Result()
        self._strategy, self._arguments = strategy, arguments
        self._weight_key: str = getattr(strategy, "weighted_by_key", "num-examples")
        self._record = arguments.initial_arrays
        self._arrays = to_arrays(self._record)
        self._history: list[list[Any]] = []

    def run_round(self, number: int, summer: Summer) -> Outcome:
        given, strategy = self._arguments, self._strategy
        found: list[tuple[int, str, MetricRecord | None]] = []
        if number == 1 and given.evaluate_fn:
            found.append((0, _HISTORIES[2], given.evaluate_fn(0, self._record)))

        record, arrays = self._record, self._arrays
        trained = federated = central = None
        grid = partition_grid(self.job.shards)
        if messages := list(strategy.configure_train(number, record, given.train_config, grid)):
            total, sent = self._sum(messages, number, summer, training=True)
            aggregated, trained = self._aggregate(number, total, sent)
            if aggregated is not None:
                arrays = _typed_like(sent, to_arrays(aggregated), number)
                record = to_record(arrays)

        grid = partition_grid(self.job.shards)
        if messages := list(
            strategy.configure_evaluate(number, record, given.evaluate_config, grid)
        ):
            evaluated, _ = self._sum(messages, number, summer, training=False)
            federated = strategy.aggregate_evaluate(number, as_replies(evaluated.notes, "evaluate"))
        if given.evaluate_fn:
            central = given.evaluate_fn(number, record)

        if record is not self._record:
            self.result.arrays = self._record = record
            self._arrays = arrays
        found += [
            (number, *pair) for pair in zip(_HISTORIES, (trained, federated, central), strict=True)
        ]
        self._remember(
            [[n, name, dict(metrics)] for n, name, metrics in found if metrics is not None]
        )
        accuracy = _metric("acc", central, federated)
        sources = {"train": trained, "evaluate": federated, "server": central}
        metrics = {source: dict(values) for source, values in sources.items() if values}
        return Outcome(_metric("loss", trained, central, federated), accuracy, metrics)

    def checkpoint(self) -> tuple[Arrays, Arrays, dict[str, Any]]:
        optimiser, kinds = save_state(self._strategy)
        return self._arrays, optimiser, {"containers": kinds, "metrics": list(self._history)}

    def restore(self, checkpoint: Checkpoint) -> None:
        self._arrays = checkpoint.arrays
        self.result.arrays = self._record = to_record(checkpoint.arrays)
        restore_state(self._strategy, checkpoint.optimiser, checkpoint.state["containers"])
        self._remember(checkpoint.state["metrics"])

    def _remember(self, entries: Sequence[list[Any]]) -> None:
        self._history += entries
        for number, name, metrics in entries:
            if name in _HISTORIES:
                getattr(self.result, name)[number] = MetricRecord(metrics)

    def _sum(
        self, messages: Sequence[Message], number: int, summer: Summer, training: bool
    ) -> tuple[CheckedSum, Arrays]:
        work, sent = as_work(messages, number, self.job.shards, self._weight_key, training)
        total = summer(work)
        if not total.weight and any(note.metrics for note in total.notes):
            raise RunError(f"round {number}: every partition reports 0 as {self._weight_key!r}")
        return total, sent

    def _aggregate(
        self, number: int, total: CheckedSum, sent: Arrays
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        """Give the strategy one reply, which holds the weighted means."""
        mean = {}
        for name, span in spans(sent).items():
            old = sent[name]
            change = (total.vector[span] / np.float64(total.weight)).reshape(old.shape)
            mean[name] = np.asarray(old + change, old.dtype if old.dtype.kind == "f" else None)
        contents = [reply.content for reply in as_replies(total.notes, "train")]
        (key,) = contents[0].metric_records
        weight = int(total.weight) if total.weight.is_integer() else total.weight
        metrics = MetricRecord(
            {**weighted_metrics(contents, self._weight_key), self._weight_key: weight}
        )
        arrays_key = getattr(self._strategy, "arrayrecord_key", "arrays")
        content = RecordDict({arrays_key: to_record(mean), key: metrics})
        with _metrics_of_each(self._strategy, contents):
            reply = message_to(1, content, "train", sender=node_id(0))
            return self._strategy.aggregate_train(number, [reply])


@contextmanager
def _metrics_of_each(strategy: Any, contents: list[RecordDict]) -> Iterator[None]:
    """Show the strategy's own metrics function every partition, since it need not be a mean."""
    aggregate = getattr(strategy, "train_metrics_aggr_fn", None)
    if aggregate:
        strategy.train_metrics_aggr_fn = lambda _, key: aggregate(contents, key)
    try:
        yield
    finally:
        if aggregate:
            strategy.train_metrics_aggr_fn = aggregate


def _typed_like(sent: Arrays, arrays: Arrays, number: int) -> Arrays:
    """Flower's strategies average integers into floats. Round those back."""
    require_finite(arrays, number)
    return {
        name: np.asarray(np.rint(array), sent[name].dtype)
        if name in sent and sent[name].dtype.kind != "f"
        else array
        for name, array in arrays.items()
    }


def _metric(word: str, *records: Mapping[str, Any] | None) -> float | None:
    """Return the first metric with `word` in its name, for `rounds.jsonl`."""
    for record in records:
        for key, value in (record or {}).items():
            if word in key.lower() and isinstance(value, int | float) and np.isfinite(value):
                return float(value)
    return None
