"""Lets a wrapped strategy see every reply as in Flower, although their arrays were summed.

Each reply has its own node and metrics. What its arrays hold depends on who reads them:

    Flower's own averaging, of all replies with their weights     the mean, which is its result
    a strategy's own aggregation, with `averages=True`            the mean, as it has promised
    anyone else                                                   the node's own arrays

In the last case the nodes are asked again, and no more sums are tried. So that this is rare, code
that could read the arrays is first watched for one round of single replies.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import numpy as np
from flwr.app import Array
from flwr.common import Parameters

from device_agents.compute.partition.records import view
from hgc_fl.flower.exchange.exchange import Exchange


class ReplyAccess:
    """Gives out the arrays of one exchange's replies, and records who has read them."""

    def __init__(self, exchange: Exchange, exchange_lock: AbstractContextManager[Any]) -> None:
        """Give out the arrays of `exchange`, none of which has been read yet.

        `exchange_lock` keeps other threads from sending while partitions are asked again.
        """
        self.exchange, self._exchange_lock = exchange, exchange_lock
        self.mean_is_enough = False
        """Set while an aggregation runs that has promised, by `averages=True`, to need no more."""
        self.in_flower_averaging = False
        """Set while Flower's own averaging is reading the arrays."""
        self.averaged = False
        """Whether Flower's averaging has been given all the replies, with their own weights."""
        self.nodes_read: set[int] = set()
        """The nodes whose arrays the user's code has read."""
        self.user_got_mean = False
        """Whether the user's code has been given the mean in place of a node's own arrays."""

    def arrays(self, node: int) -> Mapping[str, Array]:
        """Return the arrays of a node's reply, as the present reader should see them.

        Flower's averaging, and an aggregation with `averages=True`, get the mean if the node was
        summed. Any other reader gets the node's own arrays, for which the partitions may have to
        run again.
        """
        if not self.in_flower_averaging:
            self.nodes_read.add(node)
            if not self.mean_is_enough:
                self.require_single_replies("the app reads the replies' arrays")
            self.user_got_mean = self.user_got_mean or node in self.exchange.summed
        return self.exchange.arrays[node]

    def require_single_replies(self, reason: str) -> None:
        """Stop summing, and fetch each node's own arrays. `reason` is shown to the user."""
        with self._exchange_lock:
            self.exchange.give_up_sums(reason, mean_was_used=self.averaged)


class WatchedArray(Array):
    """An `Array` in a reply that fetches its bytes from a `ReplyAccess` whenever they are read."""

    def __init__(self, access: ReplyAccess, node: int, name: str) -> None:
        """Stand for the array `name` of a node's reply, whose bytes `access` gives when read."""
        like = access.exchange.arrays[node][name]
        vars(self).update(dtype=like.dtype, shape=like.shape, stype=like.stype)
        self.source = access, node, name

    @property
    def is_overwritten(self) -> bool:
        """Whether the strategy has assigned bytes of its own to `data`."""
        return "data" in vars(self)

    @property
    def data(self) -> bytes:
        """The array's bytes. A read may rerun the partitions, to undo a sum of their arrays."""
        if self.is_overwritten:
            own: bytes = vars(self)["data"]
            return own
        access, node, name = self.source
        array = access.arrays(node)[name]
        vars(self).update(dtype=array.dtype)
        return array.data

    @data.setter
    def data(self, value: bytes) -> None:
        vars(self)["data"] = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Array) and _constructor_arguments(self) == _constructor_arguments(
            other
        )

    def __reduce_ex__(self, _: object) -> Any:
        """Make `pickle` and `copy` give an ordinary `Array`."""
        return Array, _constructor_arguments(self)


class WatchedParameters(Parameters):
    """The older API's `Parameters` in a reply, which fetch their tensors from a `ReplyAccess`."""

    def __init__(self, access: ReplyAccess, node: int, tensor_type: str) -> None:
        """Stand for the parameters of a node's reply, whose bytes `access` gives when read."""
        self.source, self.tensor_type = (access, node), tensor_type

    @property
    def is_overwritten(self) -> bool:
        """Whether `tensors` holds a list of its own, which the user's code has assigned or read."""
        return "tensors" in vars(self)

    @property
    def tensors(self) -> list[bytes]:
        """The tensors' bytes. A read may rerun the partitions, to undo a sum of their arrays."""
        if self.is_overwritten:
            own: list[bytes] = vars(self)["tensors"]
            return own
        access, node = self.source
        found = [array.data for array in access.arrays(node).values() if array.data]
        if not access.in_flower_averaging:  # The reader may change the list.
            self.tensors = found
        return found

    @tensors.setter
    def tensors(self, value: list[bytes]) -> None:
        vars(self)["tensors"] = value

    def __reduce_ex__(self, _: object) -> Any:
        """Make `pickle` and `copy` give ordinary `Parameters`."""
        return Parameters, (self.tensors, self.tensor_type)


@contextmanager
def flower_averaging(replies: Iterable[tuple[ReplyAccess, int, object]]) -> Iterator[None]:
    """Mark a block in which Flower's own averaging reads replies, and so may be given the mean.

    `replies` has each reply's `ReplyAccess`, its node, and the weight that it has at this point. If
    the strategy has dropped or reweighted any, the mean would be wrong, so each node's own arrays
    are fetched first.
    """
    weights: dict[ReplyAccess, list[tuple[int, object]]] = {}
    for access, node, weight in replies:
        weights.setdefault(access, []).append((node, weight))
    for access, pairs in weights.items():
        if len(pairs) == len(access.exchange.weights) and dict(pairs) == access.exchange.weights:
            access.averaged = True
        else:
            access.require_single_replies("the strategy drops, changes or reweights some replies")
    outermost = [access for access in weights if not access.in_flower_averaging]
    for access in outermost:
        access.in_flower_averaging = True
    try:
        yield
    finally:
        for access in outermost:
            access.in_flower_averaging = False


def is_weighted_mean(result: Sequence[Array], accesses: Sequence[ReplyAccess]) -> bool:
    """Return whether a strategy's `result` is its replies' weighted mean, up to rounding error.

    `accesses` hold the replies' arrays and weights, one for each of the round's exchanges.
    """
    exchanges = [access.exchange for access in accesses]
    weights = [weight for exchange in exchanges for weight in exchange.weights.values()]
    replies = [list(e.arrays[node].values()) for e in exchanges for node in e.weights]
    if not sum(weights) or any(len(reply) != len(result) for reply in replies):
        return False
    for found, *arrays in zip(map(view, result), *(map(view, r) for r in replies), strict=True):
        if found is None or any(a is None or a.shape != found.shape for a in arrays):
            return False
        terms = zip(weights, arrays, strict=True)
        mean = sum(np.multiply(w / sum(weights), a, dtype=np.float64) for w, a in terms)
        tolerance = 1e-6 * np.abs(mean).max(initial=0) + (found.dtype.kind != "f")
        if not np.allclose(found, mean, 0, tolerance):
            return False
    return True


def _constructor_arguments(array: Array) -> tuple[Any, ...]:
    """Return an array's (dtype, shape, stype, data). Reading data may set dtype, so it is first."""
    data = array.data
    return array.dtype, array.shape, array.stype, data
