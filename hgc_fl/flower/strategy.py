"""`CodedStrategy`: a Flower strategy that does not wait for slow or dead devices."""

from collections.abc import Iterable
from dataclasses import replace
from typing import TypedDict, Unpack

from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord
from flwr.serverapp import Grid
from flwr.serverapp.strategy import Result, Strategy

from hgc_fl.fleet.reading import override
from hgc_fl.flower.averaging import Arguments, AveragingMethod, EvaluateFn
from hgc_fl.flower.sessions import session_on
from hgc_fl.flower.wrapping import require_averaging
from hgc_fl.training.loop import train


class Coding(TypedDict, total=False):
    scheme: str
    code: str
    gateway_stragglers: int
    worker_stragglers: int
    min_gateway_stragglers: int
    min_worker_stragglers: int
    replan_every: int


class CodedStrategy(Strategy):
    """Wraps an averaging strategy, which then gets the result of all partitions in every round.

    The wrapped strategy sees one node for each partition, and samples and configures them as
    usual. Each partition is trained on several workers, and the exact weighted mean is decoded from
    the fastest (Tang et al., "Design and Optimization of Hierarchical Gradient Coding for
    Distributed Learning at Edge Devices").

    Parameters
    ----------
    strategy : Strategy
        FedAvg, FedAvgM, FedProx, FedAdam, FedYogi, FedAdagrad, or one of your own.
    averages : bool (default: False)
        Promises that your own `aggregate_train` needs only the weighted mean of the updates.
    **coding
        Keys of the fleet file's `[coding]` table, such as `scheme="jncss"`. They win over the file.
    """

    def __init__(
        self, strategy: Strategy, *, averages: bool = False, **coding: Unpack[Coding]
    ) -> None:
        require_averaging(strategy, averages)
        for key in coding.keys() - Coding.__annotations__.keys():
            raise TypeError(f"CodedStrategy has no argument {key!r}")
        self.strategy = strategy
        self._coding = coding

    def start(
        self,
        grid: Grid,
        initial_arrays: ArrayRecord,
        num_rounds: int = 3,
        timeout: float = 3600,
        train_config: ConfigRecord | None = None,
        evaluate_config: ConfigRecord | None = None,
        evaluate_fn: EvaluateFn | None = None,
    ) -> Result:
        """Train as `Strategy.start` does, on `MqttGrid` or on the grid of `flwr run`.

        A round that cannot finish within `timeout` seconds raises `RunError`. It is never
        aggregated in part.
        """
        session = session_on(grid)
        session = replace(session, fleet=override(session.fleet, self._coding))
        arguments = Arguments(
            initial_arrays,
            ConfigRecord() if train_config is None else train_config,
            ConfigRecord() if evaluate_config is None else evaluate_config,
            evaluate_fn,
        )
        method = AveragingMethod(self.strategy, arguments, session)
        train(method, session.connect(None), session, num_rounds, timeout)
        return method.result

    def summary(self) -> None:
        self.strategy.summary()

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        return self.strategy.configure_train(server_round, arrays, config, grid)

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        return self.strategy.aggregate_train(server_round, replies)

    def configure_evaluate(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        return self.strategy.configure_evaluate(server_round, arrays, config, grid)

    def aggregate_evaluate(
        self, server_round: int, replies: Iterable[Message]
    ) -> MetricRecord | None:
        return self.strategy.aggregate_evaluate(server_round, replies)
