"""Shows a wrapped strategy one node for each partition, and turns its messages into one `Work`."""

from collections.abc import Iterable, Sequence
from typing import Any, NoReturn, cast

from flwr.app import Message, MetricRecord, RecordDict
from flwr.serverapp import Grid

from device_agents.compute.app_project import from_text, to_text
from device_agents.compute.client_app import message_to, node_id
from device_agents.protocol.arrays import Arrays, pack
from device_agents.protocol.messages import Note, Work
from hgc_fl.errors import InputError
from hgc_fl.flower.wrapping import to_arrays


class _Partitions:
    def __init__(self, count: int) -> None:
        self._nodes = [node_id(partition) for partition in range(count)]
        self._asked = 0

    def get_node_ids(self) -> list[int]:
        self._asked += 1
        if self._asked > 20:
            raise InputError(
                f"the strategy waits for more nodes than the {len(self._nodes)} shards"
            )
        return list(self._nodes)

    def __getattr__(self, name: str) -> NoReturn:
        raise InputError(f"a wrapped strategy may ask its grid only for get_node_ids, not {name}")


def partition_grid(count: int) -> Grid:
    """Return the grid for one call of `configure_train` or `configure_evaluate`."""
    return cast(Grid, _Partitions(count))


def as_work(
    messages: Sequence[Message], number: int, shards: int, weight_key: str, training: bool
) -> tuple[Work, Arrays]:
    """Return the work that stands for `messages`, and the arrays that they send."""
    first = messages[0]
    if len(first.content.array_records) != 1 or first.content.metric_records:
        raise InputError("a wrapped strategy must send one ArrayRecord, and ConfigRecords")
    ((key, record),) = first.content.array_records.items()
    configs = {}
    for message in messages:
        other = message.content.array_records.get(key)
        if not (other is record or other == record):
            raise InputError("a wrapped strategy must send the same arrays to every node")
        own = {name: dict(config) for name, config in message.content.config_records.items()}
        configs[message.metadata.dst_node_id - node_id(0)] = own
    common = next(iter(configs.values()))
    options = {
        "type": first.metadata.message_type,
        "arrays": key,
        "weight": weight_key,
        "configs": common,
        "own": {partition: own for partition, own in configs.items() if own != common},
    }
    arrays = to_arrays(record)
    length = sum(array.size for array in arrays.values()) if training else 0
    if training and not length:
        raise InputError("initial_arrays is empty; give the strategy the model's first arrays")
    selected = tuple(sorted(configs)) if len(configs) < shards else ()
    return Work(0, 0, number, length, 0.0, selected, to_text(options), body=pack(arrays)), arrays


def as_replies(notes: Iterable[Note], message_type: str) -> list[Message]:
    """Return each partition's reply, with its metrics and without its arrays, if it gave one."""
    replies = []
    for note in (note for note in notes if note.metrics):
        key: str
        metrics: dict[str, Any]
        key, metrics = from_text(note.metrics)
        content = RecordDict({key: MetricRecord(metrics)})
        replies.append(message_to(1, content, message_type, sender=node_id(note.shard)))
    return replies
