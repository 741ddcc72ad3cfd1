"""Keeps a partition's `context.state` as near as its data: on its worker, or at its gateway.

The server owns each partition's state, which is how that follows the partition through handing on,
new plans and resuming. Where the data may not leave, the last device on the way up stores the state
and sends its digest in its place. On the way down it puts the state back.
"""

from __future__ import annotations

import re
import shutil
import struct
from contextlib import suppress
from pathlib import Path

from device_agents.compute.app_messages import join, split
from device_agents.protocol.messages import APP, Assign, Attachments, Body
from device_agents.shards.listing import digest_of
from device_agents.shards.local.keeper import Keeper
from device_agents.stored import write_bytes

_MARK = b"hgc-state:"
_REFERENCE = re.compile(_MARK + rb"([0-9a-f]{64})")
_STATE = 1
"""Its place among the parts of a `Request` and of an `Answer`."""

_RUNS = 4
_NEWEST = 8
_RECENT_S = 60.0
"""A checkpoint lags the rounds, so older states are kept too: these many, and these recent."""


def is_reference(state: Body) -> bool:
    return bool(_REFERENCE.fullmatch(state))


def withheld(keeper: Keeper, plan: Assign, attachments: Attachments) -> Attachments:
    """Return a reply's attachments with each confined state stored, and its digest in its place."""
    changed = dict(attachments)
    for shard, folder, parts in _confined(keeper, plan, attachments):
        if len(parts[_STATE]) and not is_reference(parts[_STATE]):
            state, run = bytes(parts[_STATE]), folder / digest_of(plan.job.run.encode())[:16]
            write_bytes(run / digest_of(state), state)
            _prune(folder, run)
            parts[_STATE] = _MARK + digest_of(state).encode()
            changed[shard] = join(parts)
    return changed


def restored(keeper: Keeper, plan: Assign, attachments: Attachments) -> Attachments:
    """Return a request's attachments with the states that this device has withheld."""
    changed = dict(attachments)
    for shard, folder, parts in _confined(keeper, plan, attachments):
        if found := _REFERENCE.fullmatch(parts[_STATE]):
            for path in folder.glob(f"*/{found[1].decode()}"):
                if digest_of(state := path.read_bytes()) == path.name:
                    path.touch()
                    changed[shard] = join([*parts[:_STATE], state, *parts[_STATE + 1 :]])
                    break
    return changed


def _confined(
    keeper: Keeper, plan: Assign, attachments: Attachments
) -> list[tuple[int, Path, list[Body]]]:
    found = []
    for source in plan.sources if plan.job.task == APP else ():
        if source.shard in attachments and (home := keeper.confining(source)):
            with suppress(struct.error):
                parts: list[Body] = [*split(attachments[source.shard])]
                if len(parts) > _STATE:
                    found.append((source.shard, keeper.store.states(home), parts))
    return found


def _prune(folder: Path, run: Path) -> None:
    states = sorted(((path.stat().st_mtime, path) for path in run.iterdir()), reverse=True)
    for written, path in states[_NEWEST:]:
        if written < states[0][0] - _RECENT_S:
            path.unlink()
    for old in sorted(folder.iterdir(), key=lambda path: -path.stat().st_mtime)[_RUNS:]:
        shutil.rmtree(old, ignore_errors=True)
