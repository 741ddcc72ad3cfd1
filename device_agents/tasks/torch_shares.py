"""Finds how a loss of all the samples follows from the losses of its shards.

A plain mean is the mean of the shards' losses, weighted by their sizes. With class weights, or with
labels to ignore, torch divides by the weights of the labels instead, so those must weigh the
shards. A loss says nothing of this, so it is tried on made-up labels: in a batch, each sample's
gradient is its gradient alone, times its share of the batch's weight.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Callable

import numpy as np
import torch
from torch import Tensor

from device_agents.protocol.arrays import Array
from device_agents.shards.preparing.labels import weight_of

_MOST_CLASSES = 1000
_MOST_ELEMENTS = 100_000_000
"""A class takes two calls of the loss, so only some are tried if they are many or large."""

_TOLERANCE = 1e-3


class LossTrial:
    """`output` is a module's for some samples, and `batch` turns labels into a tensor."""

    def __init__(
        self, loss: Callable[[Any, Tensor], Tensor], output: Any, batch: Callable[[Array], Tensor]
    ) -> None:
        self._loss, self._output, self._batch = loss, output, batch

    def class_weights(self, classes: int, shape: tuple[int, ...]) -> Array:
        """Return what each class would weigh if the loss were a weighted mean. A usual one is 1."""
        size = self._gradient([0, 0], np.zeros((2, *shape), np.int64))[0].size
        few = max(2, min(_MOST_CLASSES, _MOST_ELEMENTS // max(size, 1)) // 2)
        tried = sorted({*range(min(few, classes)), *range(max(0, classes - few), classes)})
        # A batch has two samples, since a loss that calls `squeeze` fails on one.
        alone = {c: self._norms([c, c], shape)[0] for c in tried}
        counted = [c for c in tried if alone[c] > 0]  # The mean of no weight at all is NaN.
        weights = np.ones(classes)
        weights[tried] = 0.0
        for c in counted:
            first, own = self._norms([counted[0], c], shape)
            weights[c] = (own / alone[c]) / (first / alone[counted[0]])
        weights[tried] /= np.median(weights[counted])
        return np.array([float(f"{weight:.6g}") for weight in weights])

    def splits(self, labels: Array, weights: Array | None) -> bool:
        """Say whether two parts of a batch give its gradient, weighted by size or by `weights`."""
        rows = list(range(len(labels)))
        parts = [rows[:2], rows[2:]]
        sizes = [
            len(p) * (1.0 if weights is None else weight_of(labels[p], weights)) for p in parts
        ]
        shares = (
            self._gradient(part, labels[part]) * size / sum(sizes)
            for part, size in zip(parts, sizes)
        )
        whole, joined = self._gradient(rows, labels), np.concatenate(list(shares))
        return not np.linalg.norm(whole - joined) > _TOLERANCE * np.linalg.norm(whole)

    def _norms(self, labels: Sequence[int], shape: tuple[int, ...]) -> Array:
        filled = np.stack([np.full(shape, label, np.int64) for label in labels])
        return np.asarray(np.linalg.norm(self._gradient([0] * len(labels), filled), axis=1))

    def _gradient(self, rows: list[int], labels: Array) -> Array:
        """Return the loss's gradient by some rows of the output, with a row for each."""
        leaves: list[Tensor] = []
        with torch.enable_grad():
            loss = self._loss(_rows_of(self._output, rows, leaves), self._batch(labels))
            found = torch.autograd.grad(loss, leaves, allow_unused=True)
        flat = [gradient.reshape(len(rows), -1) for gradient in found if gradient is not None]
        return np.asarray(torch.cat(flat, 1).cpu().double().numpy())


def _rows_of(output: Any, rows: list[int], leaves: list[Tensor]) -> Any:
    """Take some rows of a tensor, or of each in a tuple or a dict, and add these to `leaves`."""
    if isinstance(output, Mapping):
        return {key: _rows_of(part, rows, leaves) for key, part in output.items()}
    if isinstance(output, (tuple, list)):
        return tuple(_rows_of(part, rows, leaves) for part in output)
    if not isinstance(output, Tensor) or not output.ndim:
        return output
    if not output.is_floating_point():
        return output[rows]
    precise = output[rows] if output.dtype == torch.float64 else output[rows].float()
    leaves.append(precise.detach().requires_grad_())
    return leaves[-1]
