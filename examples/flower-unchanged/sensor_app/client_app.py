"""Fits a line to one station's readings, with momentum that it keeps in `context.state`."""

import numpy as np
from flwr.app import ArrayRecord, ConfigRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp

app = ClientApp()


def readings(context: Context) -> tuple[np.ndarray, np.ndarray]:
    """Return this station's made-up inputs and targets. A broken station's fit another line."""
    rng = np.random.default_rng(int(context.node_config["partition-id"]))
    x = np.column_stack([rng.normal(size=100), np.ones(100)])
    broken = context.node_config["station"] == context.node_config["broken"]
    return x, x @ ([-40.0, 90.0] if broken else [2.0, 0.5]) + rng.normal(0, 0.1, 100)


@app.query()
def describe(message: Message, context: Context) -> Message:
    about = {"station": context.node_config["station"], "rows": len(readings(context)[1])}
    return Message(RecordDict({"about": ConfigRecord(about)}), reply_to=message)


@app.train()
def train(message: Message, context: Context) -> Message:
    x, y = readings(context)
    (line,) = message.content["arrays"].to_numpy_ndarrays()
    (velocity,) = context.state.get("velocity", ArrayRecord([np.zeros(2)])).to_numpy_ndarrays()
    velocity = 0.3 * velocity + x.T @ (x @ line - y) / len(y)
    context.state["velocity"] = ArrayRecord([velocity])
    content = {
        "arrays": ArrayRecord([line - 0.4 * velocity]),
        "metrics": MetricRecord({"num-examples": len(y)}),
    }
    return Message(RecordDict(content), reply_to=message)
