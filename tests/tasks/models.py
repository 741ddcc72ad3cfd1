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
