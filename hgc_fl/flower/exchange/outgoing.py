"""Messages on their way down: several become one `Work`, with each shared array in it once."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import count

from flwr.app import Error, Message, RecordDict

from device_agents.compute.app_messages import Instruction, Parcel, Terms, join
from device_agents.compute.partition import records
from device_agents.protocol.messages import Body, Work

_series = count(1)


@dataclass(frozen=True)
class Outgoing:
    """A message as it was when it was pushed. Its instruction's blobs are not yet placed."""

    node: int
    instruction: Instruction
    blobs: Sequence[bytes]

    @property
    def partition(self) -> int:
        return self.node - records.node_id(0)

    @property
    def id(self) -> str:
        return f"{self.instruction.series}-{self.node}"

    @property
    def push(self) -> str:
        """The same for all messages that were given to the grid in one call."""
        return self.instruction.series.partition(".")[0]

    @property
    def category(self) -> str:
        return self.instruction.message_type.partition(".")[0]

    def content(self) -> RecordDict:
        return records.rebuild(self.instruction.records, self.blobs)

    def reply(self, run_id: int, content: RecordDict | Error) -> Message:
        sent = self.instruction
        return records.new_message(
            content,
            sent.message_type,
            self.node,
            records.SERVER_NODE,
            f"{self.id}-reply",
            self.id,
            sent.group_id,
            sent.ttl,
            run_id,
        )


def outgoing(messages: Iterable[Message], timeout_s: float | None) -> list[Outgoing]:
    """Take messages as they are now, and give each its id."""
    flat: dict[int, tuple[str, list[bytes]]] = {}
    found, series, repeats = [], next(_series), Counter[int]()
    for message in list(messages):
        content, about = message.content, message.metadata
        if id(content) not in flat:
            flat[id(content)] = records.flatten(content)
        text, blobs = flat[id(content)]
        node = about.dst_node_id
        repeats[node] += 1
        limit_s = about.ttl if timeout_s is None else min(about.ttl, timeout_s)
        name = f"{series}.{repeats[node]}"
        head = Instruction(name, about.message_type, about.group_id, about.ttl, limit_s, text, ())
        found.append(Outgoing(node, head, blobs))
        vars(about)["_message_id"] = found[-1].id  # As Flower's own grids do; it has no setter.
    return found


class _Blobs:
    """Numbers equal blobs alike. Hashing a whole model would cost more than comparing it."""

    def __init__(self) -> None:
        self.all: list[bytes] = []
        self._similar: dict[tuple[int, bytes], list[int]] = {}

    def number(self, blob: bytes) -> int:
        similar = self._similar.setdefault((len(blob), blob[:: -(len(blob) // 256 + 1)]), [])
        for number in similar:
            if self.all[number] == blob:
                return number
        similar.append(len(self.all))
        self.all.append(blob)
        return similar[-1]


def as_work(
    messages: Sequence[Outgoing], states: Mapping[int, Body], terms: Terms, aligned: bool = False
) -> Work:
    """Return the work for messages to distinct partitions, but for its round and its length.

    The body begins with the commonest message's blobs, in their order and whatever their values,
    so that a model lies in the same place in every round. A partition with another message or with
    state gets an attachment. With `aligned`, a filler follows each blob, so that no number lies in
    two blocks.
    """
    blobs, lists = _Blobs(), {id(message.blobs): message.blobs for message in messages}
    numbered = {key: tuple(map(blobs.number, own)) for key, own in lists.items()}
    users = Counter[int]()
    for key, uses in Counter(id(message.blobs) for message in messages).items():
        users.update(dict.fromkeys(numbered[key], uses))
    usual = Counter(numbered[id(message.blobs)] for message in messages).most_common(1)[0][0]
    least = min(2, len(messages))
    body = [number for number in usual if users[number] >= least]
    places = {number: place for place, number in enumerate(body)}
    for number in (n for n, uses in users.items() if uses >= least and n not in places):
        places[number] = len(body)
        body.append(number)
    parts = [blobs.all[number] for number in body]
    if aligned:
        parts = [part for blob in parts for part in (blob, bytes(-len(blob) % 8))]
        places = {number: 2 * place for number, place in places.items()}

    tables = {key: tuple(places.get(n, -1) for n in own) for key, own in numbered.items()}
    placed = [m.instruction._replace(blobs=tables[id(m.blobs)]) for m in messages]
    whole = Counter(instruction for instruction in placed if -1 not in instruction.blobs)
    common = whole.most_common(1)[0][0] if whole else None
    attachments: dict[int, Body] = {}
    for message, instruction in zip(messages, placed, strict=True):
        state = states.get(message.partition, b"")
        if instruction != common:
            own = [b for b, at in zip(message.blobs, instruction.blobs, strict=True) if at < 0]
            attachments[message.partition] = Parcel(instruction, state, own).to_bytes()
        elif state:
            attachments[message.partition] = Parcel(None, state).to_bytes()
    return Work(
        0,
        0,
        0,
        0,
        options=terms._replace(common=common, attached=list(attachments)).to_text(),
        body=join(parts),
        attachments=attachments,
    )
