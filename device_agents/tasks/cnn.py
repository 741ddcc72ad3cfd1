"""The paper's network for CIFAR-10: six convolutions and three dense layers."""

from __future__ import annotations

from torch import nn

from device_agents.tasks.torch_task import TorchTask


class Cnn(TorchTask):
    """The built-in task `cnn`. The paper gives no widths; these make 1.15 million parameters.

    That count is for CIFAR-10. Every layer is smooth: the kinks of ReLU and max pooling would turn
    the rounding errors that differ between two runs into a visible difference within three rounds.
    """

    def model(self) -> nn.Module:
        if len(self.input_shape) != 3 or min(self.input_shape[1:]) < 8:
            raise ValueError(
                "the task cnn needs images of channels x height x width, at least 8 x 8, and "
                f"these samples have the shape {self.input_shape}"
            )
        channels, height, width = self.input_shape
        layers: list[nn.Module] = []
        for wider in (32, 64, 128):
            for _ in range(2):
                convolution = nn.Conv2d(channels, wider, 3, padding=1, bias=False)
                layers += [convolution, nn.BatchNorm2d(wider), nn.SiLU()]
                channels = wider
            layers.append(nn.AvgPool2d(2))
        return nn.Sequential(
            *layers,
            nn.Flatten(),
            nn.Linear(channels * (height // 8) * (width // 8), 384),
            nn.SiLU(),
            nn.Linear(384, 192),
            nn.SiLU(),
            nn.Linear(192, self.classes),
        )
