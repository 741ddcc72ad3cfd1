"""Which strategies can be wrapped, and how their state is saved."""

from typing import Any

import numpy as np
from flwr.app import Array, ArrayRecord
from flwr.serverapp import strategy as stock

from device_agents.protocol.arrays import Arrays
from hgc_fl.errors import InputError

_AVERAGING = (
    *(stock.FedAvg, stock.FedAvgM, stock.FedProx),
    *(stock.FedAdam, stock.FedYogi, stock.FedAdagrad),
)
_NEEDS_EACH_UPDATE: dict[type | tuple[type, ...], str] = {
    stock.FedMedian: "takes the median of the clients' updates",
    stock.FedTrimmedAvg: "trims the clients' extreme updates",
    (stock.Krum, stock.MultiKrum, stock.Bulyan): "compares the clients' updates with each other",
    stock.QFedAvg: "weights each client's update by its own loss and norm",
    (stock.FedXgbBagging, stock.FedXgbCyclic): "joins trees, which do not add up",
    (
        stock.DifferentialPrivacyServerSideFixedClipping,
        stock.DifferentialPrivacyServerSideAdaptiveClipping,
    ): "clips each client's update",
    (
        stock.DifferentialPrivacyClientSideFixedClipping,
        stock.DifferentialPrivacyClientSideAdaptiveClipping,
    ): "scales its noise by counting the clients' own replies",
}
_STATE = ("current_arrays", "momentum_vector", "m_t", "v_t")
"""The attributes in which Flower's server optimisers keep their state."""


def require_averaging(strategy: object, opted_in: bool) -> None:
    """Refuse a strategy that would not give the same result from the weighted mean alone."""
    name = type(strategy).__name__
    if not isinstance(strategy, stock.Strategy):
        raise InputError(f"{name} is not a strategy object; pass one from flwr.serverapp.strategy")
    for kinds, reason in _NEEDS_EACH_UPDATE.items():
        if isinstance(strategy, kinds):
            raise InputError(
                f"{name} cannot be wrapped: it {reason}, and coding gives the server only the "
                "weighted mean of the updates; use FedAvg, FedAvgM, FedProx or a FedOpt strategy"
            )
    known = {kind.aggregate_train for kind in _AVERAGING}
    if not opted_in and type(strategy).aggregate_train not in known:
        raise InputError(
            f"{name} has its own aggregate_train, and will get one reply with the weighted mean of "
            "the updates; if that is all it needs, pass averages=True to CodedStrategy"
        )


def to_arrays(record: ArrayRecord) -> Arrays:
    return {name: array.numpy() for name, array in record.items()}


def to_record(arrays: Arrays) -> ArrayRecord:
    return ArrayRecord({name: Array(array) for name, array in arrays.items()})


def save_state(strategy: stock.Strategy) -> tuple[Arrays, dict[str, str]]:
    """Return the optimiser's arrays, and the kind of container that each set came from."""
    arrays, kinds = {}, {}
    for attribute in _STATE:
        value: Any = getattr(strategy, attribute, None)
        if isinstance(value, ArrayRecord):
            kinds[attribute], value = "record", to_arrays(value)
        elif isinstance(value, list):
            kinds[attribute], value = "list", dict(enumerate(value))
        elif isinstance(value, dict):
            kinds[attribute] = "dict"
        else:
            continue
        arrays.update({f"{attribute}/{key}": np.asarray(array) for key, array in value.items()})
    return arrays, kinds


def restore_state(strategy: stock.Strategy, arrays: Arrays, kinds: dict[str, str]) -> None:
    for attribute in kinds.keys() & set(_STATE):
        prefix = f"{attribute}/"
        own = {n.removeprefix(prefix): a for n, a in arrays.items() if n.startswith(prefix)}
        forms = {"record": to_record(own), "list": list(own.values()), "dict": own}
        setattr(strategy, attribute, forms[kinds[attribute]])
