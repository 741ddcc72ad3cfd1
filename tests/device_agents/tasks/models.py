"""Modules with the habits that real ones have."""

import numpy as np
import torch
from torch import nn
from torch.nn import functional

from device_agents.tasks import TorchTask

OUTSIDE = torch.rand(6) + 0.5


class Habits(nn.Module):
    def __init__(self, classes):
        super().__init__()
        self.mix = torch.randn(6, 6) / 2
        self.first, self.again, self.head = nn.Linear(6, 6), nn.Linear(6, 6), nn.Linear(6, classes)
        self.again.weight = self.first.weight
        self.fixed = nn.Sequential(nn.BatchNorm1d(6), nn.Dropout()).eval()
        self.spare = nn.Parameter(torch.ones(2))
        self.register_buffer("mask", torch.tensor([0.0] * 6 + [-torch.inf]))
        self.register_buffer("shift", torch.tensor(np.random.rand(6)).float(), persistent=False)

    def forward(self, x):
        hidden = self.fixed(self.first(x @ self.mix + self.shift)).tanh()
        return self.head(self.again(hidden) * self.mask.exp()[:6])


class Habitual(TorchTask):
    def model(self):
        return Habits(self.classes)

    def measure(self, output, target):
        return {
            "rows": len(output),
            "worst": functional.cross_entropy(output, target, reduction="none").max(),
        }


class Precise(TorchTask):
    def model(self):
        module = nn.Linear(6, self.classes).double()
        nn.init.constant_(module.bias, 1e9)
        return module

    def accuracy(self, x, y):
        raise KeyError("label")


class Unseeded(TorchTask):
    def model(self):
        module = nn.Linear(6, self.classes)
        module.scales = [OUTSIDE, torch.tensor(np.random.default_rng().random(6) + 0.5).float()]
        module.register_forward_pre_hook(lambda m, x: x[0] * m.scales[0] * m.scales[1])
        return module


class Linear(TorchTask):
    def model(self):
        return nn.Linear(6, max(1, self.classes))


class Squares(Linear):
    def loss(self, output, target):
        return functional.mse_loss(output, target)


class Tokens(TorchTask):
    def model(self):
        return nn.EmbeddingBag(9, self.classes)


class Grey(TorchTask):
    def model(self):
        return nn.Sequential(nn.Conv2d(1, self.classes, 6), nn.Flatten())


class Halved(TorchTask):
    kind = torch.bfloat16

    def model(self):
        return nn.Linear(6, self.classes).to(self.kind)


class Halved16(Halved):
    kind = torch.float16


class Experts(nn.Module):
    """`late` joins at step 4, `early` leaves after 5, and `dead` always has a gradient of 0."""

    def __init__(self):
        super().__init__()
        self.always, self.early, self.late, self.dead = (nn.Linear(6, 3) for _ in range(4))
        self.register_buffer("steps", torch.zeros((), dtype=torch.long))

    def forward(self, x):
        self.steps += self.training
        output = self.always(x) + 0 * self.dead(x)
        if self.steps <= 5:
            output = output + self.early(x)
        return output + self.late(x) if self.steps >= 4 else output


class Shifting(TorchTask):
    def model(self):
        return Experts()


class Watching(nn.Linear):
    """Keeps the mean of its batch, as BatchNorm does, and gives each sample two outputs."""

    def __init__(self):
        super().__init__(6, 6)
        self.register_buffer("seen", torch.zeros(6))

    def forward(self, x):
        if self.training:
            self.seen.copy_(x.mean(0))
        return super().forward(x).reshape(-1, 3, 2)


class Paired(TorchTask):
    def model(self):
        return Watching()


WEIGHTS = torch.tensor([0.5, 19.0, 2.0])


class Weighted(Paired):
    def loss(self, output, target):
        return functional.cross_entropy(output, target, WEIGHTS, label_smoothing=0.1)


class Squeezed(Paired):
    def loss(self, output, target):
        return functional.cross_entropy(output.squeeze(), target.squeeze(), WEIGHTS)


class Padded(Paired):
    def loss(self, output, target):
        return functional.cross_entropy(output, target, ignore_index=0)


class WeightedByHand(Paired):
    def loss(self, output, target):
        each = functional.cross_entropy(output, target, reduction="none")
        return (each * WEIGHTS[target]).mean()


class Picky(Linear):
    def loss(self, output, target):
        assert len(target.unique()) > 1
        return functional.cross_entropy(output, target, WEIGHTS)


class Summed(Linear):
    def loss(self, output, target):
        return functional.cross_entropy(output, target, reduction="sum")


class Rooted(Linear):
    def loss(self, output, target):
        return functional.mse_loss(output[:, 0], target).sqrt()


class Absolute(Linear):
    def loss(self, output, target):
        return functional.l1_loss(output[:, 0], target)


class Adapted(nn.Linear):
    """A low-rank adapter that is part of its frozen weight while it is in eval mode."""

    def __init__(self, inputs, outputs):
        super().__init__(inputs, outputs)
        self.requires_grad_(False)
        self.down = nn.Parameter(torch.randn(3, inputs))
        self.up = nn.Parameter(0.1 * torch.randn(outputs, 3))

    def train(self, mode=True):
        if mode != self.training:
            self.weight.data += (-1 if mode else 1) * (self.up @ self.down).detach()
        return super().train(mode)

    def forward(self, x):
        return super().forward(x) + self.training * (x @ self.down.T @ self.up.T)


class Merging(TorchTask):
    """One adapter that is trained, after one that is built merged and stays so."""

    def model(self):
        return nn.Sequential(Adapted(6, 6).eval().requires_grad_(False), Adapted(6, self.classes))
