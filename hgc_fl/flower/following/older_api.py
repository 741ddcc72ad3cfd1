"""Follows a strategy of Flower's older API, as a `Server` runs it for a `server_fn`."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from flwr.app import Array
from flwr.common import Parameters
from flwr.server import Server

from hgc_fl.flower.following.federation import Federation
from hgc_fl.flower.following.patching import hooked
from hgc_fl.flower.following.replies import WatchedParameters, averaging
from hgc_fl.flower.following.strategy import Following
from hgc_fl.flower.following.wrapping import Wrapping

_LOSS = "loss"
_OWN_LOSS = "metrics' loss"
"""Where a metric called "loss" is kept, since the older API returns a loss beside its metrics."""


class OlderApi(Following):
    steps = ("configure_fit", "aggregate_fit", "configure_evaluate", "evaluate")
    weight_key = "num_examples"

    def __init__(
        self, federation: Federation, server: Server, strategy: Any, wrapping: Wrapping | None
    ) -> None:
        if wrapping and type(server).fit_round is not Server.fit_round:
            reason = wrapping.needs_each or "the Server has its own fit_round"
            wrapping = replace(wrapping, needs_each=reason)
        super().__init__(federation, strategy, wrapping, own_loop=False)
        self._server = server
        self.averaging.floats_only = True  # Flower treats integers in its own way.
        self.progress.state.watch_server(server)

    def fit(self, fit: Callable[..., Any], num_rounds: int, *more: Any, **named: Any) -> Any:
        server, self.progress.rounds = self._server, num_rounds
        if server.max_workers is None:  # Flower's default lets only a few clients work at a time.
            server.set_max_workers(self.federation.session.fleet.shards)
        rounds = {"fit_round": self._fit_round, "evaluate_round": self._evaluate_round}
        with self.active(), hooked(server, rounds):
            return fit(server, num_rounds, *more, **named)

    def configure_fit(self, own: Any, /, *given: Any, **named: Any) -> Any:
        instructions = own(*given, **named)
        self.configured = True
        return self._expect(instructions)

    def aggregate_fit(self, own: Any, /, *given: Any, **named: Any) -> Any:
        readings = {node: reading for reading in self.readings for node in reading.exchange.arrays}
        for client, result in _results_in(given, named) if readings else ():
            if reading := readings.get(client.node_id):
                kind = result.parameters.tensor_type
                result.parameters = WatchedParameters(reading, client.node_id, kind)
        return self.aggregate(lambda: own(*given, **named), _model_in)

    def configure_evaluate(self, own: Any, /, *given: Any, **named: Any) -> Any:
        return self._expect(own(*given, **named))

    def evaluate(self, own: Any, /, server_round: int, parameters: Parameters) -> Any:
        self._raise_error()
        self.progress.begin_with(_arrays(parameters))
        if self.progress.replaying:
            return _split(self.progress.replay("server"))
        result = own(server_round, parameters=parameters)
        self.progress.note("server", result and _joined(*result))
        return result

    def _fit_round(self, fit_round: Callable[..., Any], *given: Any, **named: Any) -> Any:
        self.begin_round()
        if self.progress.replaying:
            arrays, metrics = self.progress.saved_model().values(), self.progress.replay("train")
            kind = next((array.stype for array in arrays), "")
            parameters = Parameters([array.data for array in arrays], kind)
            return parameters, metrics or {}, ([], [])
        result = fit_round(*given, **named)
        self._raise_error()
        if result and result[0]:
            self.progress.set_model(_arrays(result[0]))
        self.progress.note("train", result and result[1])
        return result

    def _evaluate_round(self, evaluate_round: Callable[..., Any], *given: Any, **named: Any) -> Any:
        if self.progress.replaying:
            saved = _split(self.progress.replay("evaluate"))
            return saved and (*saved, ([], []))
        result = evaluate_round(*given, **named)
        self._raise_error()
        self.progress.note("evaluate", result and _joined(*result[:2]))
        return result

    def _expect(self, instructions: Any) -> Any:
        """Flower now sends each instruction from a thread of its own."""
        count = len(instructions or ())
        self.federation.mailbox.expected = min(count, self._server.max_workers or count)
        return instructions

    def _raise_error(self) -> None:
        if error := self.federation.mailbox.error:
            raise error


def on_average(original: Any, strategy: object, /, *given: Any, **named: Any) -> Any:
    """Enclose `aggregate_fit` of Flower's averaging strategies, for which the mean will do."""
    watched = [
        (*result.parameters.source, result.num_examples)
        for _, result in _results_in(given, named)
        if isinstance(result.parameters, WatchedParameters)
    ]
    with averaging(watched):
        return original(strategy, *given, **named)


def _results_in(given: Any, named: Any) -> Any:
    results = given[1] if len(given) > 1 else named.get("results")
    return results if isinstance(results, list | tuple) else ()


def _model_in(result: Any) -> list[Array]:
    parameters = result[0] if isinstance(result, tuple) and result else None
    return list(_arrays(parameters).values()) if isinstance(parameters, Parameters) else []


def _arrays(parameters: Parameters) -> dict[str, Array]:
    kind = parameters.tensor_type
    return {str(i): Array("", (), kind, data) for i, data in enumerate(parameters.tensors)}


def _joined(loss: float | None, metrics: dict[str, Any] | None) -> dict[str, Any]:
    return {_LOSS: loss, **{_OWN_LOSS if k == _LOSS else k: v for k, v in (metrics or {}).items()}}


def _split(joined: dict[str, Any] | None) -> tuple[float | None, dict[str, Any]] | None:
    if joined is None:
        return None
    metrics = {_LOSS if k == _OWN_LOSS else k: v for k, v in joined.items() if k != _LOSS}
    return joined[_LOSS], metrics
