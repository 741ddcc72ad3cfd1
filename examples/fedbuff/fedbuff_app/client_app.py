"""Takes a few steps of gradient descent on one station's made-up readings."""

import numpy as np
from flwr.app import ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp

app = ClientApp()


@app.train()
def train(message: Message, context: Context) -> Message:
    rng = np.random.default_rng(int(context.node_config["partition-id"]))
    x = np.column_stack([rng.normal(size=100), np.ones(100)])
    y = x @ [2.0, 0.5] + rng.normal(0, 0.1, 100)
    (line,) = message.content["arrays"].to_numpy_ndarrays()
    for _ in range(3):
        line = line - 0.1 * x.T @ (x @ line - y) / len(y)
    metrics = MetricRecord({"loss": float(np.mean((x @ line - y) ** 2)), "num-examples": len(y)})
    content = RecordDict({"arrays": ArrayRecord([line]), "metrics": metrics})
    return Message(content, reply_to=message)
