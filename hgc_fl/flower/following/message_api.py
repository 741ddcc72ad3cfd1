"""Tracks a strategy of Flower's Message API while its `start` runs."""

import inspect
import operator
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import update_wrapper
from typing import Any

from flwr.app import Array, ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.serverapp.strategy import Strategy

from device_agents.compute.partition.records import records_of
from hgc_fl.flower.exchange.exchange import weight_in
from hgc_fl.flower.exchange.outgoing import OutgoingMessage
from hgc_fl.flower.following.federation import Federation
from hgc_fl.flower.following.progress import OwnModel, StrategyRun
from hgc_fl.flower.following.replies import ReplyAccess, WatchedArray, flower_averaging
from hgc_fl.flower.following.strategy import StrategyTracker
from hgc_fl.flower.following.wrapping import WrapperSettings


class MessageApiTracker(StrategyTracker):
    """The tracker for a strategy from `flwr.serverapp.strategy`."""

    steps = ("configure_train", "aggregate_train", "configure_evaluate", "aggregate_evaluate")

    def __init__(
        self, federation: Federation, strategy: Any, wrapper: WrapperSettings | None
    ) -> None:
        """Prepare to record the rounds of `strategy`, or raise `InputError` if it lacks nodes.

        `wrapper` has the options of the `CodedStrategy` around the strategy, or is None if there is
        none.
        """
        for key in ("min_available_nodes", "min_train_nodes", "min_evaluate_nodes"):
            federation.require_nodes(getattr(strategy, key, 0), key)
        start = inspect.unwrap(inspect.getattr_static(strategy, "start"))
        super().__init__(federation, strategy, wrapper, start is not inspect.unwrap(Strategy.start))
        self.weight_key = getattr(strategy, "weighted_by_key", self.weight_key)
        metrics_fn = getattr(strategy, "train_metrics_aggr_fn", None)
        home = getattr(metrics_fn, "__module__", "")
        if wrapper and metrics_fn and not home.startswith("flwr."):
            self.has_user_code = True
        self._evaluate_fn: object = None

    def call_start(
        self, start: Callable[..., Any], args: Sequence[Any], kwargs: Mapping[str, Any]
    ) -> Any:
        """Call the strategy's `start`, and return its result.

        The number of rounds and the first model are taken from the arguments, and `evaluate_fn` is
        wrapped so that its metrics are recorded. This runs again if a user's `start` calls
        Flower's.
        """
        try:
            bound = inspect.signature(start).bind(*args, **kwargs)
        except TypeError:
            return start(*args, **kwargs)
        bound.apply_defaults()
        arguments = bound.arguments
        if isinstance(rounds := arguments.get("num_rounds"), int):
            self.progress.rounds = rounds
        if isinstance(initial := arguments.get("initial_arrays"), ArrayRecord):
            self.progress.set_initial_model(initial)
        elif initial is not None:
            self.progress.set_initial_model(OwnModel(initial))
        if (evaluate_fn := arguments.get("evaluate_fn")) and not self._evaluate_fn:
            arguments["evaluate_fn"] = self._evaluate_fn = _TrackedEvaluateFn(
                self.progress, evaluate_fn
            )
        return start(*bound.args, **bound.kwargs)

    def exchange(self, messages: Sequence[OutgoingMessage]) -> list[Message]:
        """Send messages and return the replies, whose arrays are summed where that is safe.

        Each array that may be summed is replaced by a `WatchedArray`, which shows whether the
        strategy needs more than the mean.
        """
        earlier = len(self.accesses)
        replies = super().exchange(messages)
        for access in self.accesses[earlier:]:
            for reply in replies:
                if (node := reply.metadata.src_node_id) in access.exchange.arrays:
                    (record,) = records_of(reply.content, ArrayRecord)
                    for name in list(record):
                        record[name] = WatchedArray(access, node, name)
        return replies

    def configure_train(self, original: Any, /, *args: Any, **kwargs: Any) -> Any:
        """Begin a round, and return the messages from the strategy's `original` method.

        A round that was finished before `--resume` gets no messages.
        """
        self._watch_config("train_config", [*args, *kwargs.values()])
        self.begin_round()
        if self.progress.replaying:
            self.progress.replay("train")
            return []
        messages = original(*args, **kwargs)
        self.in_training = True
        return messages

    def aggregate_train(self, original: Any, /, *args: Any, **kwargs: Any) -> Any:
        """Call the strategy's `original` method, and record the model and metrics that it returns.

        A round that was finished before `--resume` returns the checkpoint's model and that round's
        saved metrics instead.
        """
        if self.progress.replaying:
            metrics, model = self.progress.replay("train"), self.progress.current_model()
            return model.value if isinstance(model, OwnModel) else model, _as_metric_record(metrics)
        result = self.aggregate(
            lambda: original(*args, **kwargs), lambda r: list(_model_in(r).values())
        )
        if arrays := _model_in(result):
            self.progress.set_model(arrays)
        has_metrics = isinstance(result, tuple) and len(result) > 1
        if has_metrics and not isinstance(result[0], ArrayRecord | None):
            self.progress.set_model(OwnModel(result[0]))
        self.progress.record_metrics("train", _as_mapping(result[1]) if has_metrics else None)
        return result

    def configure_evaluate(self, original: Any, /, *args: Any, **kwargs: Any) -> Any:
        """Return the evaluation messages from the strategy's `original` method.

        A round that was finished before `--resume` gets no messages.
        """
        self._watch_config("evaluate_config", [*args, *kwargs.values()])
        return [] if self.progress.replaying else original(*args, **kwargs)

    def aggregate_evaluate(self, original: Any, /, *args: Any, **kwargs: Any) -> Any:
        """Call the strategy's `original` method, and record the metrics that it returns.

        A round that was finished before `--resume` returns its saved metrics instead.
        """
        if self.progress.replaying:
            return _as_metric_record(self.progress.replay("evaluate"))
        metrics = original(*args, **kwargs)
        self.progress.record_metrics("evaluate", _as_mapping(metrics))
        return metrics

    def _watch_config(self, name: str, arguments: Sequence[object]) -> None:
        """Have checkpoints save changes to the `ConfigRecord` among `arguments`, under `name`."""
        if configs := [argument for argument in arguments if isinstance(argument, ConfigRecord)]:
            self.progress.state.watch(name, configs[0])


class _TrackedEvaluateFn:
    """Wraps the user's `evaluate_fn`, to record its metrics and to skip it in replayed rounds.

    If a strategy that holds this wrapper is copied or pickled, the copy gets the user's function.
    """

    __slots__ = ("__dict__", "_original", "_progress")

    def __init__(self, progress: StrategyRun, original: Callable[..., Any]) -> None:
        """Wrap `original`, and have checkpoints save any state that it holds."""
        self._progress, self._original = progress, original
        progress.state.watch("evaluate_fn", original)
        update_wrapper(self, original, updated=())

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        """Call the user's `evaluate_fn`, and record and return its metrics.

        A round that was finished before `--resume` returns its saved metrics instead.
        """
        if self._progress.replaying:
            return _as_metric_record(self._progress.replay("server"))
        metrics = self._original(*args, **kwargs)
        self._progress.record_metrics("server", _as_mapping(metrics))
        return metrics

    def __getattr__(self, name: str) -> Any:
        return getattr(self._original, name)

    def __reduce__(self) -> Any:
        """Make `pickle` and `copy` give the user's function, without this wrapper."""
        return operator.getitem, ([self._original], 0)


def on_flower_average(original: Any, records: list[RecordDict], weight_key: str) -> Any:
    """Return the replies' weighted mean, as a hook on FedAvg's `aggregate_arrayrecords`.

    The replies that the fleet has summed already are replaced by one record, which has their mean
    and their total weight. Flower's `original` function then averages that with any others.
    `records` are the replies' contents, and `weight_key` names the metric that weights them.
    """
    sources = [_origin_of(record) for record in records]
    watched = [(*s, weight_in(r, weight_key)) for r, s in zip(records, sources, strict=True) if s]
    with flower_averaging(watched):
        merged, done = [], set()
        for record, source in zip(records, sources, strict=True):
            if not source or source[1] not in source[0].exchange.summed:
                merged.append(record)
            elif (access := source[0]) not in done:
                done.add(access)
                exchange = access.exchange
                assert exchange.mean is not None
                total = sum(exchange.weights[node] for node in exchange.summed)
                metrics = MetricRecord({weight_key: total})
                merged.append(RecordDict({"arrays": exchange.mean, "metrics": metrics}))
        return original(merged, weight_key)


def _origin_of(content: RecordDict) -> tuple[ReplyAccess, int] | None:
    """Return where a reply's arrays came from: their exchange's `ReplyAccess`, and the node.

    Return None if they are not `WatchedArray`s, or if the strategy has changed any of them.
    """
    arrays = [pair for record in records_of(content, ArrayRecord) for pair in record.items()]
    if not (arrays and isinstance(arrays[0][1], WatchedArray)):
        return None
    access, node, _ = arrays[0][1].source
    found = [
        (name, a.source)
        for name, a in arrays
        if isinstance(a, WatchedArray) and not a.is_overwritten
    ]
    sent = [(name, (access, node, name)) for name in access.exchange.arrays[node]]
    return (access, node) if len(found) == len(arrays) and found == sent else None


def _model_in(result: object) -> Mapping[str, Array]:
    """Return the arrays in the result of `aggregate_train`, or an empty mapping if it has none."""
    arrays = result[0] if isinstance(result, tuple) and result else result
    return arrays if isinstance(arrays, ArrayRecord) else {}


def _as_mapping(metrics: object) -> Mapping[str, Any] | None:
    """Return `metrics` if it is a mapping, or else None. A user's code may return anything."""
    return metrics if isinstance(metrics, Mapping) else None


def _as_metric_record(metrics: Any) -> Any:
    """Return saved metrics as a `MetricRecord`, or unchanged if none can hold them.

    An `evaluate_fn` may have returned a dict with values of any type.
    """
    with suppress(TypeError):
        return None if metrics is None else MetricRecord(metrics)
    return metrics
