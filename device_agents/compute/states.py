"""Keeps a partition's `context.state` as near as its data: on its worker, or at its gateway.

The server owns each partition's state, so that the state follows the partition to a backup worker,
into a new plan and through `--resume`. Where the data may not leave, the last device on the way up
stores the state and sends its digest instead. On the way down that device puts the state back. If
it is unclear whether the data may leave, the state is stored.

Each work says which stored states the server may yet ask for: the present ones, and those in its
checkpoints. The others are deleted.

A state's file is `RUN/COUNT-DIGEST` in its partition's folder. The count orders them, since a power
cut may set the clock back.
"""

from __future__ import annotations

import re
import struct
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from device_agents.compute.app_messages import Terms, join, split
from device_agents.protocol.messages import APP, Assign, Attachments, Body, Work
from device_agents.shards import reason
from device_agents.shards.listing import digest_of
from device_agents.shards.local.keeper import Keeper
from device_agents.stored import write_bytes

_REFERENCE_PREFIX = b"hgc-state:"
_REFERENCE = re.compile(_REFERENCE_PREFIX + rb"([0-9a-f]{64})")
_STATE_INDEX = 1
"""The state's place among the parts of a `Parcel` and of an `Answer`."""

_KEPT_RUNS = 4
_CACHE_SHARE = 0.5
"""Earlier runs' states are deleted once all states fill this share of the device's cache."""
_KEPT_NEWEST = 3
"""The server has not heard of the newest states yet: a call's, and any backup worker's."""
_KEPT_IF_UNTOLD = 64
"""For a server that does not say which states it needs."""
_NAME_CHARS = 12


def is_reference(state: Body) -> bool:
    """Return whether `state` is only a digest, of a `context.state` that a device has stored."""
    return bool(_REFERENCE.fullmatch(state))


def short_name(reference: Body) -> str:
    """Return the start of the digest in a reference, by which `Terms.needed_states` names it."""
    return bytes(reference)[len(_REFERENCE_PREFIX) :][:_NAME_CHARS].decode()


class States:
    """Stores the states that may not leave this device, and swaps them for digests and back."""

    def __init__(self, keeper: Keeper) -> None:
        self._keeper = keeper

    def withheld(self, plan: Assign, work: Work, attachments: Attachments) -> Attachments:
        """Return a reply's attachments, without any `context.state` that must stay on this device.

        Such a state is stored here, and its digest is sent instead. The attachments are by
        partition, and answer `work`.
        """
        if plan.job.task != APP:
            return attachments
        sources, changed = {source.shard: source for source in plan.sources}, dict(attachments)
        for shard, attachment in attachments.items():
            home = (
                self._keeper.confining_home(sources[shard])
                if shard in sources
                else self._keeper.name
            )
            if not home:
                continue
            parts = _split_attachment(attachment)
            if len(parts) <= _STATE_INDEX:
                del changed[shard]
            elif len(parts[_STATE_INDEX]) and not is_reference(parts[_STATE_INDEX]):
                parts[_STATE_INDEX] = (
                    _REFERENCE_PREFIX + self._store(plan, home, bytes(parts[_STATE_INDEX])).encode()
                )
                changed[shard] = join(parts)
                terms = Terms.from_text(work.options)
                self._prune(plan, home, terms.needed_states if terms else None)
        return changed

    def restored(self, plan: Assign, attachments: Attachments) -> Attachments:
        """Return the work's attachments, with each stored `context.state` back for its digest."""
        changed = dict(attachments)
        for source in plan.sources if plan.job.task == APP else ():
            parts = _split_attachment(attachments.get(source.shard, b""))
            if len(parts) > _STATE_INDEX and (found := _REFERENCE.fullmatch(parts[_STATE_INDEX])):
                home = self._keeper.confining_home(source) or source.home
                if state := self._find(plan, home, found[1].decode()):
                    parts[_STATE_INDEX] = state
                    changed[source.shard] = join(parts)
        return changed

    def _store(self, plan: Assign, home: str, state: bytes) -> str:
        """Store a partition's `context.state`, and return its digest.

        `home` is the device that the partition's data comes from, and `plan` says which run this
        is.
        """
        folder, digest = self._keeper.store.states(home), digest_of(state)
        run = _run_folder(plan, folder)
        count = 1 + max(map(_sequence_number, folder.glob("*/*")), default=0)
        try:
            self._keeper.store.open()
            folder.parent.mkdir(0o700, parents=True, exist_ok=True)
            write_bytes(run / f"{count}-{digest}", state)
        except OSError as error:
            raise OSError(reason(error)) from None
        return digest

    def _find(self, plan: Assign, home: str, digest: str) -> bytes | None:
        """Return the stored `context.state` with this digest, or None if it is missing or damaged.

        `home` is the device that the partition's data comes from. A state of an earlier run is
        stored again under this run, so that it is not pruned.
        """
        folder = self._keeper.store.states(home)
        for path in sorted(folder.glob(f"*/*{digest}"), key=_sequence_number, reverse=True):
            with suppress(OSError):
                if digest_of(state := path.read_bytes()) == digest:
                    if path.parent != _run_folder(plan, folder):
                        with suppress(OSError):  # A resumed run needs it for longer than its own.
                            self._store(plan, home, state)
                    return state
        return None

    def _prune(self, plan: Assign, home: str, needed: Sequence[str] | None) -> None:
        """Delete those states of the data of `home` that are not `needed`, nor among the newest.

        Those of the latest earlier runs stay while there is room, so that these can be resumed.
        """
        folder = self._keeper.store.states(home)
        partitions = len(list(folder.parent.iterdir()))
        room = _CACHE_SHARE * self._keeper.cache_bytes / partitions
        runs, unfound = [_run_folder(plan, folder)], set(needed or ())
        newest = _KEPT_IF_UNTOLD if needed is None else _KEPT_NEWEST
        for place, path in enumerate(
            sorted(folder.glob("*/*"), key=_sequence_number, reverse=True)
        ):
            runs += [] if path.parent in runs else [path.parent]
            name, size = path.name.rpartition("-")[2][:_NAME_CHARS], path.stat().st_size
            is_spare = path.parent in runs[1:_KEPT_RUNS] and size <= room
            if name in unfound or (path.parent == runs[0] and place < newest) or is_spare:
                room -= size
                unfound.discard(name)
            else:
                path.unlink()
        for run in runs[1:]:
            with suppress(OSError):  # It is not empty.
                run.rmdir()


def _split_attachment(attachment: Body) -> list[Body]:
    """Return the byte strings packed in an attachment, or an empty list if it is malformed."""
    try:
        return list(split(attachment))
    except struct.error:
        return []


def _run_folder(plan: Assign, folder: Path) -> Path:
    """Return the subfolder of a partition's `folder` for the states of the plan's run."""
    return folder / digest_of(plan.job.run.encode())[:16]


def _sequence_number(path: Path) -> int:
    """Return the count in a state file's name, or 0 for release 0.2.0's files, which have none."""
    count, _, digest = path.name.partition("-")
    return int(count) if digest and count.isdecimal() else 0
