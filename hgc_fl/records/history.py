"""Reads a run folder back, also one whose run was killed in the middle of a line."""

import json
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from statistics import fmean
from typing import Any

from device_agents.protocol.messages import USUAL_BITS
from device_agents.stored import require_known
from device_agents.wording import finite_or_none
from hgc_fl.errors import InputError
from hgc_fl.records.readings import power_draw
from hgc_fl.records.scores import DeviceMetrics, latest_metrics

FORMAT_VERSION = 1
ROUNDS = "rounds.jsonl"
EVENTS = "events.jsonl"
DEVICES = "devices.jsonl"
METRICS = "metrics.jsonl"
SCORES = "scores.jsonl"

Line = dict[str, Any]


def read_lines(path: Path) -> list[Line]:
    """Return the objects of a JSON-lines file, or none if the file does not exist."""
    return list(each_line(path))


def each_line(path: Path) -> Iterator[Line]:
    """Yield what `read_lines` returns, one at a time.

    A last line without its newline was never finished, and is left out.
    """
    if not path.exists():
        return
    try:
        with path.open("rb") as file:
            yield from (json.loads(line) for line in file if line.strip() and line[-1:] == b"\n")
    except ValueError as error:
        raise InputError(
            f"{path}: damaged ({error}); restore it, or delete the bad line"
        ) from error


def with_test_accuracy(rounds: list[Line], metrics: Path) -> bool:
    """Give `rounds` the accuracies of the devices' tests, unless they have the server's.

    Those come after their rounds, and so are in the file `metrics`. Return whether any was given.
    """
    tested = {n["round"]: n["test"].get("accuracy") for n in each_line(metrics) if "test" in n}
    pairs = [(line, tested.get(line["round"])) for line in rounds]
    if any(line["accuracy"] not in (None, own) for line, own in pairs):
        return False
    for line, own in pairs:
        line["accuracy"] = finite_or_none(own)
    return any(own is not None for _, own in pairs)


def total_bytes(rounds: list[Line]) -> int | None:
    """Return what some rounds put on the server's links, or None if that was not counted."""
    return sum(line["bytes"] for line in rounds) if all("bytes" in r for r in rounds) else None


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
        if not events and any(path.glob(f"*/{EVENTS}")):
            raise InputError(f"{path}: this folder holds several runs; name those, as {path}/*")
        if not events:
            raise InputError(f"{path}: not a run folder; name the --out of `emulate` or `serve`")
        require_known(events[0].get("version", 0), FORMAT_VERSION, path / EVENTS, InputError)
        measured = read_lines(path / "measured.json")
        latest = measured[0] if measured else {}
        rounds = read_lines(path / ROUNDS)
        for line in rounds:  # Release 0.3.0 has kept an app's accuracy in per cent as it was.
            line["accuracy"] = as_fraction(line["accuracy"])
        with_test_accuracy(rounds, path / METRICS)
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

    @cached_property
    def _scores(self) -> Line:
        """The summary's keys with the last value of each metric, for the fleet and its devices."""
        devices, last_test = DeviceMetrics(), None
        for line in each_line(self.path / SCORES):
            devices.add(line["source"], line["by_device"])
            last_test = line if line["source"] == "test" else last_test
        return {
            "metrics": latest_metrics(each_line(self.path / METRICS)),
            "by_device": devices.worst_first(),
            "tested_round": last_test and last_test["round"],
            "untested": last_test.get("untested", []) if last_test else [],
        }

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

        metrics, usual = self._scores["metrics"], {k: last_known(k) for k in ("accuracy", "loss")}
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
            "bytes": total_bytes(self.rounds),
            "mean_round_ms": round(1e3 * fmean(seconds), 2) if seconds else None,
            "estimated_uncoded_round_ms": uncoded_ms and round(uncoded_ms, 2),
            "loss": last_known("loss"),
            "accuracy": last_known("accuracy"),
            **self._scores,
            "metrics": metrics
            | {k: v for k, v in usual.items() if v is not None and k not in metrics},
            "handed_on": handed_on,
            "computed_per_used": round(computed / used, 3) if used else None,
            "plans": len(self.of_kind("PlanAdopted")),
            "faults": sum(n["kind"] in ("fault", "left") for n in self.of_kind("Notice")),
            "round_energy_j": round(power.watts * fmean(seconds), 3) if power else None,
            "metered_boards": power.metered if power else 0,
            "settings": started.get("settings", {}),
        }
