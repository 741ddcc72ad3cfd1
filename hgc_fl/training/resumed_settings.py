"""Compares a resumed run's settings with its checkpoint's, and keeps its shards' numbers."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

from device_agents.protocol.messages import USUAL_BITS
from hgc_fl.errors import InputError
from hgc_fl.fleet import Fleet
from hgc_fl.records.checkpoint import Checkpoint
from hgc_fl.server.device_data import DIGEST_PREFIX

LAST_ROUND = "last round"
"""The setting with the number of rounds that a run was to do. Release 0.3.0 did not record it."""


def changed_settings(
    saved: Mapping[str, Any], settings: Mapping[str, Any], fixed: Collection[str]
) -> list[str]:
    """Return a warning for each of a run's `settings` that differs from the checkpoint's.

    Raise `InputError` instead for one of the `fixed` keys. The number of rounds may change freely.
    An app's key for it is known by its values, since it may have any name.
    """
    if ("strategy" in saved) != ("strategy" in settings):
        raise InputError(
            "--resume: of the checkpoint's run and this one, only one trains a Flower app; "
            "give --app as the first run did, or use a new --out"
        )
    warnings, earlier = [], {"bits": USUAL_BITS, "quorum": 1.0, **saved}
    rounds = saved.get(LAST_ROUND), settings[LAST_ROUND]
    for key, value in settings.items():
        before = earlier.get(key)
        is_unknown = key not in earlier and LAST_ROUND not in saved and key not in fixed
        is_rounds = (
            key.startswith("run config ") and type(value) is int and (before, value) == rounds
        )
        if before == value or key == LAST_ROUND or is_unknown or is_rounds:
            continue
        change = f"the checkpoint has {key} = {before!r}, and this run {value!r}"
        if key in fixed:
            raise InputError(f"--resume: {change}; use the same settings, or a new --out")
        warnings.append(change)
    return warnings


def homes_in(checkpoint: Checkpoint) -> list[str]:
    """Return the devices whose own data a checkpoint's run has used, in the order of its shards."""
    keys = (key for key in checkpoint.settings if key.startswith(DIGEST_PREFIX))
    return [key.removeprefix(DIGEST_PREFIX) for key in keys]


def numbered_as_in(checkpoint: Checkpoint | None, fleet: Fleet) -> Fleet:
    """Return `fleet` with each device's data under the shard numbers that it has in `checkpoint`.

    States, offsets and node ids all go by those numbers, and the fleet file's order may have
    changed. A new device takes the place of one that is no longer there.
    """
    before = homes_in(checkpoint) if checkpoint else []
    now = [device for device, board in fleet.boards.items() if board.data]
    new = [device for device in now if device not in before]
    order = [device if device in now else new.pop(0) if new else "" for device in before]
    order = [device for device in (*order, *new) if device]
    return fleet if order == now else replace(fleet, data_order=tuple(order))
