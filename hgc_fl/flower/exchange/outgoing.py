"""Packs Flower's messages into one `Work`, in which each shared array travels only once.

A *blob* is the bytes of one array. `device_agents/compute/app_messages.py` has the format.
"""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import count

from flwr.app import Error, Message, RecordDict

from device_agents.compute.app_messages import Instruction, Parcel, Terms, join
from device_agents.compute.partition import records
from device_agents.protocol.messages import Body, Work

_push_counter = count(1)


@dataclass(frozen=True)
class OutgoingMessage:
    """A Flower message to one node, frozen as it was when it was pushed.

    `instruction` has its metadata and records, and `blobs` its arrays' bytes. `instruction.blobs`
    stays empty until `as_work` decides where those go.
    """

    node: int
    instruction: Instruction
    blobs: Sequence[bytes]

    @property
    def partition(self) -> int:
        """The partition that the destination node stands for."""
        return self.node - records.node_id(0)

    @property
    def id(self) -> str:
        """The id by which Flower knows the message."""
        return f"{self.instruction.series}-{self.node}"

    @property
    def category(self) -> str:
        """The message type without its action: "train" for "train.finetune"."""
        return self.instruction.message_type.partition(".")[0]

    def content(self) -> RecordDict:
        """Return a new `RecordDict` with the message's records."""
        return records.rebuild(self.instruction.records, self.blobs)

    def reply(self, run_id: int, content: RecordDict | Error) -> Message:
        """Return a Flower reply to this message, as if its node had sent `content`."""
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


def to_outgoing(messages: Iterable[Message], timeout_s: float | None) -> list[OutgoingMessage]:
    """Return copies of Flower messages, ready to send, which the app's later edits do not reach.

    Each message is also given its id. A partition may compute for `timeout_s` or the message's time
    to live, whichever is less. None sets no limit beyond the time to live.
    """
    flat: dict[int, tuple[str, list[bytes]]] = {}
    found, series, repeats = [], next(_push_counter), Counter[int]()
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
        found.append(OutgoingMessage(node, head, blobs))
        vars(about)["_message_id"] = found[-1].id  # As Flower's own grids do; it has no setter.
    return found


class _BlobTable:
    """A list of distinct blobs.

    Blobs are looked up by their size and a sample of their bytes, and then compared, since hashing
    a whole model would cost more.
    """

    def __init__(self) -> None:
        self.all: list[bytes] = []
        self._similar: dict[tuple[int, bytes], list[int]] = {}

    def index_of(self, blob: bytes) -> int:
        """Return the index in `all` of the blob that equals `blob`, adding it if it is new."""
        similar = self._similar.setdefault((len(blob), blob[:: -(len(blob) // 256 + 1)]), [])
        for number in similar:
            if self.all[number] == blob:
                return number
        similar.append(len(self.all))
        self.all.append(blob)
        return similar[-1]


def as_work(
    messages: Sequence[OutgoingMessage],
    states: Mapping[int, Body],
    terms: Terms,
    aligned: bool = False,
) -> Work:
    """Pack messages to distinct partitions into one `Work`. The caller sets its round and length.

    `states` has each partition's `context.state`. `terms` are the settings under which workers run
    the messages. A partition gets an attachment, which only its workers need, if it has state, or
    if its message differs from the commonest one.

    The body begins with the commonest message's blobs (the bytes of its arrays), in their order and
    whatever their values, so that a model lies in the same place in every round. With `aligned`,
    each blob is padded to a multiple of 8 bytes, so that no number lies in two of the blocks in
    which the body is sent.
    """
    # Number the distinct blobs, and count the messages that use each.
    blobs, lists = _BlobTable(), {id(message.blobs): message.blobs for message in messages}
    numbered = {key: tuple(map(blobs.index_of, own)) for key, own in lists.items()}
    users = Counter[int]()
    for key, uses in Counter(id(message.blobs) for message in messages).items():
        users.update(dict.fromkeys(numbered[key], uses))

    # The body holds the blobs that several messages use.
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

    # The commonest instruction goes into the options, and each other one into an attachment.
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
