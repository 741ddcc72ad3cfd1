"""Translates two older formats: a `client_fn` under a newer strategy, and release 0.1.0's work."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from flwr.app import Array, ArrayRecord, ConfigRecord, Context, Message, MetricRecord, RecordDict

from device_agents.compute.app_project import from_text
from device_agents.compute.partition.records import SERVER_NODE, new_message, node_id
from device_agents.protocol.arrays import unpack
from device_agents.protocol.messages import Body

_STEPS = {"train": "fit", "evaluate": "evaluate"}


def call_app(
    app: Callable[[Message, Context], Any], message: Message, context: Context, weight_key: str
) -> Any:
    """Call the ClientApp with a message, and return its reply.

    An app with a `client_fn` understands only the older API's records. So a message from a strategy
    of the Message API is translated for it, and so is its reply, whose number of examples goes
    under the metric `weight_key`.
    """
    step, content = _STEPS.get(message.metadata.message_type), message.content
    # An app with a client_fn has no public way of saying so.
    if getattr(app, "_call", None) is None or not step or len(content.array_records) != 1:
        return app(message, context)
    if f"{step}ins.parameters" in content:
        return app(message, context)
    (sent,) = content.array_records.values()
    names = list(sent)
    config = {k: v for record in content.config_records.values() for k, v in record.items()}
    message.content = RecordDict(
        {f"{step}ins.parameters": sent, f"{step}ins.config": ConfigRecord(config)}
    )
    reply = app(message, context)
    if reply.has_content():
        reply.content = _to_message_api(reply.content, f"{step}res", names, weight_key)
    return reply


def _to_message_api(
    content: RecordDict, result: str, names: list[str], weight_key: str
) -> RecordDict:
    """Convert an older client's result into the records that a Message API strategy expects.

    `result` is "fitres" or "evaluateres", and `names` are those of the arrays that were sent. The
    number of examples goes under `weight_key`. Raise `RuntimeError` if the client reported a
    failure.
    """
    status = content.config_records[f"{result}.status"]
    if status["code"] != 0:
        raise RuntimeError(f"the client answered: {status['message']!r}")
    given = content.config_records[f"{result}.metrics"]
    metrics: dict[str, Any] = {k: v for k, v in given.items() if type(v) in (int, float)}
    metrics.update(content.metric_records.get(f"{result}.loss", {}))
    metrics[weight_key] = content.metric_records[f"{result}.num_examples"]["num_examples"]
    newer = RecordDict({"metrics": MetricRecord(metrics)})
    for record in content.array_records.values():
        keys = names if len(names) == len(record) else list(record)
        newer["arrays"] = ArrayRecord({k: Array(a.numpy()) for k, a in zip(keys, record.values())})
    return newer


def first_release_message(text: str, body: Body, partition: int) -> tuple[Message, dict[str, Any]]:
    """Return a partition's message from work in release 0.1.0's format, and the parsed options.

    `text` is the work's options as JSON, and `body` its packed model.
    """
    options = from_text(text)
    arrays = ArrayRecord({name: Array(array) for name, array in unpack(body).items()})
    content = RecordDict({options["arrays"]: arrays})
    for name, config in options["own"].get(str(partition), options["configs"]).items():
        content[name] = ConfigRecord(config)
    return new_message(content, options["type"], SERVER_NODE, node_id(partition)), options
