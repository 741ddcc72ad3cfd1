"""Any `torch.nn.Module` with a loss, as a task."""

from __future__ import annotations

from abc import abstractmethod

import numpy as np
import torch

from device_agents.protocol.arrays import Array, Arrays
from device_agents.tasks.base import Task


class TorchTask(Task):
    """Subclass this and write `model`, and `loss` if cross-entropy does not suit.

    It runs on CUDA where there is one. Buffers are averaged over the shards, and parameters with
    `requires_grad` off stay as they are.
    """

    def __init__(self, input_shape: tuple[int, ...], classes: int) -> None:
        super().__init__(input_shape, classes)
        self._device = torch.device("cuda" if torch.cuda.is_available() else "cpu")
        # Copies of a shard must agree to float32, which TF32 and autotuned kernels do not.
        torch.backends.cudnn.allow_tf32 = False
        torch.backends.cudnn.deterministic = True
        self._module = self.model().to(self._device)
        self._tensors: dict[str, torch.Tensor] = self._module.state_dict(keep_vars=True)
        trained = {name for name, tensor in self._tensors.items() if tensor.requires_grad}
        self.statistics = frozenset(
            name
            for name, tensor in self._tensors.items()
            if not isinstance(tensor, torch.nn.Parameter) and tensor.dtype != torch.bool
        )
        self.frozen = frozenset(self._tensors) - trained - self.statistics

    @abstractmethod
    def model(self) -> torch.nn.Module:
        """Build the module. `self.input_shape` and `self.classes` describe the data."""

    def loss(self, output: torch.Tensor, target: torch.Tensor) -> torch.Tensor:
        """Return the mean loss of a batch."""
        return torch.nn.functional.cross_entropy(output, target)

    def initial_arrays(self, seed: int) -> Arrays:
        torch.manual_seed(seed)
        return {name: _numpy(tensor).copy() for name, tensor in self.model().state_dict().items()}

    def load(self, arrays: Arrays) -> None:
        self._statistics = {name: self._tensor(arrays[name]) for name in self.statistics}
        with torch.no_grad():
            for name, tensor in {**self._tensors, **self._buffers()}.items():
                tensor.copy_(self._tensor(arrays[name]))

    def gradient(self, x: Array, y: Array, rng: np.random.Generator) -> tuple[float, Arrays]:
        seed = int(rng.integers(2**63))
        # torch.manual_seed would also queue seeds for every absent backend, which is slow.
        torch.default_generator.manual_seed(seed)
        if self._device.type == "cuda":
            torch.cuda.manual_seed(seed)
        self._module.train()
        self._module.zero_grad(set_to_none=True)
        buffers = self._buffers()
        with torch.no_grad():
            for name, value in self._statistics.items():
                buffers[name].copy_(value)
        loss = self.loss(self._module(self._tensor(x)), self._tensor(y))
        loss.backward()  # type: ignore[no-untyped-call]
        results = {name: _numpy(buffer) for name, buffer in self._buffers().items()}
        for name, tensor in self._tensors.items():
            if tensor.requires_grad:
                grad = tensor.grad
                results[name] = _numpy(torch.zeros_like(tensor) if grad is None else grad)
        return loss.item(), results

    def accuracy(self, x: Array, y: Array) -> float | None:
        if not self.classes:
            return None
        self._module.eval()
        with torch.no_grad():
            output = self._module(self._tensor(x))
        if not isinstance(output, torch.Tensor):
            return None
        scores = output.reshape(len(y), -1)
        predicted = scores[:, 0] > 0 if scores.shape[1] == 1 else scores.argmax(dim=1)
        return float((_numpy(predicted) == y).mean())

    def _buffers(self) -> dict[str, torch.Tensor]:
        """Look the buffers up afresh, since a module may replace one instead of changing it."""
        return {name: self._module.get_buffer(name) for name in self.statistics}

    def _tensor(self, array: Array) -> torch.Tensor:
        return torch.from_numpy(array if array.flags.writeable else array.copy()).to(self._device)


def _numpy(tensor: torch.Tensor) -> Array:
    if tensor.is_sparse:
        tensor = tensor.to_dense()
    if tensor.dtype == torch.bfloat16:
        tensor = tensor.float()
    array: Array = tensor.detach().cpu().numpy()
    return array
