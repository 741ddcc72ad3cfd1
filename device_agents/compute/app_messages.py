"""The format in which Flower's messages and replies travel in `Work` and `Reply`.

Records travel as JSON text in which each array's bytes are the number of a *blob*. `Work.body`
holds the blobs that messages share, and `Work.options` the `Terms`, with the commonest message. A
partition's attachment is a `Parcel` on the way down, and an `Answer` on the way up. In both,
`context.state` is a part of its own, which only the partition's process reads.

This module does not import Flower, since gateways have none.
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

LAST_SESSION = 0
"""With `DISCONNECT`, the `Terms.session` which says that no further `start_server` will come."""

SCRIPT_START_S = 1800.0
"""A script may take this long to reach `start_client`. No call's time limit counts that."""

NEW_PROCESS_NOTE = (
    "each message gets a new process, as on a SuperNode, because {}; so data that the ClientApp "
    "caches in a global is loaded each time"
)


def sizes_of(parts: Sequence[Body]) -> bytes:
    """Return the header for some byte strings that are sent as one: their count, and each size."""
    return struct.pack(f"<{len(parts) + 1}Q", len(parts), *map(len, parts))


def join(parts: Sequence[Body]) -> bytes:
    """Return several byte strings as one, which `split` can take apart."""
    return b"".join([sizes_of(parts), *parts])


def split(data: Body) -> list[memoryview]:
    """Return the byte strings that are packed in `data` behind a header of sizes, as views."""
    view, parts = memoryview(data), []
    (count,) = struct.unpack_from("<Q", view)
    start = 8 * (count + 1)
    for size in struct.unpack_from(f"<{count}Q", view, 8):
        parts.append(view[start : start + size])
        start += size
    return parts


class Instruction(NamedTuple):
    """A Flower message without its destination, so that many partitions can share it.

    The message's id is `series`, a hyphen and the node's id.
    """

    series: str
    message_type: str
    group_id: str
    ttl: float
    limit_s: float
    """The app is stopped after this long, and the partition gives no reply."""
    records: str
    """The message's content, as the JSON of `partition.records.flatten`."""
    blobs: Sequence[int]
    """The place in the body of each blob of `records`, or -1 for the `Parcel`'s next blob."""


class Summing(NamedTuple):
    """A request to add a reply's arrays to the sum, as their change from those that were sent."""

    record: str
    """The key of the message's `ArrayRecord` that holds the model."""
    floats_only: bool
    """Whether integer arrays stay out of the sum, and travel whole."""


class Terms(NamedTuple):
    """The settings that all partitions share in one `Work`. They travel as `Work.options`."""

    common: Instruction | None
    """The message for each partition whose `Parcel` has no other."""
    attached: Sequence[int]
    """The partitions that have a `Parcel`."""
    summing: Summing | None
    """None asks for single replies."""
    weight_key: str
    """The metric that weights a reply in the sum, such as "num-examples"."""
    seeded: bool
    """Whether the global random generators are seeded from the seed, round and partition."""
    node_config: dict[str, Any]
    run_id: int = 1
    moves: bool = True
    """Whether a partition may move, and a message be run again."""
    session: int = 1
    """For scripts: which of the server's calls of `start_server` this is from, counted from 1."""
    first_sessions: Sequence[tuple[int, int]] = ()
    """Each partition whose script, if it must start now, begins with a later session than 1."""
    needed_states: Sequence[str] | None = None
    """The starts of the digests of these partitions' stored states that the server may yet ask
    for. None if it does not say."""

    def to_text(self) -> str:
        """Return the terms as JSON.

        Agents of release 0.2.0 take exactly six terms, so later ones go under a key that they skip.
        """
        later = dict(zip(self._fields[6:], self[6:]))
        return json.dumps({"format": FORMAT, "terms": self[:6], "later": later})

    @classmethod
    def from_text(cls, text: str) -> Terms | None:
        """Parse `Work.options`. Release 0.1.0's format gives None, and a newer one `ValueError`."""
        options = json.loads(text)
        if "format" not in options:
            return None
        if options["format"] != FORMAT:
            raise ValueError("the server's hgc-fl is newer than this kit; provision the kit again")
        common, attached, summing, *rest = options["terms"]
        terms = cls(common and Instruction(*common), attached, summing and Summing(*summing), *rest)
        later = options.get("later", {})
        return terms._replace(**{key: later[key] for key in later if key in cls._fields})


class Parcel(NamedTuple):
    """The part of a `Work` that is for one partition only: its own message, state and blobs.

    Without an instruction, the partition gets `Terms.common`.
    """

    instruction: Instruction | None = None
    state: Body = b""
    blobs: Sequence[Body] = ()

    def to_bytes(self) -> bytes:
        """Return the partition's own message, state and arrays as one attachment to a `Work`."""
        return join([json.dumps(self.instruction).encode(), self.state, *self.blobs])

    @classmethod
    def from_bytes(cls, data: Body) -> Parcel:
        """Parse a partition's attachment to a `Work`. The state and arrays are views of `data`."""
        head, state, *blobs = split(data)
        instruction = json.loads(bytes(head))
        return cls(instruction and Instruction(*instruction), state, blobs)


@dataclass
class Answer:
    """The result of one partition's message: its reply or its error, and notices for the user.

    The fields' names are sent, so they must not be renamed.
    """

    worker: str
    outcome: str = "reply"
    """One of these:

    "reply"       The app has replied.
    "error"       The app has returned an error reply.
    "failure"     The app has raised or crashed, which it might not do on another worker.
    "unhandled"   The app has no function for this type of message.
    "late"        The app was stopped at `Instruction.limit_s`.
    "ended"       The client's script has ended.
    "no request"  The partition's `Parcel` did not come, as in a probe.
    """
    records: str = ""
    code: int = 0
    reason: str = ""
    trace: str = ""
    summed: str | None = None
    """The name of the record whose arrays are in the sum, and not in `records`."""
    dtypes: Sequence[str] = ()
    """The types of the summed arrays, or empty if they are those that were sent."""
    unsuited: str = ""
    """Why the arrays are not in the sum, although that was asked for."""
    finite: bool = True
    """False if the arrays were to be summed, and are not finite."""
    not_finite: str = ""
    """The name of a reply's array or metric that is not finite, if all sent arrays were."""
    lines: Sequence[tuple[int, str]] = ()
    """The level and text of what the app has logged."""
    warnings: Sequence[str] = ()
    notes: Sequence[str] = ()
    client: str = ""
    """For a script: a random name of the process in which its client lives."""
    first_session: int = 0
    """If a script has run to its end after `DISCONNECT`: the session that its next run is for."""
    started: bool = False
    """From release 0.3.0, which names no `client`: whether a script was started for this."""
    read_file: str = ""
    """A file that this message has read, and that was written earlier in the run."""
    left_file: str = ""
    """A file that this message has written and left on the board."""
    state: Body = field(default=b"", repr=False)
    """The partition's new `context.state`, or empty if it has not changed."""
    blobs: Sequence[Body] = field(default=(), repr=False)

    def to_bytes(self) -> bytes:
        """Return the answer as an attachment. Fields that have their defaults are left out."""
        head = {k: v for k, v in vars(self).items() if v != getattr(Answer, k, None)}
        head.pop("state", None)
        head.pop("blobs", None)
        return join([json.dumps(head).encode(), self.state, *self.blobs])

    @classmethod
    def from_bytes(cls, data: Body) -> Answer:
        """Parse an attachment, and skip any field that a newer release has added."""
        head, state, *blobs = split(data)
        known = {k: v for k, v in json.loads(bytes(head)).items() if k in cls.__annotations__}
        return cls(**known, state=state, blobs=blobs)
