"""The format of an app's work and answers for fleets with an agent of release 0.1.0.

Those agents know no attachments, so they can return only a sum and metrics.
"""

import json
from collections.abc import Sequence

from device_agents.compute.app_messages import Answer, Terms
from device_agents.compute.app_project import from_text, to_text
from device_agents.compute.partition.update import NotSummable
from device_agents.protocol.arrays import pack
from device_agents.protocol.messages import Note, Work
from hgc_fl.errors import RunError
from hgc_fl.flower.exchange.mean import SentModel
from hgc_fl.flower.exchange.outgoing import OutgoingMessage


def needs_new_kits(what: str) -> RunError:
    """Return the error that asks the user to update the devices that run release 0.1.0.

    `what` is a clause that says what the app needs and those devices cannot do.
    """
    return RunError(
        f"some devices run kits of release 0.1.0, which can only sum the replies to a wrapped "
        f"FedAvg-like strategy, and {what}; provision again, and update the kits on all devices"
    )


def as_work(messages: Sequence[OutgoingMessage], terms: Terms) -> Work:
    """Pack messages into the `Work` that release 0.1.0 reads: one model, and config records.

    Raise `RunError` if they hold anything else. The caller sets the work's round and length.
    `terms` are the settings under which workers run the messages.
    """
    try:
        sent = SentModel.of(messages, floats_only=False)
    except NotSummable as reason:
        raise needs_new_kits(str(reason)) from None
    configs = {}
    for message in messages:
        content = message.content()
        if content.metric_records:
            raise needs_new_kits("a message has a MetricRecord")
        configs[message.partition] = {k: dict(v) for k, v in content.config_records.items()}
    common = next(iter(configs.values()))
    options = {
        "type": messages[0].instruction.message_type,
        "arrays": sent.name,
        "weight": terms.weight_key,
        "configs": common,
        "own": {partition: own for partition, own in configs.items() if own != common},
        "seeded": terms.seeded,
        "node": terms.node_config,
    }
    return Work(0, 0, 0, 0, options=to_text(options), body=pack(sent.numbers))


def as_answer(note: Note, terms: Terms) -> Answer:
    """Return a partition's `Answer`, made from the metrics that a release 0.1.0 worker reported.

    `note` is that worker's report on the partition, and `terms` the settings that were sent.
    """
    if not note.metrics:
        return Answer("", "unhandled", reason="the ClientApp does not evaluate")
    key, metrics = from_text(note.metrics)
    records = json.dumps([[key, "metrics", list(metrics.items())]])
    return Answer("", records=records, summed=terms.summing.record if terms.summing else None)
