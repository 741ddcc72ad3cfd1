"""Messages to bytes and back: a JSON header, checked against their types, and a raw body."""

from __future__ import annotations

import json
import math
import struct
from typing import Any, Callable, Tuple, get_args, get_origin, get_type_hints

from device_agents.protocol import messages
from device_agents.protocol.messages import USUAL_BITS, Body, Message

MAX_HEADER_BYTES = 16 << 20

_LENGTH = struct.Struct("<I")
_ALIGNMENT = 16

_SENT_AS = {
    "BackupTask": "HandOn",
    "assignments": "hands",
    "backup_shards": "handed_on",
    "probe": "trial",
    "timing_samples": "efforts",
    "uses_backups": "hands_on",
    "work_stealing": "balances",
}
"""The messages and fields that have another name on the wire. Released agents know only that."""


def _wire_name(name: str) -> str:
    return _SENT_AS.get(name, name)


_TYPES: dict[str, Any] = {_wire_name(kind.__name__): kind for kind in get_args(Message)}
_RENAMED = {
    kind: [f for f in kind.__dataclass_fields__ if f in _SENT_AS] for kind in _TYPES.values()
}
_ONLY_IF_SET = ("lasting", "lasting_works", "instalments", "instalment", "recalled")
"""The fields that are left out at their defaults, so that exact runs do not pay for them."""
_OPTIONAL = {
    kind: [f for f in kind.__dataclass_fields__ if f in _ONLY_IF_SET] for kind in _TYPES.values()
}
_to_json = json.JSONEncoder(separators=(",", ":"), allow_nan=False, check_circular=False).encode

_Reader = Callable[[Any], Any]


class WireError(ValueError):
    """The peer sent something that is not a valid message."""


def frame(document: object) -> bytes:
    """Return `document` as length-prefixed JSON, padded so that what follows is aligned."""
    text = _to_json(document).encode()
    text += b" " * (-(len(text) + _LENGTH.size) % _ALIGNMENT)
    return _LENGTH.pack(len(text)) + text


def unframe(data: Body) -> tuple[bytes, memoryview]:
    """Return the JSON at the start of `data`, and the rest without copying it."""
    view = memoryview(data)
    if len(view) < _LENGTH.size:
        raise WireError("the header is cut short")
    end = _LENGTH.size + _LENGTH.unpack_from(view)[0]
    if end > min(len(view), MAX_HEADER_BYTES):
        raise WireError("the header is cut short or too long")
    return bytes(view[_LENGTH.size : end]), view[end:]


def parse(text: bytes) -> Any:
    """Return the JSON document in `text`, or raise `WireError`."""
    try:
        return json.loads(text.decode())
    except (ValueError, RecursionError) as error:
        raise WireError("the header is not JSON") from error


def encode(message: Message) -> list[Body]:
    """Return the header, any attachments, and the body. They stay apart, so that none is copied."""
    fields: dict[str, Any] = dict(vars(message), type=_wire_name(type(message).__name__))
    for field in _RENAMED[type(message)]:
        fields[_SENT_AS[field]] = fields.pop(field)
    for field in _OPTIONAL[type(message)]:
        if not fields[field]:
            del fields[field]
    body: Body = fields.pop("body", b"")
    if fields.get("bits") == USUAL_BITS:
        del fields["bits"], fields["arrays"]
    parts: list[Body] = []
    for shard, data in fields.pop("attachments", {}).items():
        fields.setdefault("attached", []).append((shard, len(data)))
        parts += [data, bytes(-len(data) % _ALIGNMENT)]
    return [frame(fields), *parts, body]


def decode(data: Body) -> Message:
    """Return the message in `data`, or raise `WireError`. Unknown fields are ignored."""
    text, body = unframe(data)
    header = parse(text)
    name = header.get("type") if isinstance(header, dict) else None
    if not isinstance(name, str) or name not in _TYPES:
        raise WireError("the message is of no known type")
    readers = _READERS[name]
    try:
        fields = {field: read(header[key]) for field, key, read in readers if key in header}
        if "attached" in header:
            fields["attachments"], body = _detached(header["attached"], body)
        if "body" in _TYPES[name].__dataclass_fields__:
            fields["body"] = body
        message: Message = _TYPES[name](**fields)
    except (TypeError, OverflowError) as error:
        raise WireError(f"a field of {name} is missing or of the wrong type") from error
    return message


def _detached(sizes: Any, data: memoryview) -> tuple[dict[int, Body], memoryview]:
    """Return the attachments at the start of `data`, and the rest."""
    attachments: dict[int, Body] = {}
    for entry in _exactly(list, sizes):
        if len(entry) != 2 or not 0 <= _exactly(int, entry[1]) <= len(data):
            raise TypeError
        shard, size = _exactly(int, entry[0]), entry[1]
        attachments[shard], data = data[:size], data[size + -size % _ALIGNMENT :]
    return attachments, data


def _field_readers(name: str) -> list[tuple[str, str, _Reader]]:
    """Return each JSON field of a message: its name here, its name on the wire, and its reader."""
    return [
        (field, _wire_name(field), _reader(hint))
        for field, hint in _hints(_TYPES[name]).items()
        if field not in ("body", "attachments")
    ]


def _hints(kind: Any) -> dict[str, Any]:
    """Return the type of each field of a message or an entry.

    Python 3.8 cannot subscript `tuple`, so annotations are read with `Tuple` in its place.
    """
    return get_type_hints(kind, vars(messages), {"tuple": Tuple})


def _reader(hint: Any) -> _Reader:
    """Return a function that checks a JSON value against the type `hint`, and converts it."""
    if hint is float:
        return _finite
    if hint in (int, str, bool):
        return lambda value: _exactly(hint, value)
    if get_origin(hint) is tuple:
        item = _reader(get_args(hint)[0])
        return lambda value: tuple(map(item, _exactly(list, value)))
    fields = [_reader(field) for field in _hints(hint).values()]
    return lambda value: hint(*[read(v) for read, v in zip(fields, _exactly(list, value))])


def _exactly(kind: Any, value: Any) -> Any:
    """Return `value` if it is of just that type, and of at most 64 bits. Else raise `TypeError`."""
    if type(value) is not kind or (kind is int and abs(value) >> 64):
        raise TypeError
    return value


def _finite(value: Any) -> float:
    """Return a JSON number as a float, or raise `TypeError` if it is not a finite one."""
    if type(value) not in (float, int) or not math.isfinite(value):
        raise TypeError
    return float(value)


_READERS = {name: _field_readers(name) for name in _TYPES}
"""Made on import, so that the forks of an emulation share them."""
