"""Converts Flower's records to JSON and blobs, in a form that every Flower version can read."""

from __future__ import annotations

import io
import json
import math
import time
from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache
from importlib import import_module
from typing import Any, TypeVar

import numpy as np
from flwr.app import (
    Array,
    ArrayRecord,
    ConfigRecord,
    Error,
    Message,
    Metadata,
    MetricRecord,
    RecordDict,
)

from device_agents.compute.app_messages import join, split
from device_agents.protocol import arrays
from device_agents.protocol.messages import Body

DEFAULT_TTL = 43_200
"""Flower's default time to live in seconds, which its older releases do not export."""

SERVER_NODE = 1
NUMPY = "numpy.ndarray"

_Record = TypeVar("_Record")


def node_id(partition: int) -> int:
    """Return the Flower node id of a partition. Flower keeps 0 and 1 for itself."""
    return partition + 2


def claim_identity(node: int = SERVER_NODE, run_id: int | None = None) -> None:
    """Tell Flower which run and node this process is, so that an app can build messages.

    Newer releases of Flower require that, and their own runtime would have set it. Without
    `run_id`, an identity that the process has already is kept.
    """
    if identity := _task_identity():
        for name, value in (("task_id", 1), ("run_id", run_id or 1), ("node_id", node)):
            if run_id or getattr(identity, f"_{name}", None) is None:
                setattr(identity, name, value)


@lru_cache(maxsize=None)
def _task_identity() -> Any:
    """Return Flower's private `TaskIdentity` class, or None in a release that has none."""
    with suppress(ImportError):
        return import_module("flwr.supercore.task_identity").TaskIdentity
    return None


def new_message(
    content: RecordDict | Error,
    message_type: str,
    source: int,
    destination: int,
    message_id: str = "",
    reply_to: str = "",
    group_id: str = "",
    ttl: float = DEFAULT_TTL,
    run_id: int = 1,
) -> Message:
    """Build a message as Flower's runtime would deliver it.

    `source` and `destination` are node ids. `reply_to` is the id of the message that it answers, if
    any, and `ttl` its time to live in seconds.
    """
    ends = source, destination
    metadata = Metadata(
        run_id, message_id, *ends, reply_to, group_id, time.time(), ttl, message_type
    )
    message: Message = Message(content, metadata=metadata)  # type: ignore[call-overload]
    return message


def records_of(content: RecordDict, kind: type[_Record]) -> list[_Record]:
    """Return the records of one kind. Flower's `array_records` and the like are far slower."""
    return [record for record in content.values() if isinstance(record, kind)]


def flatten(content: RecordDict) -> tuple[str, list[bytes]]:
    """Return `content` as JSON, and the uncopied bytes of its arrays, which the JSON indexes."""
    blobs: list[bytes] = []

    def refer(data: bytes) -> dict[str, int]:
        """Add `data` to the blobs, and return the JSON object that stands for it."""
        if not isinstance(data, bytes):
            raise TypeError(f"a record cannot hold a {type(data).__name__}")
        blobs.append(data)
        return {"blob": len(blobs) - 1}

    records: list[Any] = []
    for name, record in content.items():
        if isinstance(record, ArrayRecord):
            items = [[k, a.dtype, a.shape, a.stype, refer(a.data)] for k, a in record.items()]
            records.append([name, "arrays", items])
        else:
            kind = "metrics" if isinstance(record, MetricRecord) else "config"
            records.append([name, kind, list(record.items())])
    return json.dumps(records, default=refer), blobs


def rebuild(text: str, blobs: Sequence[Body]) -> RecordDict:
    """Return the `RecordDict` in the JSON `text`, which refers by index to the bytes in `blobs`."""
    content = RecordDict()
    for name, kind, items in json.loads(text, object_hook=lambda o: bytes(blobs[o["blob"]])):
        if kind == "arrays":
            record = content[name] = ArrayRecord()
            for key, dtype, shape, stype, data in items:
                record[key] = Array(dtype, tuple(shape), stype, data)
        else:
            content[name] = (MetricRecord if kind == "metrics" else ConfigRecord)(dict(items))
    return content


def state_to_bytes(state: RecordDict) -> bytes:
    """Serialize a partition's `context.state`."""
    text, blobs = flatten(state)
    return join([text.encode(), *blobs])


def state_from_bytes(data: Body) -> RecordDict:
    """Return the `context.state` that is serialized in `data`, or an empty one for no bytes."""
    if not data:
        return RecordDict()
    text, *blobs = split(data)
    return rebuild(str(text, "utf-8"), blobs)


def view(array: Array) -> arrays.Array | None:
    """Return a Flower `Array` as a read-only NumPy array, without copying it.

    Return None unless it holds a NumPy array of booleans, integers or floats of up to 64 bits.
    """
    data = array.data
    if array.stype != NUMPY or not data.startswith(b"\x93NUMPY\x01\x00"):
        return None
    start = 10 + int.from_bytes(data[8:10], "little")
    try:
        shape, fortran, dtype = _parse_npy_header(data[8:start])
        flat = np.frombuffer(data, dtype, math.prod(shape), start)
    except ValueError:
        return None
    plain = dtype.kind in "biuf" and dtype.itemsize <= 8
    return flat.reshape(shape, order="F" if fortran else "C") if plain else None


@lru_cache(maxsize=1024)
def _parse_npy_header(header: bytes) -> Any:
    """Return (shape, Fortran order, dtype) from the header of a `.npy` file.

    It is cached, since NumPy takes longer to parse a header than to read a small array.
    """
    return np.lib.format.read_array_header_1_0(io.BytesIO(header))
