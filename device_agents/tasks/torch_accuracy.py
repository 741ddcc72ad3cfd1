"""A module's accuracy, where its loss shows how its output names a class.

An output does not say whether it holds logits, probabilities, distances or something else. The
loss does: it is tried on made-up outputs, and a reading counts only if the loss rewards it.
"""

from __future__ import annotations

import math
from typing import Callable

import torch
from torch import Tensor

from device_agents.shards.preparing.labels import IGNORED

Loss = Callable[[Tensor, Tensor], Tensor]


def accuracy_of(output: object, target: Tensor, classes: int, loss: Loss) -> float | None:
    """Return the share of the labels that `output` gets right, or None if that is not certain."""
    if not isinstance(output, Tensor) or not output.is_floating_point() or output.isnan().any():
        return None
    if output.numel() != target.numel():
        predicted = _highest(output, target, classes, loss)
    elif classes <= 2 and (target.ndim == 1 or output.ndim > target.ndim):
        predicted = _above_threshold(output, target, loss)
    else:
        return None
    if predicted is None:
        return None
    return float((predicted == target)[target != IGNORED].cpu().double().mean())


def _highest(output: Tensor, target: Tensor, classes: int, loss: Loss) -> Tensor | None:
    """Find the one axis along which the loss wants the label's place to be highest."""
    found, labels = [], torch.arange(target.numel(), device=target.device).reshape(target.shape)
    labels = (labels + labels // 3) % classes
    for axis in range(1, output.ndim):
        width = output.shape[axis]
        others = [n for a, n in enumerate(output.shape) if a != axis and n != 1]
        if width >= max(classes, 2) and others == [n for n in target.shape if n != 1]:
            places = labels.reshape(*output.shape[:axis], 1, *output.shape[axis + 1 :])
            low = torch.full_like(output, 0.1 / (width - 1))
            right, wrong = (
                _tried(loss, low.scatter(axis, (places + shift) % width, 0.9), labels)
                for shift in (0, 1)
            )
            if right < wrong:
                found.append((right, axis))
    return output.argmax(min(found)[1]).reshape(target.shape) if found else None


def _above_threshold(output: Tensor, target: Tensor, loss: Loss) -> Tensor | None:
    """A logit is better for class 0 the further it is below 0, and a probability is not."""

    def at(value: float, label: int) -> float:
        # On the CPU a probability out of range is an exception; on CUDA it would end the process.
        return _tried(
            loss,
            torch.full(output.shape, value, dtype=output.dtype),
            torch.full(target.shape, label),
        )

    if not (at(0.9, 1) < at(0.1, 1) and at(0.1, 0) < at(0.9, 0)):
        return None
    logits = at(-0.5, 0) < 0.99 * at(0.0, 0) and math.isfinite(at(-0.5, 1))
    return (output.reshape(target.shape) > (0.0 if logits else 0.5)).long()


def _tried(loss: Loss, output: Tensor, target: Tensor) -> float:
    try:
        return float(loss(output, target))
    except (RuntimeError, ValueError, IndexError, AssertionError):
        return math.nan
