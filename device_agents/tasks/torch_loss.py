"""Finds how the loss of all samples follows from the losses of their shards.

A plain mean is the mean of the shards' losses, weighted by their sizes. With class weights, or with
labels to ignore, torch divides by the total weight of the labels instead, so that total must be
each shard's weight. A loss does not say which it does, so it is evaluated on made-up labels: in a
batch, each sample's gradient is its gradient alone, times its fraction of the batch's weight.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Callable

import numpy as np
import torch
from torch import Tensor

from device_agents.protocol.arrays import Array
from device_agents.shards.preparing.labels import weight_of

_MAX_CLASSES_TRIED = 1000
_MAX_ELEMENTS_TRIED = 100_000_000
"""A class takes two calls of the loss, so only some are tried if they are many or large."""

_RELATIVE_TOLERANCE = 1e-3


class LossDryRun:
    """Evaluates a loss on made-up labels, to find its class weights and whether it can be split.

    `output` is the module's output for a few samples, and `batch` turns labels into a tensor.
    """

    def __init__(
        self, loss: Callable[[Any, Tensor], Tensor], output: Any, batch: Callable[[Array], Tensor]
    ) -> None:
        self._loss, self._output, self._batch = loss, output, batch

    def class_weights(self, classes: int, shape: tuple[int, ...]) -> Array:
        """Return each class's weight, supposing that the loss is a weighted mean.

        The weights are scaled so that their median is 1. `shape` is that of one sample's label.
        """
        size = self._output_gradient([0, 0], np.zeros((2, *shape), np.int64))[0].size
        few = max(2, min(_MAX_CLASSES_TRIED, _MAX_ELEMENTS_TRIED // max(size, 1)) // 2)
        tried = sorted({*range(min(few, classes)), *range(max(0, classes - few), classes)})
        # A batch has two samples, since a loss that calls `squeeze` fails on one.
        alone = {c: self._gradient_norms([c, c], shape)[0] for c in tried}
        counted = [c for c in tried if alone[c] > 0]  # The mean of no weight at all is NaN.
        weights = np.ones(classes)
        weights[tried] = 0.0
        for c in counted:
            first, own = self._gradient_norms([counted[0], c], shape)
            weights[c] = (own / alone[c]) / (first / alone[counted[0]])
        weights[tried] /= np.median(weights[counted])
        return np.array([float(f"{weight:.6g}") for weight in weights])

    def splits_exactly(self, labels: Array, weights: Array | None) -> bool:
        """Return whether the weighted gradients of two parts of a batch equal that of the whole.

        The parts are weighted by the class `weights` of their labels, or with None by their sizes.
        """
        rows = list(range(len(labels)))
        parts = [rows[:2], rows[2:]]
        sizes = [
            len(p) * (1.0 if weights is None else weight_of(labels[p], weights)) for p in parts
        ]
        shares = (
            self._output_gradient(part, labels[part]) * size / sum(sizes)
            for part, size in zip(parts, sizes)
        )
        whole, joined = self._output_gradient(rows, labels), np.concatenate(list(shares))
        return not np.linalg.norm(whole - joined) > _RELATIVE_TOLERANCE * np.linalg.norm(whole)

    def _gradient_norms(self, labels: Sequence[int], shape: tuple[int, ...]) -> Array:
        """Return each sample's gradient norm, in a batch of one output repeated with `labels`."""
        filled = np.stack([np.full(shape, label, np.int64) for label in labels])
        return np.asarray(np.linalg.norm(self._output_gradient([0] * len(labels), filled), axis=1))

    def _output_gradient(self, rows: list[int], labels: Array) -> Array:
        """Return the loss's gradient with respect to some `rows` of the output, row by row."""
        leaves: list[Tensor] = []
        with torch.enable_grad():
            loss = self._loss(_select_rows(self._output, rows, leaves), self._batch(labels))
            found = torch.autograd.grad(loss, leaves, allow_unused=True)
        flat = [gradient.reshape(len(rows), -1) for gradient in found if gradient is not None]
        return np.asarray(torch.cat(flat, 1).cpu().double().numpy())


def _select_rows(output: Any, rows: list[int], leaves: list[Tensor]) -> Any:
    """Return some `rows` of a tensor, or of each tensor in a tuple or a dict.

    Floating-point results require a gradient, and are appended to `leaves`.
    """
    if isinstance(output, Mapping):
        return {key: _select_rows(part, rows, leaves) for key, part in output.items()}
    if isinstance(output, (tuple, list)):
        return tuple(_select_rows(part, rows, leaves) for part in output)
    if not isinstance(output, Tensor) or not output.ndim:
        return output
    if not output.is_floating_point():
        return output[rows]
    precise = output[rows] if output.dtype == torch.float64 else output[rows].float()
    leaves.append(precise.detach().requires_grad_())
    return leaves[-1]
