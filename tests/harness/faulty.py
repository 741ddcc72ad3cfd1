"""Logistic regression that misbehaves on the emulated devices that MISBEHAVE names.

MISBEHAVE holds JSON: {"gateway/worker" or a glob: [kind, first round, last round]}, or a list of
such rules for each. What a device does about handing on, it says in its log.

When work counts as late depends on how busy the machine is. So a device that is to race its
stand-ins waits for one to begin, which it learns from a file in the folder that STAND_INS names.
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

_kind = _last_work = None
_run = Encoding.run


def environment(misbehaviour, stand_ins=""):
    """The kind "race" needs an empty folder as `stand_ins`."""
    rules = json.dumps(misbehaviour)
    return {"MISBEHAVE": rules, "STAND_INS": str(stand_ins), "PYTHONPATH": str(ROOT)}


class Faulty(Logistic):
    def __init__(self, *arguments):
        super().__init__(*arguments)
        Encoding.run = _tampering

    def gradient(self, x, y, rng):
        loss, gradient = super().gradient(x, y, rng)
        if _kind == "exception":
            raise OSError("the camera is on fire")
        factor = {"nan": np.nan, "disagree": 2}.get(_kind, 1)
        return loss, {name: factor * array for name, array in gradient.items()}


def _marks(work, terms):
    """Return the files which say that a stand-in has been given these shards."""
    folder = os.environ["STAND_INS"]
    return [Path(folder, f"{work.round}-{shard}") for shard, _ in terms] if folder else []


def _stall_until_stood_in(work, terms):
    """Return False if nobody stood in, as where the others' replies make up for this one."""
    with interruptible(), suppress(TimeoutError):
        return wait_until(lambda: any(map(Path.exists, _marks(work, terms))), "a stand-in", STALL_S)
    return False


def _tampering(encoding, computation, work, terms, *arguments):
    """Damage a reply after it has been computed, as bad memory would."""
    global _kind, _last_work
    device, rules = os.environ.get("HGC_DEVICE", ""), json.loads(os.environ["MISBEHAVE"])
    due = (
        kind
        for pattern, own in rules.items()
        for kind, first, last in ([own] if isinstance(own[0], str) else own)
        if fnmatch(device, pattern) and first <= work.round <= last
    )
    _kind, standing_in, _last_work = next(due, None), work.id == _last_work, work.id
    if _kind == "die standing in" and standing_in:
        print("died while standing in", flush=True)
        os._exit(1)
    if standing_in:
        for mark in _marks(work, terms):
            mark.touch()
    own_work = not (standing_in or work.probe)
    if _kind == "stall" and own_work:
        print(f"stall in round {work.round}", flush=True)
        with interruptible():
            time.sleep(STALL_S)
    if racing := _kind == "race" and own_work and _stall_until_stood_in(work, terms):
        print(f"race in round {work.round}", flush=True)
    time.sleep(PAUSES_S.get(_kind, 0))
    _run(encoding, computation, work, terms, *arguments)
    if racing and encoding.total is not None:
        print(f"finished late in round {work.round}", flush=True)
    if encoding.total is None:
        return
    if _kind == "shape":
        encoding.total = encoding.total[:-2]
    elif _kind in ("corrupt", "infinite"):
        encoding.total[7] += np.inf if _kind == "infinite" else np.linalg.norm(encoding.total) / 10
