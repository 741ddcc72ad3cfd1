"""A network of 9,550 weights on a board's own MNIST digits, with 16 local steps."""

from functools import cache

import numpy as np
from flwr.app import ArrayRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp

app = ClientApp()
HIDDEN, STEPS, BATCH, LEARNING_RATE = 12, 16, 32, 0.02


@cache
def digits(path):
    with np.load(path) as archive:
        return archive["x"].reshape(-1, 784) / np.float32(255), archive["y"]


def first_model(seed):
    rng = np.random.default_rng(seed)
    first, second = (rng.normal(0, n**-0.5, (n, m)) for n, m in ((784, HIDDEN), (HIDDEN, 10)))
    return [a.astype(np.float32) for a in (first, np.zeros(HIDDEN), second, np.zeros(10))]


def forward(model, x):
    hidden = np.maximum(x @ model[0] + model[1], 0)
    return hidden, hidden @ model[2] + model[3]


def gradients(model, x, y):
    hidden, scores = forward(model, x)
    errors = np.exp(scores - scores.max(axis=1, keepdims=True))
    errors /= errors.sum(axis=1, keepdims=True)
    errors[np.arange(len(y)), y] -= 1
    errors /= len(y)
    inner = errors @ model[2].T * (hidden > 0)
    return x.T @ inner, inner.sum(axis=0), hidden.T @ errors, errors.sum(axis=0)


@app.train()
def train(message, context):
    x, y = digits(context.node_config["file"])
    model = message.content["arrays"].to_numpy_ndarrays()
    calls = context.state.setdefault("calls", MetricRecord({"count": 0}))
    calls["count"] += 1
    keys = context.run_config["seed"], context.node_config["partition-id"], calls["count"]
    for rows in np.random.default_rng(keys).integers(len(y), size=(STEPS, BATCH)):
        for array, gradient in zip(model, gradients(model, x[rows], y[rows]), strict=True):
            array -= LEARNING_RATE * gradient
    content = {"arrays": ArrayRecord(model), "metrics": MetricRecord({"num-examples": len(y)})}
    return Message(RecordDict(content), reply_to=message)
