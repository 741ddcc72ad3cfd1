"""Which strategies give the same result from the weighted mean of the updates alone."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from flwr.server import strategy as older
from flwr.serverapp import strategy as stock

_AVERAGING = ("FedAvg", "FedAvgM", "FedProx", "FedAdam", "FedYogi", "FedAdagrad")
OLDER_AVERAGING = [getattr(older, kind) for kind in _AVERAGING]
_NEEDS_EACH = {
    "FedMedian": "takes the median of the updates",
    "FedTrimmedAvg": "trims the extreme updates",
    "Krum": "compares the updates with each other",
    "MultiKrum": "compares the updates with each other",
    "Bulyan": "compares the updates with each other",
    "QFedAvg": "weights each update by its own loss and norm",
    "FedXgb": "joins trees, which do not add up",
    "DifferentialPrivacyServerSide": "clips each update",
    "DifferentialPrivacyClientSide": "scales its noise by counting the replies",
    "DPFedAvg": "gives each update the same weight",
}
"""Flower's strategies of both APIs, by the start of their names."""


@dataclass(frozen=True)
class Wrapping:
    """What `CodedStrategy` adds to a strategy's run."""

    coding: Mapping[str, object]
    needs_each: str
    """Why the strategy must have single replies. Empty if it need not."""
    own_aggregation: bool
    """Whether code of the user's aggregates the replies."""
    averages: bool


class Wrapper:
    """The part of `CodedStrategy` that the rooms below it know."""

    strategy: Any

    @property
    def _wrapping(self) -> Wrapping:
        raise NotImplementedError


def needs_each(strategy: object) -> str:
    name = type(strategy).__name__
    for kind in (kind for kind in type(strategy).__mro__ if kind.__module__.startswith("flwr.")):
        for start, reason in _NEEDS_EACH.items():
            if kind.__name__.startswith(start):
                return f"{name} {reason}"
    return ""


def has_own_aggregation(strategy: object) -> bool:
    newer = isinstance(strategy, stock.Strategy)
    known = [getattr(stock if newer else older, kind) for kind in _AVERAGING]
    for method in ("aggregate_train", "_check_and_log_replies") if newer else ("aggregate_fit",):
        own = getattr(getattr(strategy, method, None), "__func__", None)
        if own is None or own not in [getattr(kind, method, None) for kind in known]:
            return True
    return False
