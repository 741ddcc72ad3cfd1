"""Any `torch.nn.Module` with a loss, as a task."""

from __future__ import annotations

import os
from abc import abstractmethod
from collections.abc import Generator, Mapping
from typing import Any

import numpy as np
import torch

from device_agents.protocol.arrays import Array, Arrays
from device_agents.tasks.base import SampleSet, Task, attributes_of_type, seed_generators
from device_agents.tasks.torch_accuracy import accuracy_of, classes_of, estimates_target
from device_agents.tasks.torch_loss import LossDryRun

_BATCH_SAMPLES = 500


class TorchTask(Task):
    """A task made of a torch module. Write `model`, and `loss` if cross-entropy does not suit.

    It runs on CUDA where there is one. Buffers are averaged over the shards. Parameters with
    `requires_grad` off stay as they are, and parts that `model` leaves in eval mode stay in it.
    """

    def __init__(self, input_shape: tuple[int, ...], classes: int) -> None:
        super().__init__(input_shape, classes)
        self._device = torch.device("cuda" if torch.cuda.is_available() else "cpu")
        if self._device.type == "cuda":
            make_cuda_repeatable()
        self._module = self.model().to(self._device)
        self._modes_as_built = self._modes()
        self._modes_in_training: dict[torch.nn.Module, bool] = {}
        self._tensors: dict[str, torch.Tensor] = self._module.state_dict(keep_vars=True)
        trained = {name for name, tensor in self._tensors.items() if tensor.requires_grad}
        self.statistics = frozenset(
            name
            for name, tensor in self._tensors.items()
            if not isinstance(tensor, torch.nn.Parameter) and tensor.dtype != torch.bool
        )
        self.frozen = frozenset(self._tensors) - trained - self.statistics
        first = {id(tensor): name for name, tensor in reversed(self._tensors.items())}
        self.tied = {n: first[id(t)] for n, t in self._tensors.items() if first[id(t)] != n}
        self._precision = _precision_of(self._module)
        self._moved = False

    @abstractmethod
    def model(self) -> torch.nn.Module:
        """Build the module. `self.input_shape` and `self.classes` describe the data."""

    def loss(self, output: torch.Tensor, target: torch.Tensor) -> torch.Tensor:
        """Return the mean loss of a batch."""
        return torch.nn.functional.cross_entropy(output, target)

    def measure(self, output: torch.Tensor, target: torch.Tensor) -> Mapping[str, Any]:
        """Return metrics of your own, by name, from the output for all the test samples."""
        return {}

    def initial_arrays(self, seed: int) -> Arrays:
        seed_generators(seed)
        return {name: to_numpy(tensor).copy() for name, tensor in self.model().state_dict().items()}

    def load(self, arrays: Arrays) -> None:
        if not self._moved:  # Only now has a subclass set all of its attributes.
            self._moved = True
            for holder in (self, *self._module.modules()):
                _move_plain_tensors(holder, self._device)
        self._enter_training()  # The arrays are of that mode, and a switch may change weights.
        self._statistics = {name: self._tensor(arrays[name]) for name in self.statistics}
        with torch.no_grad():
            for name, tensor in {**self._tensors, **self._buffers()}.items():
                tensor.copy_(self._tensor(arrays[name]))

    def gradient(self, x: Array, y: Array, rng: np.random.Generator) -> tuple[float, Arrays]:
        # The call before may have been interrupted anywhere, so this one sets all that it needs.
        seed_generators(int(rng.integers(2**63)))
        torch.set_grad_enabled(True)
        self._enter_training()
        self._module.zero_grad(set_to_none=True)
        buffers = self._buffers()
        with torch.no_grad():
            for name, value in self._statistics.items():
                buffers[name].copy_(value)
        loss = self.loss(self._module(self._batch(x)), self._batch(y))
        loss.backward()  # type: ignore[no-untyped-call]
        results = {name: to_numpy(buffer) for name, buffer in self._buffers().items()}
        grads = {name: t.grad for name, t in self._tensors.items() if t.requires_grad}
        self.unused = frozenset(name for name, grad in grads.items() if grad is None)
        for name, grad in grads.items():
            results[name] = to_numpy(
                torch.zeros_like(self._tensors[name]) if grad is None else grad
            )
        return loss.item(), results

    def accuracy(self, x: Array, y: Array) -> float | None:
        if not self.classes:
            return None
        with torch.no_grad():
            return accuracy_of(self._output(x), self._batch(y), self.classes, self.loss)

    def predict(self, x: Array) -> Array | None:
        # The loss is asked how to read the output, and may not take a batch of one.
        with torch.no_grad():
            output = self._output(np.concatenate([x, x]) if len(x) == 1 else x)
            if not self.classes:
                return to_numpy(output)[: len(x)] if estimates_target(output, self.loss) else None
            labels = torch.zeros(max(len(x), 2), dtype=torch.int64, device=self._device)
            found = classes_of(output, labels, self.classes, self.loss)
            return None if found is None else to_numpy(found)[: len(x)]

    def loss_trial(self, x: Array) -> LossDryRun:
        """Return a dry run of the loss on the module's output for the samples `x`."""
        with torch.no_grad():
            return LossDryRun(self.loss, self._output(x), self._tensor)

    def has_metrics(self) -> bool:
        return (
            type(self).measure is not TorchTask.measure
            or type(self).metrics is not TorchTask.metrics
        )

    def metrics(self, x: Array, y: Array) -> Mapping[str, float]:
        with torch.no_grad():
            parts = [
                self._output(x[start : start + _BATCH_SAMPLES])
                for start in range(0, len(x), _BATCH_SAMPLES)
            ]
            return self.measure(_concatenated(parts), self._batch(y))

    def _metrics_in_steps(
        self, samples: SampleSet, batches: list[Array]
    ) -> Generator[None, None, Mapping[str, float]]:
        if type(self).metrics is not TorchTask.metrics:
            return (yield from super()._metrics_in_steps(samples, batches))
        outputs, targets = [], []
        for rows in batches:
            yield
            x, y = samples.take(rows)
            with torch.no_grad():
                outputs.append(self._output(x))
            targets.append(y)
        with torch.no_grad():
            return self.measure(_concatenated(outputs), self._batch(np.concatenate(targets)))

    def constants(self) -> Arrays:
        return {
            name: to_numpy(held) if isinstance(held, torch.Tensor) else held
            for name, held in self._constants().items()
        }

    def load_constants(self, constants: Arrays) -> None:
        held = self._constants()
        for name, value in constants.items():
            if isinstance(held[name], torch.Tensor):
                held[name].data = self._tensor(value).to(held[name], copy=True)
            elif not np.array_equal(held[name], value):
                held[name][...] = value

    def _constants(self) -> dict[str, Any]:
        """Return the tensors and arrays of the task and its module outside the `state_dict`."""
        kinds = (torch.Tensor, np.ndarray)
        own = {k: v for k, v in vars(self).items() if k not in ("_tensors", "_statistics")}
        found = attributes_of_type(own, kinds, "task.")
        for path, part in self._module.named_modules():
            attributes = {
                k: v for k, v in vars(part).items() if k not in ("_parameters", "_buffers")
            }
            attributes.update(part.named_buffers(recurse=False))
            found.update(attributes_of_type(attributes, kinds, f"{path}." if path else ""))
        stored = {id(tensor) for tensor in self._tensors.values()}
        return {
            name: held
            for name, held in found.items()
            if id(held) not in stored and not getattr(held, "requires_grad", False)
        }

    def _modes(self) -> dict[torch.nn.Module, bool]:
        """Return whether each part of the module is in training mode, the outer ones first."""
        return {part: part.training for part in self._module.modules()}

    def _enter_training(self) -> None:
        """Put the module in training mode, but for the parts that were built in eval mode.

        Each part is switched by its own `train`, and only if need be, since an adapter may merge
        itself into a frozen weight there.
        """
        if self._modes() == self._modes_in_training:
            return
        self._module.train()
        for part, training in self._modes().items():
            wanted = training and self._modes_as_built.get(part, True)
            if part.training != wanted:
                part.train(wanted)
        self._modes_in_training = self._modes()

    def _output(self, x: Array) -> Any:
        """Return the module's output for `x`, in eval mode."""
        self._module.eval()
        return self._module(self._batch(x))

    def _buffers(self) -> dict[str, torch.Tensor]:
        """Return the buffers in `statistics`, looked up afresh, since a module may replace one."""
        return {name: self._module.get_buffer(name) for name in self.statistics}

    def _batch(self, array: Array) -> torch.Tensor:
        """Return samples or labels as a tensor on the device, floats in the module's precision."""
        tensor = self._tensor(array)
        return tensor.to(self._precision) if array.dtype.kind == "f" else tensor

    def _tensor(self, array: Array) -> torch.Tensor:
        return torch.from_numpy(array if array.flags.writeable else array.copy()).to(self._device)


def make_cuda_repeatable() -> None:
    """Make CUDA give the same result each time, to float32, as the replicas of a shard must.

    torch warns of an operation that cannot do that.
    """
    os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
    torch.backends.cudnn.allow_tf32 = False
    torch.backends.cudnn.deterministic = True
    if not torch.are_deterministic_algorithms_enabled():
        torch.use_deterministic_algorithms(True, warn_only=True)


def _precision_of(module: torch.nn.Module) -> torch.dtype:
    """Return the float type for a module's inputs.

    That is its parameters' type if all have the same, or else the first one's if that has 16 bits,
    or else float32.
    """
    kinds = [p.dtype for p in module.parameters() if p.is_floating_point()]
    if kinds and (len(set(kinds)) == 1 or kinds[0] in (torch.float16, torch.bfloat16)):
        return kinds[0]
    return torch.float32


def _move_plain_tensors(holder: object, device: torch.device) -> None:
    """Move the tensors among `holder`'s attributes to `device`, which `Module.to` leaves out."""

    def moved(value: Any) -> Any:
        if isinstance(value, torch.Tensor) and value.device.type != device.type:
            return value.to(device)
        if type(value) in (list, tuple) and any(moved(item) is not item for item in value):
            return type(value)(map(moved, value))
        if type(value) is dict and any(moved(item) is not item for item in value.values()):
            return {key: moved(item) for key, item in value.items()}
        return value

    if device.type != "cpu":
        attributes = vars(holder)
        attributes.update({name: moved(value) for name, value in attributes.items()})


def _concatenated(outputs: list[Any]) -> Any:
    """Join the outputs for several batches. Each is a tensor, or a tuple or a dict of them."""
    first = outputs[0]
    if isinstance(first, Mapping):
        return {key: _concatenated([output[key] for output in outputs]) for key in first}
    if isinstance(first, (tuple, list)):
        return tuple(_concatenated(list(parts)) for parts in zip(*outputs))
    return torch.cat([torch.atleast_1d(output) for output in outputs])  # type: ignore[no-untyped-call]


def to_numpy(tensor: torch.Tensor) -> Array:
    """Return a tensor as a dense NumPy array. bfloat16, which NumPy lacks, becomes float32."""
    if tensor.is_sparse:
        tensor = tensor.to_dense()
    if tensor.dtype == torch.bfloat16:
        tensor = tensor.float()
    array: Array = tensor.detach().cpu().numpy()
    return array
