"""The two-layer code of the paper's Algorithm 1."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from device_agents.sums.decoder import MAX_AMPLIFICATION
from device_agents.sums.form import Vector, combine, padded
from hgc_fl.coding.allocation import CODE_AMPLIFICATION, LAYER_AMPLIFICATION, apportion
from hgc_fl.coding.layer import Layer


class NotDecodable(Exception):
    """The replies that have arrived do not determine the sum."""


@dataclass(frozen=True, eq=False)
class HierarchicalCode:
    """A gradient code over gateways, and inside each gateway over its workers.

    Build one with `balanced` or `from_loads`. Gateways, workers and shards count from 0. A coded
    message is one element longer than the vectors that it carries.
    """

    _top: Layer
    _sites: tuple[Layer, ...]

    @classmethod
    def balanced(
        cls,
        workers: Sequence[int],
        shards: int,
        gateway_stragglers: int = 0,
        worker_stragglers: int | Sequence[int] = 0,
        *,
        code: str = "roots",
    ) -> Self:
        """Build the paper's code, in which all workers have the same load as far as possible.

        Parameters
        ----------
        workers
            The number of workers of each gateway (m_i).
        shards
            The number of shards (K).
        gateway_stragglers, worker_stragglers
            How many may be missing (s_e and s_w). The second may differ by gateway.
        code
            "roots", or "repetition" if two replicas of a shard may give different vectors.
        """
        tolerances = np.broadcast_to(worker_stragglers, len(workers)).tolist()
        if shards < 1 or not len(workers) or min(workers) < 1:
            raise ValueError("a code needs a shard, a gateway, and a worker in each gateway")
        if not 0 <= gateway_stragglers < len(workers):
            raise ValueError(f"gateway_stragglers must be from 0 to {len(workers) - 1}")
        for count, tolerance in zip(workers, tolerances, strict=True):
            if not 0 <= tolerance < count:
                raise ValueError(f"worker_stragglers must be from 0 to {count - 1}")
        shares = apportion(shards * (gateway_stragglers + 1), workers, [shards] * len(workers))

        def loads(gateway: int, held: int) -> Sequence[int]:
            """Return equal loads for the workers of a gateway that has `held` shards."""
            count, replicas = workers[gateway], tolerances[gateway] + 1
            return list(apportion(held * replicas, [1] * count, [held] * count))

        return cls(*_build(shards, shares.tolist(), loads, code))

    @classmethod
    def from_loads(cls, shards: int, shares: Sequence[int], loads: Sequence[Sequence[int]]) -> Self:
        """Build a "roots" code with unequal loads.

        `shares[i]` is gateway i's number of shards, and `loads[i][j]` that of its worker j. The
        shares add up to s_e + 1 times `shards`, and a gateway's loads to s_w + 1 times its share.
        """
        if len(loads) != len(shares):
            raise ValueError(
                "shares and loads need one entry for each gateway, "
                f"but their lengths are {len(shares)} and {len(loads)}"
            )

        def fitted(gateway: int, held: int) -> Sequence[int]:
            """Return a gateway's given loads, rescaled if grouping changed its share to `held`."""
            given, share = np.array(loads[gateway], int), shares[gateway]
            if share and held != share and not given.sum() % share:
                active = np.flatnonzero(given)
                total = held * (given.sum() // share)
                given[active] = apportion(total, given[active].tolist(), [held] * len(active))
            return list(given)

        return cls(*_build(shards, shares, fitted, "roots"))

    def shards_of(self, gateway: int, worker: int | None = None) -> list[int]:
        """Return the shards of a worker, or of the whole gateway if no worker is given."""
        site = self._site(gateway, [] if worker is None else [worker])
        return list(site.shards if worker is None else site.coefficients(worker))

    def coefficients(self, gateway: int, worker: int | None = None) -> dict[int, float]:
        """Return the coefficient of each shard in a worker's reply, or in a gateway's."""
        site = self._site(gateway, [] if worker is None else [worker])
        outer = self._top.coefficients(gateway)
        if worker is None:
            return outer
        return {shard: outer[shard] * inner for shard, inner in site.coefficients(worker).items()}

    def encode(self, gateway: int, worker: int, vectors: Mapping[int, ArrayLike]) -> Vector:
        """Return a worker's reply, from one vector for each shard that it holds."""
        coefficients = self.coefficients(gateway, worker)
        if missing := sorted(set(coefficients) - set(vectors)):
            raise ValueError(
                f"worker {worker} of gateway {gateway} also holds shards {missing}; "
                "give a vector for each"
            )
        length = _common_length({shard: vectors[shard] for shard in coefficients or vectors})
        terms = ((c, _resized(vectors[k], padded(length))) for k, c in coefficients.items())
        return _resized(combine(terms, padded(length)), length + 1)

    def decode_gateway(self, gateway: int, replies: Mapping[int, ArrayLike]) -> Vector:
        """Return a gateway's coded sum from its workers' replies, or raise `NotDecodable`."""
        return _decode(self._site(gateway, list(replies)), replies, f"gateway {gateway}'s workers")

    def decode(self, parts: Mapping[int, ArrayLike]) -> Vector:
        """Return the sum over all shards from the gateways' sums, or raise `NotDecodable`."""
        for gateway in parts:
            self._site(gateway, [])
        return _decode(self._top, parts, "the gateways")[:-1]

    def _site(self, gateway: int, workers: Sequence[int]) -> Layer:
        """Return a gateway's layer, or raise `ValueError` if it or a worker does not exist."""
        if not 0 <= gateway < len(self._sites):
            raise ValueError(f"gateway {gateway} is not from 0 to {len(self._sites) - 1}")
        site = self._sites[gateway]
        for worker in workers:
            if not 0 <= worker < len(site.loads):
                raise ValueError(f"worker {worker} is not from 0 to {len(site.loads) - 1}")
        return site


def layers(code: HierarchicalCode) -> tuple[Layer, tuple[Layer, ...]]:
    """Return the gateways' layer and each site's, for the planners. They are not public."""
    return code._top, code._sites


def _build(
    shards: int, shares: Sequence[int], loads: Callable[[int, int], Sequence[int]], family: str
) -> tuple[Layer, tuple[Layer, ...]]:
    """Return the gateways' layer and the sites' layers.

    They are split into groups only if together they magnify rounding errors too much. `shares` is
    each gateway's number of shards, and `loads(gateway, share)` gives its workers' loads.
    """
    alone = 0.9 * MAX_AMPLIFICATION

    def sites_under(top: Layer, limit: float) -> tuple[Layer, ...]:
        shares = (list(top.coefficients(gateway)) for gateway in range(len(top.loads)))
        return tuple(Layer.build(s, loads(i, len(s)), family, limit) for i, s in enumerate(shares))

    whole = Layer.build(range(shards), shares, family, alone)
    for limit in (alone, LAYER_AMPLIFICATION, 1.0):
        top = whole if limit == alone else Layer.build(range(shards), shares, family, limit)
        if top.loads == whole.loads:  # A split that moves no load costs nothing.
            sites = sites_under(top, alone)
            if top.amplification * max(s.amplification for s in sites) <= CODE_AMPLIFICATION:
                return top, sites
    top = Layer.build(range(shards), shares, family, LAYER_AMPLIFICATION)
    return top, sites_under(top, min(alone, CODE_AMPLIFICATION / top.amplification))


def _decode(layer: Layer, replies: Mapping[int, ArrayLike], who: str) -> Vector:
    """Return a layer's sum from its nodes' replies. `who` names the nodes in the error."""
    weights = layer.decoder.weights(replies.keys())
    if weights is None:
        missing = [node for node, load in enumerate(layer.loads) if load and node not in replies]
        raise NotDecodable(
            f"cannot decode: of {who}, {missing} are missing, "
            f"and the code tolerates the loss of {layer.stragglers}"
        )
    length = _common_length({node: replies[node] for node in weights})
    even = length - length % 2
    terms = ((weight, _resized(replies[node], even)) for node, weight in weights.items())
    return _resized(combine(terms, even), length)


def _common_length(vectors: Mapping[int, ArrayLike]) -> int:
    """Return the length of the vectors, or raise `ValueError` unless they are flat and match."""
    shapes = {np.shape(vector) for vector in vectors.values()}
    if len(shapes) > 1 or any(len(shape) != 1 for shape in shapes):
        raise ValueError(f"vectors must be flat and equally long, not of shapes {sorted(shapes)}")
    return shapes.pop()[0] if shapes else 0


def _resized(vector: ArrayLike, length: int) -> Vector:
    """Return `vector` as float32, cut or padded with zeros to `length`."""
    flat = np.ascontiguousarray(vector, np.float32)
    return flat[:length] if len(flat) >= length else np.pad(flat, (0, length - len(flat)))
