"""Takes twenty gradient steps on one partition."""

import numpy as np
from flwr.app import ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from sklearn.datasets import load_digits

app = ClientApp()
IMAGES, LABELS = load_digits(return_X_y=True)


@app.train()
def train(message: Message, context: Context) -> Message:
    rows = slice(context.node_config["partition-id"], None, context.node_config["num-partitions"])
    x, y = IMAGES[rows] / 16, LABELS[rows]
    (weight,) = message.content["arrays"].to_numpy_ndarrays()
    for _ in range(20):
        odds = np.exp(x @ weight)
        chances = odds / odds.sum(axis=1, keepdims=True)
        weight = weight - x.T @ (chances - np.eye(10)[y]) / len(y)
    loss = float(-np.log(chances[np.arange(len(y)), y]).mean())
    metrics = MetricRecord({"loss": loss, "num-examples": len(y)})
    content = RecordDict({"arrays": ArrayRecord([weight]), "metrics": metrics})
    return Message(content, reply_to=message)
