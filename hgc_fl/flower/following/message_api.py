"""Follows a strategy of Flower's Message API through its own `start`."""

import inspect
import operator
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import update_wrapper
from typing import Any

from flwr.app import Array, ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.serverapp.strategy import Strategy

from hgc_fl.flower.exchange.exchange import weight_in
from hgc_fl.flower.exchange.outgoing import Outgoing
from hgc_fl.flower.following.federation import Federation
from hgc_fl.flower.following.progress import StrategyRun
from hgc_fl.flower.following.replies import ReplyReading, WatchedArray, averaging
from hgc_fl.flower.following.strategy import Following
from hgc_fl.flower.following.wrapping import Wrapping


class MessageApi(Following):
    steps = ("configure_train", "aggregate_train", "configure_evaluate", "aggregate_evaluate")

    def __init__(self, federation: Federation, strategy: Any, wrapping: Wrapping | None) -> None:
        for key in ("min_available_nodes", "min_train_nodes", "min_evaluate_nodes"):
            federation.require_nodes(getattr(strategy, key, 0), key)
        start = inspect.unwrap(inspect.getattr_static(strategy, "start"))
        super().__init__(
            federation, strategy, wrapping, start is not inspect.unwrap(Strategy.start)
        )
        self.weight_key = getattr(strategy, "weighted_by_key", self.weight_key)
        metrics_fn = getattr(strategy, "train_metrics_aggr_fn", None)
        if (
            wrapping
            and metrics_fn
            and not getattr(metrics_fn, "__module__", "").startswith("flwr.")
        ):
            self.unproven = True
        self._evaluate_fn: object = None

    def call(
        self, start: Callable[..., Any], given: Sequence[Any], named: Mapping[str, Any]
    ) -> Any:
        """Call a `start`, which may be one of several that call each other."""
        try:
            bound = inspect.signature(start).bind(*given, **named)
        except TypeError:
            return start(*given, **named)
        bound.apply_defaults()
        arguments = bound.arguments
        if isinstance(rounds := arguments.get("num_rounds"), int):
            self.progress.rounds = rounds
        if isinstance(initial := arguments.get("initial_arrays"), ArrayRecord):
            self.progress.begin_with(initial)
        if (evaluate_fn := arguments.get("evaluate_fn")) and not self._evaluate_fn:
            arguments["evaluate_fn"] = self._evaluate_fn = _Evaluation(self.progress, evaluate_fn)
        return start(*bound.args, **bound.kwargs)

    def exchange(self, messages: Sequence[Outgoing]) -> list[Message]:
        earlier = len(self.readings)
        replies = super().exchange(messages)
        for reading in self.readings[earlier:]:
            for reply in replies:
                if (node := reply.metadata.src_node_id) in reading.exchange.arrays:
                    (record,) = reply.content.array_records.values()
                    record.update({name: WatchedArray(reading, node, name) for name in record})
        return replies

    def configure_train(self, own: Any, /, *given: Any, **named: Any) -> Any:
        self._watch_config("train_config", [*given, *named.values()])
        self.begin_round()
        if self.progress.replaying:
            self.progress.replay("train")
            return []
        messages = own(*given, **named)
        self.configured = True
        return messages

    def aggregate_train(self, own: Any, /, *given: Any, **named: Any) -> Any:
        if self.progress.replaying:
            return self.progress.saved_model(), _record(self.progress.replay("train"))
        result = self.aggregate(lambda: own(*given, **named), lambda r: list(_model_in(r).values()))
        if arrays := _model_in(result):
            self.progress.set_model(arrays)
        has_metrics = isinstance(result, tuple) and len(result) > 1
        self.progress.note("train", _mapping(result[1]) if has_metrics else None)
        return result

    def configure_evaluate(self, own: Any, /, *given: Any, **named: Any) -> Any:
        self._watch_config("evaluate_config", [*given, *named.values()])
        return [] if self.progress.replaying else own(*given, **named)

    def aggregate_evaluate(self, own: Any, /, *given: Any, **named: Any) -> Any:
        if self.progress.replaying:
            return _record(self.progress.replay("evaluate"))
        metrics = own(*given, **named)
        self.progress.note("evaluate", _mapping(metrics))
        return metrics

    def _watch_config(self, name: str, arguments: Sequence[object]) -> None:
        if configs := [argument for argument in arguments if isinstance(argument, ConfigRecord)]:
            self.progress.state.watch(name, configs[0])


class _Evaluation:
    """Stands in for `evaluate_fn`. A strategy that keeps it is copied and saved with its own."""

    __slots__ = ("__dict__", "_own", "_progress")

    def __init__(self, progress: StrategyRun, own: Callable[..., Any]) -> None:
        self._progress, self._own = progress, own
        progress.state.watch("evaluate_fn", own)
        update_wrapper(self, own, updated=())

    def __call__(self, *given: Any, **named: Any) -> Any:
        if self._progress.replaying:
            return _record(self._progress.replay("server"))
        metrics = self._own(*given, **named)
        self._progress.note("server", _mapping(metrics))
        return metrics

    def __getattr__(self, name: str) -> Any:
        return getattr(self._own, name)

    def __reduce__(self) -> Any:
        return operator.getitem, ([self._own], 0)


def on_average(original: Any, records: list[RecordDict], weight_key: str) -> Any:
    """Stand in for the weighted mean of Flower's FedAvg, which a sum has computed already."""
    sources = [_source_of(record) for record in records]
    watched = [(*s, weight_in(r, weight_key)) for r, s in zip(records, sources, strict=True) if s]
    with averaging(watched):
        merged, done = [], set()
        for record, source in zip(records, sources, strict=True):
            if not source or source[1] not in source[0].exchange.summed:
                merged.append(record)
            elif (reading := source[0]) not in done:
                done.add(reading)
                exchange = reading.exchange
                assert exchange.mean is not None
                total = sum(exchange.weights[node] for node in exchange.summed)
                metrics = MetricRecord({weight_key: total})
                merged.append(RecordDict({"arrays": exchange.mean, "metrics": metrics}))
        return original(merged, weight_key)


def _source_of(content: RecordDict) -> tuple[ReplyReading, int] | None:
    """Return whose reply this is, unless the strategy has changed its arrays."""
    arrays = [pair for record in content.array_records.values() for pair in record.items()]
    if not (arrays and isinstance(arrays[0][1], WatchedArray)):
        return None
    reading, node, _ = arrays[0][1].source
    found = [(name, a.source) for name, a in arrays if isinstance(a, WatchedArray) and not a.is_set]
    sent = [(name, (reading, node, name)) for name in reading.exchange.arrays[node]]
    return (reading, node) if len(found) == len(arrays) and found == sent else None


def _model_in(result: object) -> Mapping[str, Array]:
    arrays = result[0] if isinstance(result, tuple) and result else result
    return arrays if isinstance(arrays, ArrayRecord) else {}


def _mapping(metrics: object) -> Mapping[str, Any] | None:
    return metrics if isinstance(metrics, Mapping) else None


def _record(metrics: Any) -> Any:
    """An `evaluate_fn` may return a dict that no `MetricRecord` can hold."""
    with suppress(TypeError):
        return None if metrics is None else MetricRecord(metrics)
    return metrics
