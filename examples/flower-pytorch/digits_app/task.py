"""The model and its data: scikit-learn's 8 x 8 digits."""

from functools import cache

import torch
from sklearn.datasets import load_digits
from torch import nn


def new_model():
    return nn.Sequential(
        nn.Conv2d(1, 8, 3, bias=False),
        nn.BatchNorm2d(8),
        nn.ReLU(),
        nn.Flatten(),
        nn.Dropout(0.1),
        nn.Linear(8 * 6 * 6, 10),
    )


@cache
def load_partition(partition, partitions):
    """Return a partition's training set and test set, each as images and labels."""
    images, labels = load_digits(return_X_y=True)
    x = torch.tensor(images[partition::partitions] / 16, dtype=torch.float32).reshape(-1, 1, 8, 8)
    y = torch.tensor(labels[partition::partitions])
    held_out = torch.arange(len(y)) % 5 == 0
    return (x[~held_out], y[~held_out]), (x[held_out], y[held_out])
