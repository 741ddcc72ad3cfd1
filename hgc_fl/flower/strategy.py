"""`CodedStrategy`: has the gateways sum the replies to a Flower strategy.

An app's module that imports it is often loaded by every partition's process too. So the rest of
the server is imported only when a strategy runs.
"""

from collections.abc import Callable
from functools import wraps
from typing import TYPE_CHECKING, Any, TypedDict, Unpack

from flwr.server.strategy import Strategy as OlderStrategy
from flwr.serverapp import Grid
from flwr.serverapp.strategy import Result, Strategy

from hgc_fl.errors import InputError
from hgc_fl.flower.following.wrapping import (
    StrategyWrapper,
    WrapperSettings,
    has_custom_aggregation,
    single_replies_reason,
)

_COPY_METHODS = ("__deepcopy__", "__setstate__")
"""Never delegated, since `copy` and `pickle` would take the strategy's for the wrapper's."""


class CodingKeys(TypedDict, total=False):
    """The fleet file's keys that `CodedStrategy` accepts as keyword arguments."""

    scheme: str
    code: str
    gateway_stragglers: int
    worker_stragglers: int
    min_gateway_stragglers: int
    min_worker_stragglers: int
    replan_every: int
    bits: int
    move_partitions: bool
    quorum: float
    max_staleness: int


def _delegated(name: str) -> Callable[..., Any]:
    """Return a `CodedStrategy` method that calls the wrapped strategy's method `name`.

    The method shows Flower's signature, but passes on whatever arguments it gets.
    """

    @wraps(getattr(Strategy, name, None) or getattr(OlderStrategy, name), updated=())
    def method(self: "CodedStrategy", *args: Any, **kwargs: Any) -> Any:
        """Call the wrapped strategy's method. Before training, tell the user if there is no sum."""
        if name in ("configure_train", "configure_fit"):
            from hgc_fl.flower.following import hooks

            hooks.note_outside_caller((*args, *kwargs.values()))
        return getattr(self.strategy, name)(*args, **kwargs)

    return method


class CodedStrategy(StrategyWrapper, Strategy):
    """Wraps a strategy so that its updates are summed on the way up, with the paper's codes.

    The result is the wrapped strategy's, and so are `start` and all other methods and attributes.
    Where a strategy or a reply does not suit a sum, single replies are used, with a note. The codes
    are from Tang et al., "Design and Optimization of Hierarchical Gradient Coding for Distributed
    Learning at Edge Devices".

    Parameters
    ----------
    strategy : Strategy
        From `flwr.serverapp.strategy`, or from the older `flwr.server.strategy`. FedAvg, FedAvgM,
        FedProx, FedAdam, FedYogi and FedAdagrad are summed, and so is a subclass that leaves the
        arrays to them.
    averages : bool (default: False)
        Promises that your own `aggregate_train` needs only the weighted mean of the updates. It
        still gets every reply, with its node and metrics, and with that mean as its arrays.
    **coding
        Keys of the fleet file's `[coding]` table, such as `scheme="jncss"`, and `move_partitions`,
        `quorum` and `max_staleness`. They win over the file.
    """

    def __init__(
        self,
        strategy: Strategy | OlderStrategy,
        *,
        averages: bool = False,
        **coding: Unpack[CodingKeys],
    ) -> None:
        """Wrap `strategy`, which may be of either Flower API.

        `averages` promises that its own aggregation needs only the weighted mean of the updates.
        `coding` overrides the fleet file's `[coding]` keys, `move_partitions`, `quorum` and
        `max_staleness`.
        """
        if not isinstance(strategy, Strategy | OlderStrategy):
            name = getattr(strategy, "__name__", type(strategy).__name__)
            raise InputError(f"{name} is not a strategy object; pass one such as FedAvg()")
        for key in coding.keys() - CodingKeys.__annotations__.keys():
            raise TypeError(f"CodedStrategy has no argument {key!r}")
        vars(self).update(strategy=strategy, _averages=averages, _coding=coding)

    @property
    def _wrapper_settings(self) -> WrapperSettings:
        """This wrapper's options, and whether the wrapped strategy's class allows a sum."""
        wrapped = self.strategy
        return WrapperSettings(
            self._coding,
            single_replies_reason(wrapped),
            has_custom_aggregation(wrapped),
            self._averages,
        )

    def __getattr__(self, name: str) -> Any:
        """Return the wrapped strategy's attribute."""
        if "strategy" not in vars(self) or name in _COPY_METHODS:
            raise AttributeError(name)
        return getattr(self.strategy, name)

    def __setattr__(self, name: str, value: object) -> None:
        """Set the wrapped strategy's attribute, unless `name` is one of the wrapper's own."""
        if name in vars(self):
            vars(self)[name] = value
        else:
            setattr(self.strategy, name, value)

    def __delattr__(self, name: str) -> None:
        delattr(self.strategy, name)

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *dir(self.strategy)})

    def __repr__(self) -> str:
        return f"CodedStrategy({self.strategy!r})"

    def _start(self, *args: Any, **kwargs: Any) -> Result:
        """Run the wrapped strategy's `start` with the updates summed, and return its result.

        This is the public `start`, and passes on its arguments: the grid, the first model, the
        number of rounds and so on. The grid may be an `MqttGrid`, or a SuperLink's under `flwr
        run`.
        """
        from hgc_fl.flower.following import hooks
        from hgc_fl.flower.grid import federation_of
        from hgc_fl.flower.sessions import partition_grid

        if not isinstance(self.strategy, Strategy):
            raise InputError(
                "a strategy of the older API has no start(); return it from server_fn instead"
            )
        given_grid = next((a for a in (*args, *kwargs.values()) if isinstance(a, Grid)), None)
        if given_grid is None:
            raise TypeError("start() needs the ServerApp's grid as an argument")
        grid = partition_grid(given_grid)
        args = tuple(grid if argument is given_grid else argument for argument in args)
        kwargs = {
            key: grid if argument is given_grid else argument for key, argument in kwargs.items()
        }
        wrapped, federation = self.strategy, federation_of(grid)
        with hooks.tracking_strategies(grid, federation):
            result: Result = hooks.call_start(
                federation, wrapped, self._wrapper_settings, wrapped.start, args, kwargs
            )
        return result

    if not TYPE_CHECKING:
        start = wraps(Strategy.start, assigned=(), updated=())(_start)

    summary = _delegated("summary")
    configure_train = _delegated("configure_train")
    configure_fit = _delegated("configure_fit")
    aggregate_train = _delegated("aggregate_train")
    configure_evaluate = _delegated("configure_evaluate")
    aggregate_evaluate = _delegated("aggregate_evaluate")
