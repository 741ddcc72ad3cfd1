"""Trains and evaluates on one partition."""

import torch
from flwr.app import ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from torch.nn.functional import cross_entropy

from digits_app.task import load_partition, new_model

app = ClientApp()


def _model_and_data(message, context):
    model, node = new_model(), context.node_config
    model.load_state_dict(message.content["arrays"].to_torch_state_dict())
    return model, *load_partition(node["partition-id"], node["num-partitions"])


@app.train()
def train(message: Message, context: Context) -> Message:
    model, (x, y), _ = _model_and_data(message, context)
    optimiser = torch.optim.SGD(model.parameters(), message.content["config"]["lr"], momentum=0.9)
    for _ in range(context.run_config["local-epochs"]):
        for batch in torch.randperm(len(y)).split(32):
            optimiser.zero_grad()
            loss = cross_entropy(model(x[batch]), y[batch])
            loss.backward()
            optimiser.step()
    metrics = MetricRecord({"loss": loss.item(), "num-examples": len(y)})
    content = RecordDict({"arrays": ArrayRecord(model.state_dict()), "metrics": metrics})
    return Message(content, reply_to=message)


@app.evaluate()
def evaluate(message: Message, context: Context) -> Message:
    model, _, (x, y) = _model_and_data(message, context)
    with torch.no_grad():
        accuracy = (model.eval()(x).argmax(dim=1) == y).float().mean().item()
    metrics = MetricRecord({"accuracy": accuracy, "num-examples": len(y)})
    return Message(RecordDict({"metrics": metrics}), reply_to=message)
