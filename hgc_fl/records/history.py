"""Reads a run folder back, also one whose run was killed in the middle of a line."""

import json
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean
from typing import Any

from device_agents.protocol.messages import USUAL_BITS
from device_agents.stored import require_known
from hgc_fl.errors import InputError
from hgc_fl.records.readings import power_draw

FORMAT_VERSION = 1
ROUNDS = "rounds.jsonl"
EVENTS = "events.jsonl"
DEVICES = "devices.jsonl"

Line = dict[str, Any]


def read_lines(path: Path) -> list[Line]:
    """Return the objects of a JSON-lines file, or none if the file does not exist.

    A last line without its newline was never finished, and is left out.
    """
    if not path.exists():
        return []
    try:
        return [json.loads(line) for line in path.read_bytes().split(b"\n")[:-1] if line.strip()]
    except ValueError as error:
        raise InputError(
            f"{path}: damaged ({error}); restore it, or delete the bad line"
        ) from error


def as_fraction(accuracy: float | None, in_percent: bool = False) -> float | None:
    """Return an app's accuracy from 0 to 1, or None if the number cannot be an accuracy.

    One above 1 is in per cent, and with `in_percent` any is.
    """
    if accuracy is None or not 0 <= accuracy <= 100:
        return None
    return accuracy / 100 if in_percent or accuracy > 1 else accuracy


@dataclass(frozen=True)
class History:
    """The contents of a run folder: its rounds, events, measurements and readings."""

    path: Path
    rounds: list[Line]
    events: list[Line]
    latest: Line
    """The measured fleet and the traced rounds, from `measured.json`."""
    readings: list[Line]

    @classmethod
    def read(cls, path: Path) -> "History":
        """Read the run folder `path`. Raise `InputError` if it is not one."""
        events = read_lines(path / EVENTS)
        if not events:
            raise InputError(f"{path}: not a run folder; name the --out of `emulate` or `serve`")
        require_known(events[0].get("version", 0), FORMAT_VERSION, path / EVENTS, InputError)
        measured = read_lines(path / "measured.json")
        latest = measured[0] if measured else {}
        rounds = read_lines(path / ROUNDS)
        for line in rounds:  # Release 0.3.0 has kept an app's accuracy in per cent as it was.
            line["accuracy"] = as_fraction(line["accuracy"])
        return cls(path, rounds, events, latest, read_lines(path / DEVICES))

    @property
    def started(self) -> Line:
        """The `RunStarted` event: the latest one, if the run was resumed."""
        return self.of_kind("RunStarted")[-1]

    def of_kind(self, kind: str) -> list[Line]:
        """Return the events whose class has the name `kind`, in order."""
        return [event for event in self.events if event["event"] == kind]

    def _by_device(self, key: str) -> dict[str, list[int]]:
        """Return each device's values under the rounds' `key`, which is "stale" or "batches"."""
        values = defaultdict(list)
        for line in self.rounds:
            for device, value in line.get(key, {}).items():
                values[device].append(value)
        return dict(sorted(values.items()))

    def summary(self) -> Line:
        """Return the document of `summary.json`."""
        started, last = self.started, self.events[-1]
        ended = last if last["event"] == "RunEnded" else {"status": "unfinished", "message": ""}
        seconds = [line["seconds"] for line in self.rounds]
        partial, stale, smaller, unevaluated = (
            sum(bool(line.get(key)) for line in self.rounds)
            for key in ("partial", "stale", "batches", "unevaluated")
        )
        used, computed, handed_on = (
            sum(line.get(key, 0) for line in self.rounds)
            for key in ("used", "computed", "handed_on")
        )
        bits = min((line.get("bits", USUAL_BITS) for line in self.rounds), default=USUAL_BITS)
        restarted = sorted({k for line in self.rounds for k in line.get("restarted", ())})
        inexact_rounds = partial or stale or smaller or restarted
        uncoded_ms = self.latest.get("uncoded_round_ms")
        power = power_draw(self.readings) if seconds else None

        def last_known(key: str) -> Any:
            return next((r[key] for r in reversed(self.rounds) if r[key] is not None), None)

        return {
            "version": FORMAT_VERSION,
            "out": str(self.path),
            "title": started["title"],
            "status": ended["status"],
            "message": ended["message"],
            "scheme": started["scheme"],
            "exact": started["scheme"] != "greedy" and not inexact_rounds and bits >= USUAL_BITS,
            "rounded": bits < USUAL_BITS,
            "bits": bits,
            "partial_rounds": partial,
            "stale_rounds": stale,
            "smaller_batch_rounds": smaller,
            "partly_evaluated_rounds": unevaluated,
            "restarted_clients": restarted,
            "stale": {
                device: {"rounds": len(ages), "max_age": max(ages)}
                for device, ages in self._by_device("stale").items()
            },
            "batches": {
                worker: {"rounds": len(sizes), "min_size": min(sizes)}
                for worker, sizes in self._by_device("batches").items()
            },
            "emulated": started["emulated"],
            "rounds": len(self.rounds),
            "seconds": round(sum(seconds), 3),
            "mean_round_ms": round(1e3 * fmean(seconds), 2) if seconds else None,
            "estimated_uncoded_round_ms": uncoded_ms and round(uncoded_ms, 2),
            "loss": last_known("loss"),
            "accuracy": last_known("accuracy"),
            "handed_on": handed_on,
            "computed_per_used": round(computed / used, 3) if used else None,
            "plans": len(self.of_kind("PlanAdopted")),
            "faults": sum(n["kind"] in ("fault", "left") for n in self.of_kind("Notice")),
            "round_energy_j": round(power.watts * fmean(seconds), 3) if power else None,
            "metered_boards": power.metered if power else 0,
            "settings": started.get("settings", {}),
        }
