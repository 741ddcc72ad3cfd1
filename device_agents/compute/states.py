"""Keeps a partition's `context.state` as near as its data: on its worker, or at its gateway.

The server owns each partition's state, which is how that follows the partition through handing on,
new plans and resuming. Where the data may not leave, the last device on the way up stores the state
and sends its digest in its place. On the way down it puts the state back. In doubt, it stores it.

A state's file is `RUN/COUNT-DIGEST` in its partition's folder. The count orders them, since a power
cut may set the clock back.
"""

from __future__ import annotations

import re
import shutil
import struct
from contextlib import suppress
from pathlib import Path

from device_agents.compute.app_messages import join, split
from device_agents.protocol.messages import APP, Assign, Attachments, Body
from device_agents.shards import reason
from device_agents.shards.listing import digest_of
from device_agents.shards.local.keeper import Keeper
from device_agents.stored import write_bytes

_MARK = b"hgc-state:"
_REFERENCE = re.compile(_MARK + rb"([0-9a-f]{64})")
_STATE = 1
"""Its place among the parts of a `Parcel` and of an `Answer`."""

_RUNS = 4
_NEWEST = 8
_RECENT_S = 60.0
"""A checkpoint lags the rounds, so older states are kept too: these many, and these recent."""


def is_reference(state: Body) -> bool:
    return bool(_REFERENCE.fullmatch(state))


class States:
    def __init__(self, keeper: Keeper) -> None:
        self._keeper = keeper
        self._seen_at: dict[Path, float] = {}
        """When this process first knew of each stored state, by a clock that never goes back."""

    def withheld(self, plan: Assign, attachments: Attachments) -> Attachments:
        """Return a reply's attachments with a digest in place of each state that must stay."""
        if plan.job.task != APP:
            return attachments
        sources, changed = {source.shard: source for source in plan.sources}, dict(attachments)
        for shard, attachment in attachments.items():
            home = self._keeper.confining(sources[shard]) if shard in sources else self._keeper.name
            if not home:
                continue
            parts = _parts(attachment)
            if len(parts) <= _STATE:
                del changed[shard]
            elif len(parts[_STATE]) and not is_reference(parts[_STATE]):
                parts[_STATE] = _MARK + self._store(plan, home, bytes(parts[_STATE])).encode()
                changed[shard] = join(parts)
        return changed

    def restored(self, plan: Assign, attachments: Attachments) -> Attachments:
        """Return a request's attachments with the states that this device has withheld."""
        changed = dict(attachments)
        for source in plan.sources if plan.job.task == APP else ():
            parts = _parts(attachments.get(source.shard, b""))
            if len(parts) > _STATE and (found := _REFERENCE.fullmatch(parts[_STATE])):
                home = self._keeper.confining(source) or source.home
                if state := self._find(plan, home, found[1].decode()):
                    parts[_STATE] = state
                    changed[source.shard] = join(parts)
        return changed

    def _store(self, plan: Assign, home: str, state: bytes) -> str:
        folder, digest = self._keeper.store.states(home), digest_of(state)
        run = _folder_of(plan, folder)
        count = 1 + max(map(_count, folder.glob("*/*")), default=0)
        try:
            self._keeper.store.open()
            write_bytes(run / f"{count}-{digest}", state)
        except OSError as error:
            raise OSError(reason(error)) from None
        self._prune(folder, run)
        return digest

    def _find(self, plan: Assign, home: str, digest: str) -> bytes | None:
        folder = self._keeper.store.states(home)
        for path in sorted(folder.glob(f"*/*{digest}"), key=_count, reverse=True):
            with suppress(OSError):
                if digest_of(state := path.read_bytes()) == digest:
                    if path.parent != _folder_of(plan, folder):
                        with suppress(OSError):  # A resumed run needs it for longer than its own.
                            self._store(plan, home, state)
                    return state
        return None

    def _prune(self, folder: Path, run: Path) -> None:
        now, states = self._keeper.clock(), sorted(run.iterdir(), key=_count, reverse=True)
        for place, path in enumerate(states):
            if now - self._seen_at.setdefault(path, now) > _RECENT_S and place >= _NEWEST:
                path.unlink()
                del self._seen_at[path]
        newest = {own: max(map(_count, own.iterdir()), default=0) for own in folder.iterdir()}
        for old in sorted(newest, key=newest.__getitem__, reverse=True)[_RUNS:]:
            shutil.rmtree(old, ignore_errors=True)


def _parts(attachment: Body) -> list[Body]:
    try:
        return list(split(attachment))
    except struct.error:
        return []


def _folder_of(plan: Assign, folder: Path) -> Path:
    return folder / digest_of(plan.job.run.encode())[:16]


def _count(path: Path) -> int:
    """Release 0.2.0 named a state by its digest alone."""
    count, _, digest = path.name.partition("-")
    return int(count) if digest and count.isdecimal() else 0
