"""Tracks a strategy of Flower's older API while `Server.fit` runs it, as for a `server_fn`."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from flwr.app import Array, ArrayRecord
from flwr.common import Parameters
from flwr.server import Server

from hgc_fl.flower.following.federation import Federation
from hgc_fl.flower.following.patching import hooked_methods
from hgc_fl.flower.following.progress import OwnModel
from hgc_fl.flower.following.replies import WatchedParameters, flower_averaging
from hgc_fl.flower.following.strategy import StrategyTracker
from hgc_fl.flower.following.wrapping import WrapperSettings, adds_noise

_LOSS = "loss"
_METRIC_NAMED_LOSS = "metrics' loss"
"""The key under which a metric called "loss" is saved, since the loss itself takes that key."""
_PREDICTABLE_NOISE = (
    "the server's random generators are seeded, so whoever knows the seed can work out the noise "
    "that its strategy adds for privacy; leave out `seed`"
)


class OlderApiTracker(StrategyTracker):
    """The tracker for a strategy from `flwr.server.strategy`, and for the `Server` that runs it."""

    steps = (
        *("configure_fit", "aggregate_fit"),
        *("configure_evaluate", "aggregate_evaluate", "evaluate"),
    )
    weight_key = "num_examples"

    def __init__(
        self, federation: Federation, server: Server, strategy: Any, wrapper: WrapperSettings | None
    ) -> None:
        """Prepare to record the rounds of `strategy`, which `server` runs.

        `wrapper` has the options of the `CodedStrategy` around the strategy, or is None if there is
        none. Nothing is summed for a `server` with its own `fit_round`.
        """
        if wrapper and type(server).fit_round is not Server.fit_round:
            reason = wrapper.single_replies_reason or "the Server has its own fit_round"
            wrapper = replace(wrapper, single_replies_reason=reason)
        super().__init__(federation, strategy, wrapper, custom_loop=False)
        self._server = server
        # Flower treats integers in its own way.
        self.summing.floats_only = self.quorum.floats_only = True
        self.progress.state.watch_server(server)

    def fit(self, fit: Callable[..., Any], num_rounds: int, *more: Any, **kwargs: Any) -> Any:
        """Run `fit`, Flower's `Server.fit`, with its rounds recorded. Return its history."""
        server, self.progress.rounds = self._server, num_rounds
        if server.max_workers is None:  # Flower's default lets only a few clients work at a time.
            server.set_max_workers(self.federation.session.fleet.shards)
        rounds = {"fit_round": self._fit_round, "evaluate_round": self._evaluate_round}
        with self.active(), hooked_methods(server, rounds):
            is_seeded = "seed" in self.federation.session.fleet.training.model_fields_set
            if (
                is_seeded
                and self.federation.partitions.clients.are_scripts
                and adds_noise(self.strategy)
            ):
                self.run.tell_once("warning", _PREDICTABLE_NOISE)
            return fit(server, num_rounds, *more, **kwargs)

    def configure_fit(self, original: Any, /, *args: Any, **kwargs: Any) -> Any:
        """Call the strategy's `original` method, and note that training messages follow."""
        instructions = original(*args, **kwargs)
        self.in_training = True
        return self._announce_instructions(instructions)

    def aggregate_fit(self, original: Any, /, *args: Any, **kwargs: Any) -> Any:
        """Return the result of the strategy's `original` method, and see which updates it reads.

        Parameters that may be summed are replaced by `WatchedParameters`, which show whether the
        strategy needs more than the results' weighted mean.
        """
        _sort_by_node(_results_in(args, kwargs))
        accesses = {node: access for access in self.accesses for node in access.exchange.arrays}
        for client, result in _results_in(args, kwargs) if accesses else ():
            if access := accesses.get(client.node_id):
                kind = result.parameters.tensor_type
                result.parameters = WatchedParameters(access, client.node_id, kind)
        return self.aggregate(lambda: original(*args, **kwargs), _model_in)

    def configure_evaluate(self, original: Any, /, *args: Any, **kwargs: Any) -> Any:
        """Call the strategy's `original` method, and tell the mailbox how many messages follow."""
        return self._announce_instructions(original(*args, **kwargs))

    def aggregate_evaluate(self, original: Any, /, *args: Any, **kwargs: Any) -> Any:
        """Return the result of the strategy's `original` method, for results in a fixed order."""
        _sort_by_node(_results_in(args, kwargs))
        return original(*args, **kwargs)

    def evaluate(self, original: Any, /, server_round: int, parameters: Parameters) -> Any:
        """Run the strategy's server-side evaluation, `original`, and record its loss and metrics.

        A round that was finished before `--resume` returns the saved ones. The first call also
        records `parameters` as the initial model.
        """
        self._raise_if_exchange_failed()
        self.progress.set_initial_model(_as_model(parameters))
        if self.progress.replaying:
            return _split_loss_and_metrics(self.progress.replay("server"))
        result = original(server_round, parameters=parameters)
        self.progress.record_metrics("server", result and _join_loss_and_metrics(*result))
        return result

    def _fit_round(self, fit_round: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        """Begin a round, run `Server.fit_round`, and record the model and metrics that it returns.

        A round that was finished before `--resume` returns the checkpoint's model and that round's
        saved metrics instead.
        """
        self.begin_round()
        if self.progress.replaying:
            metrics = self.progress.replay("train")
            return _from_model(self.progress.current_model()), metrics or {}, ([], [])
        result = fit_round(*args, **kwargs)
        self._raise_if_exchange_failed()
        if result and result[0]:
            self.progress.set_model(_as_model(result[0]))
        self.progress.record_metrics("train", result and result[1])
        return result

    def _evaluate_round(self, evaluate_round: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        """Run Flower's `Server.evaluate_round`, and record and return its loss and metrics.

        A round that was finished before `--resume` returns the saved ones instead.
        """
        if self.progress.replaying:
            saved = _split_loss_and_metrics(self.progress.replay("evaluate"))
            return saved and (*saved, ([], []))
        result = evaluate_round(*args, **kwargs)
        self._raise_if_exchange_failed()
        self.progress.record_metrics("evaluate", result and _join_loss_and_metrics(*result[:2]))
        return result

    def _announce_instructions(self, instructions: Any) -> Any:
        """Tell the mailbox how many messages to wait for, and return `instructions` unchanged.

        Flower sends each instruction from a thread of its own, and all should go in one exchange.
        """
        count = len(instructions or ())
        self.federation.mailbox.expected_messages = min(count, self._server.max_workers or count)
        return instructions

    def _raise_if_exchange_failed(self) -> None:
        """Raise the error that ended an exchange, which Flower has taken for a client's failure."""
        if error := self.federation.mailbox.error:
            raise error


def on_flower_average(original: Any, strategy: object, /, *args: Any, **kwargs: Any) -> Any:
    """Call a stock averaging strategy's `aggregate_fit`, which is `original`, as a hook on it.

    It needs only the mean, so its reads of summed parameters do not make the partitions send their
    own arrays.
    """
    watched = [
        (*result.parameters.source, result.num_examples)
        for _, result in _results_in(args, kwargs)
        if isinstance(result.parameters, WatchedParameters)
    ]
    with flower_averaging(watched):
        return original(strategy, *args, **kwargs)


def _results_in(args: Any, kwargs: Any) -> Any:
    """Return the (client, result) pairs among the arguments of an aggregation."""
    results = args[1] if len(args) > 1 else kwargs.get("results")
    return results if isinstance(results, list | tuple) else ()


def _sort_by_node(results: Any) -> None:
    """Put Flower's list of results in the order of their nodes.

    Flower takes them from a set, so their order, and the last bits of their mean, are by chance.
    """
    if isinstance(results, list) and all(isinstance(pair, tuple) for pair in results):
        results.sort(key=lambda pair: getattr(pair[0], "node_id", 0))


def _model_in(result: Any) -> list[Array]:
    """Return the arrays in the result of `aggregate_fit`, or an empty list if it has none."""
    model = _as_model(result[0] if isinstance(result, tuple) and result else None)
    return [] if isinstance(model, OwnModel) else list(model.values())


def _as_model(parameters: Any) -> dict[str, Array] | OwnModel:
    """Return the tensors of Flower's `Parameters` as arrays named "0", "1" and so on.

    Flower's `Server` never looks into the model, so a strategy may use any other object instead.
    """
    is_flowers = isinstance(parameters, WatchedParameters) or (
        isinstance(parameters, Parameters) and vars(parameters).keys() <= {"tensors", "tensor_type"}
    )
    if not (is_flowers and all(isinstance(data, bytes) for data in parameters.tensors)):
        return OwnModel(parameters)
    kind = parameters.tensor_type
    return {str(i): Array("", (), kind, data) for i, data in enumerate(parameters.tensors)}


def _from_model(model: ArrayRecord | OwnModel) -> Any:
    """Return the `Parameters`, or the strategy's own object, that `model` was made from."""
    if isinstance(model, OwnModel):
        return model.value
    kind = next((array.stype for array in model.values()), "")
    return Parameters([array.data for array in model.values()], kind)


def _join_loss_and_metrics(loss: float | None, metrics: dict[str, Any] | None) -> dict[str, Any]:
    """Return an evaluation's loss and metrics as one dict, the form in which they are saved."""
    return {
        _LOSS: loss,
        **{_METRIC_NAMED_LOSS if k == _LOSS else k: v for k, v in (metrics or {}).items()},
    }


def _split_loss_and_metrics(
    joined: dict[str, Any] | None,
) -> tuple[float | None, dict[str, Any]] | None:
    """Split the dict in which an evaluation is saved into (loss, metrics). None gives None."""
    if joined is None:
        return None
    metrics = {_LOSS if k == _METRIC_NAMED_LOSS else k: v for k, v in joined.items() if k != _LOSS}
    return joined[_LOSS], metrics
