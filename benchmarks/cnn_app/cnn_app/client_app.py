"""Trains one partition for an epoch, or tests the model on it."""

import torch
from flwr.app import ArrayRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from torch.nn.functional import cross_entropy

from cnn_app.task import loaders, new_model

app = ClientApp()


def model_and_loaders(message, context):
    model, node = new_model(), context.node_config
    model.load_state_dict(message.content["arrays"].to_torch_state_dict())
    return model, *loaders(node["partition-id"], node["num-partitions"])


@app.train()
def train(message, context):
    model, loader, _ = model_and_loaders(message, context)
    optimiser = torch.optim.SGD(model.parameters(), 0.03, momentum=0.9)
    for batch in loader:
        optimiser.zero_grad()
        loss = cross_entropy(model(batch["image"]), batch["label"])
        loss.backward()
        optimiser.step()
    metrics = MetricRecord({"loss": loss.item(), "num-examples": len(loader.dataset)})
    content = RecordDict({"arrays": ArrayRecord(model.state_dict()), "metrics": metrics})
    return Message(content, reply_to=message)


@app.evaluate()
def evaluate(message, context):
    model, _, loader = model_and_loaders(message, context)
    with torch.no_grad():
        right = sum((model(b["image"]).argmax(dim=1) == b["label"]).sum().item() for b in loader)
    count = len(loader.dataset)
    metrics = MetricRecord({"accuracy": right / count, "num-examples": count})
    return Message(RecordDict({"metrics": metrics}), reply_to=message)
