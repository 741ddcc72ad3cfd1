"""Plain single-process training loops, which coded training must equal.

They share the shards with the product, and nothing else: no task, code, sum or optimiser.
"""

from collections.abc import Mapping

import numpy as np

from hgc_fl.data import load_dataset, split


def batches(fleet):
    """Yield each round's batches, as (share of all samples, inputs, labels, generator)."""
    training = fleet.training
    data = load_dataset(training.dataset, training.data_dir)
    shards = split(data, fleet.shards, training.non_iid, training.seed)
    scale = 255 if data.train_x.dtype == np.uint8 else 1

    def batch(number, shard):
        rng, rows = np.random.default_rng([training.seed, number, shard]), shards[shard]
        share = len(rows) / len(data.train_y)
        if 0 < training.batch_size < len(rows):
            rows = rows[rng.choice(len(rows), training.batch_size, replace=False)]
        return share, data.train_x[rows] / scale, data.train_y[rows], rng

    for number in range(1, training.rounds + 1):
        yield [batch(number, shard) for shard in range(fleet.shards)]


def logistic(fleet, classes=10):
    """Return the arrays of logistic regression after the fleet's rounds, in double precision."""
    theta = velocity = None
    for parts in batches(fleet):
        gradient = 0
        for share, x, y, _ in parts:
            x = np.column_stack([x.reshape(len(x), -1), np.ones(len(x))])
            if theta is None:
                theta = velocity = np.zeros((classes, x.shape[1]))
            logits = x @ theta.T
            odds = np.exp(logits - logits.max(axis=1, keepdims=True))
            errors = odds / odds.sum(axis=1, keepdims=True) - np.eye(classes)[y]
            gradient = gradient + share * errors.T @ x / len(y)
        velocity = fleet.training.momentum * velocity + gradient
        theta = theta - fleet.training.learning_rate * velocity
    return {"weight": theta[:, :-1], "bias": theta[:, -1]}


def torch_module(fleet, build):
    """Return the state of the module `build()` after the fleet's rounds of torch's own SGD."""
    import torch

    torch.manual_seed(fleet.training.seed)
    module = build()
    trained = [parameter for parameter in module.parameters() if parameter.requires_grad]
    optimiser = torch.optim.SGD(trained, fleet.training.learning_rate, fleet.training.momentum)
    for parts in batches(fleet):
        optimiser.zero_grad()
        before = {name: buffer.clone() for name, buffer in module.named_buffers()}
        means = dict.fromkeys(before, 0.0)
        for share, x, y, rng in parts:
            module.load_state_dict(before, strict=False)
            torch.manual_seed(int(rng.integers(2**63)))
            output = module(torch.from_numpy(x).float())
            (share * torch.nn.functional.cross_entropy(output, torch.from_numpy(y))).backward()
            for name, buffer in module.named_buffers():
                means[name] = means[name] + share * buffer.double()
        optimiser.step()
        for name, buffer in module.named_buffers():
            buffer.copy_(means[name] if buffer.is_floating_point() else means[name].round())
    return {name: tensor.numpy() for name, tensor in module.state_dict().items()}


def distance(found: Mapping, expected: Mapping) -> float:
    """Return the largest relative error of any array."""
    if set(found) != set(expected):
        raise ValueError(f"the models differ in the arrays {set(found) ^ set(expected)}")
    errors = (
        np.linalg.norm(found[name] - array.astype(float)) / max(np.linalg.norm(array), 1e-12)
        for name, array in expected.items()
    )
    return float(np.max(list(errors)))
