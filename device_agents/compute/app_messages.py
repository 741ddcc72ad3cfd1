"""How Flower's messages and replies lie in `Work` and `Reply`. It needs no Flower.

Records travel as JSON text in which each array's bytes are the number of a *blob*. `Work.body`
holds the blobs that messages share, and `Work.options` the `Terms`, with the commonest message. A
partition's attachment is a `Parcel` on the way down, and an `Answer` on the way up. In both,
`context.state` is a part of its own, which only the partition's process reads.
"""

from __future__ import annotations

import json
import struct
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from device_agents.protocol.messages import Body

FORMAT = 2
"""Format 1 is that of release 0.1.0, whose options have no such key."""

APP_RAISED, EXPIRED, NODE_UNAVAILABLE, APP_CRASHED = 2, 3, 5, 8
"""Flower's codes for an error reply."""

DISCONNECT = "query.disconnect"
"""The type of the message after which a script's `start_client` returns."""

SCRIPT_START_S = 1800.0
"""A script may take this long to reach `start_client`, on top of its first message's time."""

NOT_KEPT = (
    "each message gets a new process, as on a SuperNode, because {}; so data that the ClientApp "
    "caches in a global is loaded each time"
)


def sizes_of(parts: Sequence[Body]) -> bytes:
    return struct.pack(f"<{len(parts) + 1}Q", len(parts), *map(len, parts))


def join(parts: Sequence[Body]) -> bytes:
    return b"".join([sizes_of(parts), *parts])


def split(data: Body) -> list[memoryview]:
    """Return views of what `join` was given."""
    view, parts = memoryview(data), []
    (count,) = struct.unpack_from("<Q", view)
    start = 8 * (count + 1)
    for size in struct.unpack_from(f"<{count}Q", view, 8):
        parts.append(view[start : start + size])
        start += size
    return parts


class Instruction(NamedTuple):
    """A message without its destination. Its id is `series`, a hyphen and the node's id."""

    series: str
    message_type: str
    group_id: str
    ttl: float
    limit_s: float
    """The app is stopped after this long, and the partition gives no reply."""
    records: str
    blobs: Sequence[int]
    """Where each blob of `records` is: its place in the body, or -1 for the request's next."""


class Summing(NamedTuple):
    """Asks that a reply's arrays go into the sum, as their change from those in `record`."""

    record: str
    floats_only: bool


class Terms(NamedTuple):
    """What holds for all partitions in one piece of work."""

    common: Instruction | None
    attached: Sequence[int]
    """The partitions that have a `Parcel`."""
    summing: Summing | None
    weight_key: str
    seeded: bool
    node_config: dict[str, Any]
    run_id: int = 1
    moves: bool = True
    """Whether a partition may move, and a message be run again."""

    def to_text(self) -> str:
        """Agents of release 0.2.0 take exactly six terms, and skip any other key."""
        later = {"run_id": self.run_id, "moves": self.moves}
        return json.dumps({"format": FORMAT, "terms": self[:6], "later": later})

    @classmethod
    def from_text(cls, text: str) -> Terms | None:
        """Return None for format 1."""
        options = json.loads(text)
        if "format" not in options:
            return None
        if options["format"] != FORMAT:
            raise ValueError("the server's hgc-fl is newer than this kit; provision it again")
        common, attached, summing, *rest = options["terms"]
        terms = cls(common and Instruction(*common), attached, summing and Summing(*summing), *rest)
        later = options.get("later", {})
        return terms._replace(**{key: later[key] for key in later if key in cls._fields})


class Parcel(NamedTuple):
    """What is for one partition only. Without an instruction, it gets the common one."""

    instruction: Instruction | None = None
    state: Body = b""
    blobs: Sequence[Body] = ()

    def to_bytes(self) -> bytes:
        return join([json.dumps(self.instruction).encode(), self.state, *self.blobs])

    @classmethod
    def from_bytes(cls, data: Body) -> Parcel:
        head, state, *blobs = split(data)
        instruction = json.loads(bytes(head))
        return cls(instruction and Instruction(*instruction), state, blobs)


@dataclass
class Answer:
    """What became of a partition's message."""

    worker: str
    outcome: str = "reply"
    """Or "error", which the app returned; "failure", which another holder may not have;
    "unhandled", if the app has no function for the message; "late"; "ended", if a client's script
    has; or "no request"."""
    records: str = ""
    code: int = 0
    reason: str = ""
    trace: str = ""
    summed: str | None = None
    """The name of the record whose arrays are in the sum, and not in `records`."""
    dtypes: Sequence[str] = ()
    """Of the summed arrays, if they are not those that were sent."""
    unsuited: str = ""
    """Why the arrays are not in the sum, although that was asked for."""
    finite: bool = True
    """False if the arrays were to be summed, and are not finite."""
    not_finite: str = ""
    """An array or metric of the reply that is NaN or infinite, although no array was sent so."""
    lines: Sequence[tuple[int, str]] = ()
    """The level and text of what the app has logged."""
    warnings: Sequence[str] = ()
    notes: Sequence[str] = ()
    started: bool = False
    """Whether a client's script was started for this message."""
    read_file: str = ""
    """One that the run had written before this message."""
    left_file: str = ""
    state: Body = field(default=b"", repr=False)
    """Empty if it has not changed."""
    blobs: Sequence[Body] = field(default=(), repr=False)

    def to_bytes(self) -> bytes:
        head = {k: v for k, v in vars(self).items() if v != getattr(Answer, k, None)}
        head.pop("state", None)
        head.pop("blobs", None)
        return join([json.dumps(head).encode(), self.state, *self.blobs])

    @classmethod
    def from_bytes(cls, data: Body) -> Answer:
        head, state, *blobs = split(data)
        known = {k: v for k, v in json.loads(bytes(head)).items() if k in cls.__annotations__}
        return cls(**known, state=state, blobs=blobs)
