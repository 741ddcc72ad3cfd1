"""A torch model as a task for gradient training, which needs no Flower app."""

import math

from torch import nn

from device_agents.tasks import TorchTask


class Perceptron(TorchTask):
    def model(self):
        hidden = [nn.Linear(math.prod(self.input_shape), 64, bias=False), nn.BatchNorm1d(64)]
        head = [nn.ReLU(), nn.Dropout(0.1), nn.Linear(64, self.classes)]
        return nn.Sequential(nn.Flatten(), *hidden, *head)
