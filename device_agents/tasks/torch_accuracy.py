"""Reads a torch module's predictions, after finding out from its loss how to read its output.

An output does not say whether it holds logits, probabilities, distances or something else. So the
loss is evaluated on made-up outputs, and an interpretation is used only if the loss rewards it.
"""

from __future__ import annotations

import math
import warnings
from typing import Callable

import torch
from torch import Tensor

from device_agents.shards.preparing.labels import IGNORED

Loss = Callable[[Tensor, Tensor], Tensor]


def accuracy_of(output: object, target: Tensor, classes: int, loss: Loss) -> float | None:
    """Return the fraction of labels that `output` gets right, or None if it cannot be read."""
    if (predicted := classes_of(output, target, classes, loss)) is None:
        return None
    return float((predicted == target)[target != IGNORED].cpu().double().mean())


def classes_of(output: object, target: Tensor, classes: int, loss: Loss) -> Tensor | None:
    """Return the classes that `output` names, in the shape of `target`, or None."""
    if not isinstance(output, Tensor) or not output.is_floating_point() or output.isnan().any():
        return None
    if output.numel() != target.numel():
        return _predict_by_argmax(output, target, classes, loss)
    if classes <= 2 and (target.ndim == 1 or output.ndim > target.ndim):
        return _predict_by_threshold(output, target, loss)
    return None


def estimates_target(output: object, loss: Loss) -> bool:
    """Return whether a regression's `output` is in the target's own unit.

    It is if the loss is least where the two are equal, and not for an output that is a logarithm.
    """
    if not isinstance(output, Tensor) or not output.is_floating_point():
        return False
    values = torch.linspace(1, 3, output.numel()).reshape(output.shape).to(output)
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # A target that must be broadcast has the wrong shape.
        for target in (values, values.reshape(len(values), -1).squeeze(1)):
            below, equal, above = (_loss_or_nan(loss, values + d, target) for d in (-0.1, 0, 0.1))
            if equal < below and equal < above:
                return True
    return False


def _predict_by_argmax(output: Tensor, target: Tensor, classes: int, loss: Loss) -> Tensor | None:
    """Return the predicted classes as the argmax along the output's class axis, or None.

    The class axis is the one along which a high value at the label's index gives a lower loss than
    a high value at another index.
    """
    found, labels = [], torch.arange(target.numel(), device=target.device).reshape(target.shape)
    labels = (labels + labels // 3) % classes
    for axis in range(1, output.ndim):
        width = output.shape[axis]
        others = [n for a, n in enumerate(output.shape) if a != axis and n != 1]
        if width >= max(classes, 2) and others == [n for n in target.shape if n != 1]:
            places = labels.reshape(*output.shape[:axis], 1, *output.shape[axis + 1 :])
            low = torch.full_like(output, 0.1 / (width - 1))
            right, wrong = (
                _loss_or_nan(loss, low.scatter(axis, (places + shift) % width, 0.9), labels)
                for shift in (0, 1)
            )
            if right < wrong:
                found.append((right, axis))
    return output.argmax(min(found)[1]).reshape(target.shape) if found else None


def _predict_by_threshold(output: Tensor, target: Tensor, loss: Loss) -> Tensor | None:
    """Return binary predictions from one output for each label, or None if the loss disagrees.

    The threshold is 0 for logits and 0.5 for probabilities. The outputs are logits if the loss of
    class 0 goes on falling below 0.
    """

    def loss_at(value: float, label: int) -> float:
        """Return the loss if every output is `value` and every target is `label`."""
        # On the CPU a probability out of range is an exception; on CUDA it would end the process.
        return _loss_or_nan(
            loss,
            torch.full(output.shape, value, dtype=output.dtype),
            torch.full(target.shape, label),
        )

    if not (loss_at(0.9, 1) < loss_at(0.1, 1) and loss_at(0.1, 0) < loss_at(0.9, 0)):
        return None
    logits = loss_at(-0.5, 0) < 0.99 * loss_at(0.0, 0) and math.isfinite(loss_at(-0.5, 1))
    return (output.reshape(target.shape) > (0.0 if logits else 0.5)).long()


def _loss_or_nan(loss: Loss, output: Tensor, target: Tensor) -> float:
    """Return the loss, or NaN if it refuses this output and target."""
    try:
        return float(loss(output, target))
    except (RuntimeError, ValueError, IndexError, AssertionError, UserWarning):
        return math.nan
