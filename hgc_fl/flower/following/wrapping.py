"""Tells which strategies need only the weighted mean of the updates, and so can use a sum."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from flwr.server import strategy as older
from flwr.serverapp import strategy as stock

_AVERAGING_STRATEGIES = ("FedAvg", "FedAvgM", "FedProx", "FedAdam", "FedYogi", "FedAdagrad")
OLDER_AVERAGING = [getattr(older, kind) for kind in _AVERAGING_STRATEGIES]
_NEEDS_SINGLE_REPLIES = {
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
"""Why each of Flower's strategies needs every update, by the start of its name in either API."""
_NEEDS_FRESH_REPLIES = {
    "FedXgb": "joins trees, which do not add up",
    "DifferentialPrivacy": "counts on each update being used only once",
    "DPFedAvg": "counts on each update being used only once",
}
"""Likewise, why a strategy cannot be given an estimate in place of a late reply."""


@dataclass(frozen=True)
class WrapperSettings:
    """What a tracker needs to know of a strategy that `CodedStrategy` wraps."""

    coding: Mapping[str, object]
    """The keys of the fleet file that the wrapper's keyword arguments override."""
    single_replies_reason: str
    """Why the strategy must have single replies, or empty if a sum may do."""
    custom_aggregation: bool
    """Whether code of the user's aggregates the replies."""
    averages: bool
    """The user's promise that the aggregation needs only the weighted mean."""


class StrategyWrapper:
    """The base of `CodedStrategy`, by which this package recognises it without importing it."""

    strategy: Any

    @property
    def _wrapper_settings(self) -> WrapperSettings:
        """The wrapper's options, and what the wrapped strategy's class says about summing."""
        raise NotImplementedError


def single_replies_reason(strategy: object) -> str:
    """Return why a strategy needs each update, as FedMedian does, or "" if no reason is known.

    Only Flower's own strategies, and their subclasses, are recognised.
    """
    return _reason_for(strategy, _NEEDS_SINGLE_REPLIES)


def no_estimates_reason(strategy: object) -> str:
    """Return why a quorum must not estimate a strategy's late replies, or "" if no reason is known.

    Only Flower's own strategies, and their subclasses, are recognised.
    """
    return _reason_for(strategy, _NEEDS_FRESH_REPLIES)


def adds_noise(strategy: object) -> bool:
    """Return whether a strategy is one of Flower's for differential privacy, or a subclass."""
    return bool(_reason_for(strategy, dict.fromkeys(("DifferentialPrivacy", "DPFedAvg"), "")))


def _reason_for(strategy: object, reasons: Mapping[str, str]) -> str:
    """Return the strategy's name with its reason, if it is one of Flower's that `reasons` lists."""
    name = type(strategy).__name__
    for kind in (kind for kind in type(strategy).__mro__ if kind.__module__.startswith("flwr.")):
        for start, reason in reasons.items():
            if kind.__name__.startswith(start):
                return f"{name} {reason}"
    return ""


def has_custom_aggregation(strategy: object) -> bool:
    """Return whether a strategy aggregates with other code than a stock FedAvg-like strategy's."""
    newer = isinstance(strategy, stock.Strategy)
    known = [getattr(stock if newer else older, kind) for kind in _AVERAGING_STRATEGIES]
    for method in ("aggregate_train", "_check_and_log_replies") if newer else ("aggregate_fit",):
        own = getattr(getattr(strategy, method, None), "__func__", None)
        if own is None or own not in [getattr(kind, method, None) for kind in known]:
            return True
    return False
