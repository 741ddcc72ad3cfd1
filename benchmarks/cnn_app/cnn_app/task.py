"""The model, and each partition's data from the folder that `MNIST_ON_DISK` names."""

import os

import numpy as np
import torch
from datasets import load_from_disk
from flwr_datasets.partitioner import IidPartitioner
from torch import nn
from torch.utils.data import DataLoader

partitioner = None


def new_model():
    return nn.Sequential(
        *(nn.Conv2d(1, 6, 5, padding=2), nn.ReLU(), nn.MaxPool2d(2)),
        *(nn.Conv2d(6, 16, 5), nn.ReLU(), nn.MaxPool2d(2), nn.Flatten()),
        *(nn.Linear(400, 120), nn.ReLU(), nn.Linear(120, 84), nn.ReLU(), nn.Linear(84, 10)),
    )


def as_tensors(batch):
    pixels = torch.from_numpy(np.stack(batch["image"]))[:, None]
    return {"image": (pixels / 255 - 0.13) / 0.31, "label": batch["label"]}


def loaders(partition, partitions):
    """Return a partition's loaders for training and for testing."""
    global partitioner
    if partitioner is None:
        partitioner = IidPartitioner(partitions)
        partitioner.dataset = load_from_disk(os.environ["MNIST_ON_DISK"])
    own = partitioner.load_partition(partition)
    parts = own.train_test_split(0.2, seed=0).with_transform(as_tensors)
    return DataLoader(parts["train"], 32, shuffle=True), DataLoader(parts["test"], 32)
