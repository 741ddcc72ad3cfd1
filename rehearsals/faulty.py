"""Logistic regression that misbehaves on the emulated devices that MISBEHAVE names.

MISBEHAVE holds JSON: {"gateway/worker" or a glob: [kind, first round, last round]}, or a list of
such rules for each. What a device does about handing on, it says in its log.
"""

import json
import os
import random
import time
from fnmatch import fnmatch

import numpy as np

from device_agents.compute.interruption import interruptible
from device_agents.sums.encoding import Encoding
from device_agents.tasks.logistic import Logistic
from rehearsals.runs import ROOT

TASK = "rehearsals.faulty:Faulty"
PAUSES_S = {"slow": 16, "hang": 3600}
STALL_S = 2.0
RACE_S = 0.07, 0.13
"""Late enough to be handed on, and about as late as the pieces then are."""

_kind = _last_work = None
_run = Encoding.run


def environment(misbehaviour):
    return {"MISBEHAVE": json.dumps(misbehaviour), "PYTHONPATH": str(ROOT)}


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


def _tampering(encoding, computation, work, *arguments):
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
    if _kind in ("stall", "race") and not (standing_in or work.trial):
        print(f"{_kind} in round {work.round}", flush=True)
        with interruptible():
            time.sleep(STALL_S if _kind == "stall" else random.uniform(*RACE_S))
    time.sleep(PAUSES_S.get(_kind, 0))
    _run(encoding, computation, work, *arguments)
    if _kind == "race" and not standing_in and encoding.total is not None:
        print(f"finished late in round {work.round}", flush=True)
    if encoding.total is None:
        return
    if _kind == "shape":
        encoding.total = encoding.total[:-2]
    elif _kind in ("corrupt", "infinite"):
        encoding.total[7] += np.inf if _kind == "infinite" else np.linalg.norm(encoding.total) / 10
