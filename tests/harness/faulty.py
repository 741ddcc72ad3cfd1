"""Fault injection: logistic regression that misbehaves on chosen devices of an emulation.

A rule is (kind, first round, last round). The kinds are:

    nan, infinite, corrupt, shape   the reply is damaged in that way
    disagree                        the gradient is doubled, so it differs from other replicas'
    exception                       the task raises
    slow, hang                      the work takes 16 s, or an hour
    stall                           the worker sleeps on its own shards, until it is interrupted
    race                            the same, but it wakes as soon as a backup worker has begun
    die as backup                   the worker exits when it begins a late worker's shards

The last three tell each other what they do by files in a shared folder of marks, since the time at
which work counts as late depends on how busy the machine is. `marked_rounds` reads those files.
"""

import json
import os
import time
from contextlib import suppress
from fnmatch import fnmatch
from pathlib import Path

import numpy as np

from device_agents.compute.interruption import interruptible
from device_agents.sums.encoding import Encoding
from device_agents.tasks.logistic import Logistic
from tests.harness.runs import ROOT, wait_until

TASK = "tests.harness.faulty:Faulty"
PAUSES_S = {"slow": 16, "hang": 3600}
STALL_S = 2.0
"""A stall or a race ends after this long, since there may be no other holder of its shards."""

_kind = _last_work_id = None
_real_run = Encoding.run


def environment(misbehaviour, marks=""):
    """Return the environment variables under which an emulation of `TASK` misbehaves.

    `misbehaviour` maps a device, or a glob of devices, to a rule or a list of rules. The kinds
    "stall", "race" and "die as backup" need an empty folder as `marks`.
    """
    return {"MISBEHAVE": json.dumps(misbehaviour), "MARKS": str(marks), "PYTHONPATH": str(ROOT)}


def marked_rounds(marks, what):
    """Return the rounds in which `what` happened: "stall", "race", "finished late" or "death"."""
    return {int(path.name.rpartition("-")[2]) for path in marks.glob(f"{what}-*")}


class Faulty(Logistic):
    """The task. Creating it makes every sum of this process obey the rules."""

    def __init__(self, *arguments):
        super().__init__(*arguments)
        Encoding.run = _run_with_faults

    def gradient(self, x, y, rng):
        loss, gradient = super().gradient(x, y, rng)
        if _kind == "exception":
            raise OSError("the camera is on fire")
        factor = {"nan": np.nan, "disagree": 2}.get(_kind, 1)
        return loss, {name: factor * array for name, array in gradient.items()}


def _rules_in_force(round_):
    """Return this device's rules for a round, as a dict of each kind's first round."""
    device = os.environ.get("HGC_DEVICE", "")
    return {
        kind: first
        for pattern, own in json.loads(os.environ["MISBEHAVE"]).items()
        for kind, first, last in ([own] if isinstance(own[0], str) else own)
        if fnmatch(device, pattern) and first <= round_ <= last
    }


def _mark(what, *numbers):
    return Path(os.environ["MARKS"], "-".join(map(str, (what, *numbers))))


def _be_late(kind, work, shards):
    """Play a "stall" or a "race" on `shards`. Return whether a race is now on."""
    for shard in shards:
        _mark("backed up", work.round, shard).unlink(missing_ok=True)  # The round may be a repeat.
        _mark("late", work.round, shard).touch()
    if kind == "stall":
        _mark("stall", work.round).touch()
        with interruptible():
            time.sleep(STALL_S)
        return False

    def backup_has_begun():
        return any(_mark("backed up", work.round, shard).exists() for shard in shards)

    with interruptible(), suppress(TimeoutError):
        return wait_until(backup_has_begun, "a backup worker", STALL_S)
    return False  # Nobody was asked, as where coded replicas make up for this reply.


def _note_backup(work, shards, rules):
    """Mark those of `shards` that a late worker owes, and die on them if a rule says so.

    A rule kills only one worker, however many it matches and however many rounds it lasts.
    """
    owed = [shard for shard in shards if _mark("late", work.round, shard).exists()]
    if owed and "die as backup" in rules:
        with suppress(FileExistsError):
            _mark("spent", rules["die as backup"]).touch(exist_ok=False)
            _mark("death", work.round).touch()
            os._exit(1)
    for shard in owed:
        _mark("backed up", work.round, shard).touch()


def _run_with_faults(encoding, computation, work, terms, seed, cancelled, clock, begin):
    """Replace `Encoding.run`: be late or die before computing, or damage the sum afterwards."""
    global _kind, _last_work_id
    rules = _rules_in_force(work.round)
    _kind = next((kind for kind in rules if kind != "die as backup"), None)
    is_extra = work.standby or work.id == _last_work_id  # A backup task, or stolen shards.
    _last_work_id, racing = work.id, False
    if is_extra and os.environ["MARKS"] and not work.probe:
        _note_backup(work, [shard for shard, _ in terms], rules)
    elif _kind in ("stall", "race") and not work.probe:
        # Shards that have begun cannot be stolen, so whoever else gets them is a backup worker.
        terms, begin = [term for term in terms if begin(term[0])], lambda _: True
        if racing := _be_late(_kind, work, [shard for shard, _ in terms]):
            _mark("race", work.round).touch()
    time.sleep(PAUSES_S.get(_kind, 0))
    _real_run(encoding, computation, work, terms, seed, cancelled, clock, begin)
    if encoding.total is None:
        return
    if racing:
        _mark("finished late", work.round).touch()
    if _kind == "shape":
        encoding.total = encoding.total[:-2]
    elif _kind in ("corrupt", "infinite"):
        encoding.total[7] += np.inf if _kind == "infinite" else np.linalg.norm(encoding.total) / 10
