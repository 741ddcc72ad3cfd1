"""Takes twenty gradient steps on one partition."""

import numpy as np
from flwr.app import ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp

app = ClientApp()


def load(partition: int) -> tuple[np.ndarray, np.ndarray]:
    """Return noisy samples of ten patterns, and their labels. Later partitions are larger."""
    patterns, rng = np.random.default_rng(0).random((10, 64)), np.random.default_rng(partition + 1)
    labels = rng.integers(10, size=200 + 20 * partition)
    return patterns[labels] - 0.5 + rng.normal(0, 0.4, (len(labels), 64)), labels


@app.train()
def train(message: Message, context: Context) -> Message:
    x, y = load(int(context.node_config["partition-id"]))
    (weight,) = message.content["arrays"].to_numpy_ndarrays()
    for _ in range(20):
        odds = np.exp(x @ weight)
        chances = odds / odds.sum(axis=1, keepdims=True)
        weight = weight - x.T @ (chances - np.eye(10)[y]) / len(y)
    loss = float(-np.log(chances[np.arange(len(y)), y]).mean())
    metrics = MetricRecord({"loss": loss, "num-examples": len(y)})
    content = RecordDict({"arrays": ArrayRecord([weight]), "metrics": metrics})
    return Message(content, reply_to=message)
