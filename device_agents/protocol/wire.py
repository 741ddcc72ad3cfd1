"""Messages to bytes and back: a JSON header, checked against their types, and a raw body."""

from __future__ import annotations

import json
import math
import struct
from dataclasses import MISSING, fields
from typing import Any, Callable, Tuple, get_args, get_origin, get_type_hints

from device_agents.protocol import messages
from device_agents.protocol.messages import Body, Message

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
_DEFAULTS = {
    kind: {
        field.name: field.default if field.default_factory is MISSING else field.default_factory()
        for field in fields(kind)
        if field.default is not MISSING or field.default_factory is not MISSING
    }
    for kind in _TYPES.values()
}
"""A field that has its default is not sent. Every release reads that, so no default may change."""

_RAW = ("body", "attachments")
"""The fields that follow the JSON header."""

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
    values, kind = vars(message), type(message)
    header: dict[str, Any] = {"type": _wire_name(kind.__name__)}
    for name, key, default in _HEADER_FIELDS[kind]:
        if (value := values[name]) != default:
            header[key] = value
    parts: list[Body] = []
    for shard, data in values.get("attachments", {}).items():
        header.setdefault("attached", []).append((shard, len(data)))
        parts += [data, bytes(-len(data) % _ALIGNMENT)]
    return [frame(header), *parts, values.get("body", b"")]


def decode(data: Body) -> Message:
    """Return the message in `data`, or raise `WireError`. Unknown fields are ignored."""
    text, body = unframe(data)
    header = parse(text)
    name = header.get("type") if isinstance(header, dict) else None
    if not isinstance(name, str) or name not in _TYPES:
        raise WireError("the message is of no known type")
    kind, readers = _TYPES[name], _READERS[name]
    message: Message = object.__new__(kind)  # A frozen dataclass's `__init__` is slow.
    values = vars(message)
    values.update(_DEFAULTS[kind])
    try:
        for key, value in header.items():
            if key in readers:
                field, read = readers[key]
                values[field] = read(value)
        if "attached" in header:
            values["attachments"], body = _detached(header["attached"], body)
        if "body" in values:
            values["body"] = body
        if values.keys() != kind.__dataclass_fields__.keys():
            raise TypeError
    except (TypeError, OverflowError) as error:
        raise WireError(f"a field of {name} is missing or of the wrong type") from error
    return message


def _detached(sizes: Any, data: memoryview) -> tuple[dict[int, Body], memoryview]:
    """Return the attachments at the start of `data`, and the rest."""
    attachments: dict[int, Body] = {}
    for entry in _list(sizes):
        if len(entry) != 2 or not 0 <= _integer(entry[1]) <= len(data):
            raise TypeError
        shard, size = _integer(entry[0]), entry[1]
        attachments[shard], data = data[:size], data[size + -size % _ALIGNMENT :]
    return attachments, data


def _field_readers(kind: Any) -> dict[str, tuple[str, _Reader]]:
    """Return the name and the reader of each of a message's JSON fields, by its wire name."""
    hints = _hints(kind).items()
    return {_wire_name(name): (name, _reader(hint)) for name, hint in hints if name not in _RAW}


def _hints(kind: Any) -> dict[str, Any]:
    """Return the type of each field of a message or an entry.

    Python 3.8 cannot subscript `tuple`, so annotations are read with `Tuple` in its place.
    """
    return get_type_hints(kind, vars(messages), {"tuple": Tuple})


def _reader(hint: Any) -> _Reader:
    """Return a function that checks a JSON value against the type `hint`, and converts it."""
    if hint in _SCALAR_READERS:
        return _SCALAR_READERS[hint]
    if get_origin(hint) is tuple:
        item = _reader(get_args(hint)[0])
        return lambda value: tuple(map(item, _list(value)))
    readers = [_reader(field) for field in _hints(hint).values()]
    return lambda value: hint(*[read(v) for read, v in zip(readers, _list(value))])


def _exactly(kind: type) -> _Reader:
    """Return a reader that passes values of just that type, and raises `TypeError` for others."""

    def read(value: Any) -> Any:
        if type(value) is not kind:
            raise TypeError
        return value

    return read


def _integer(value: Any) -> int:
    """Return a JSON integer of at most 64 bits, or raise `TypeError`."""
    if type(value) is not int or abs(value) >> 64:
        raise TypeError
    return value


def _finite(value: Any) -> float:
    """Return a JSON number as a float, or raise `TypeError` if it is not a finite one."""
    if type(value) not in (float, int) or not math.isfinite(value):
        raise TypeError
    return float(value)


_list = _exactly(list)
_SCALAR_READERS = {float: _finite, int: _integer, str: _exactly(str), bool: _exactly(bool)}
_READERS = {name: _field_readers(kind) for name, kind in _TYPES.items()}
"""Made on import, so that the forks of an emulation share them."""

_HEADER_FIELDS = {
    kind: [(field, key, _DEFAULTS[kind].get(field)) for key, (field, _) in _READERS[name].items()]
    for name, kind in _TYPES.items()
}
"""Each message's JSON fields: the name here, the name on the wire, and any default."""
