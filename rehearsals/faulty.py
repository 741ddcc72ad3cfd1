"""Logistic regression that misbehaves on the emulated devices that MISBEHAVE names.

MISBEHAVE holds JSON: {"gateway/worker" or a glob: [kind, first round, last round]}.
"""

import json
import os
import time
from fnmatch import fnmatch

import numpy as np

from device_agents.sums.encoding import Encoding
from device_agents.tasks.logistic import Logistic
from rehearsals.runs import ROOT

TASK = "rehearsals.faulty:Faulty"
PAUSES_S = {"slow": 16, "hang": 3600}

_kind = None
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
    global _kind
    device, rules = os.environ.get("HGC_DEVICE", ""), json.loads(os.environ["MISBEHAVE"])
    due = (
        kind
        for pattern, (kind, first, last) in rules.items()
        if fnmatch(device, pattern) and first <= work.round <= last
    )
    _kind = next(due, None)
    time.sleep(PAUSES_S.get(_kind, 0))
    _run(encoding, computation, work, *arguments)
    if encoding.total is None:
        return
    if _kind == "shape":
        encoding.total = encoding.total[:-2]
    elif _kind in ("corrupt", "infinite"):
        encoding.total[7] += np.inf if _kind == "infinite" else np.linalg.norm(encoding.total) / 10
