"""Writes the run folder. docs/run-folder.md describes its files."""

import hashlib
import json
import os
import time
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from itertools import count, takewhile
from pathlib import Path
from typing import Self

from device_agents.protocol.arrays import Arrays
from device_agents.protocol.messages import USUAL_BITS
from device_agents.stored import naming, write_text
from device_agents.wording import finite_or_none
from hgc_fl.errors import InputError
from hgc_fl.fleet import Fleet, dump_fleet
from hgc_fl.records import events
from hgc_fl.records.checkpoint import Checkpoint, read_checkpoint, write_arrays, write_checkpoint
from hgc_fl.records.history import (
    DEVICES,
    EVENTS,
    FORMAT_VERSION,
    METRICS,
    ROUNDS,
    SCORES,
    History,
    Line,
    each_line,
    read_lines,
    with_test_accuracy,
)
from hgc_fl.records.lines import line_for
from hgc_fl.records.locking import lock

_CHECKPOINT = "checkpoint.npz"
_TENSORBOARD = "tensorboard"
_RESULT_FILES = (
    *(_CHECKPOINT, ROUNDS, EVENTS, "model.npz", "adapter.npz", "profile.toml", "measured.json"),
    *("summary.json", "report.html", "server.log", METRICS, "model.json", DEVICES, SCORES),
)
_ROUND_KEYS = (
    "round",
    "seconds",
    "loss",
    "accuracy",
    "plan",
    "gateways",
    "residual",
    "used",
    "computed",
    "handed_on",
)


class RunFolder:
    """The observer that writes a run's events into its folder.

    It locks the folder, and changes no result in it until the run starts. `checkpoint` is the one
    to resume from, or None.
    """

    def __init__(
        self,
        path: Path,
        fleet: Fleet,
        *,
        resume: bool = False,
        overwrite: bool = False,
        tensorboard: bool = False,
        can_resume: bool = True,
    ) -> None:
        if resume and overwrite:
            raise InputError("--resume and --overwrite contradict each other; give one")
        if resume and not path.is_dir():
            raise InputError(
                f"{path}: there is no run to resume; check --out, or leave --resume out"
            )
        self.path = path
        self.logs = path / "logs"
        self.states = path / "states"
        """Where emulated devices store the states that may not leave them, for `--resume`."""
        self.notes: list[str] = []
        """What the user should know of the folder when its run starts."""
        self.has_model = False
        """Whether this command has written `model.npz`."""
        self._lost_round: OSError | None = None
        """Why a round could not be written. No later round or checkpoint may be, then."""
        self._fleet, self._resume, self._overwrite = fleet, resume, overwrite
        self._timelines: deque[Line] = deque(maxlen=25)
        self._subfolders: list[RunFolder] = []
        self._claimed = False
        self._follows: str | None = None
        self._last_saved: Checkpoint | None = None
        self._tensorboard: events.Observer | None = None
        if tensorboard:
            from hgc_fl.records.tensorboard import TensorBoardEvents

            self._tensorboard = TensorBoardEvents(path / _TENSORBOARD)
        try:
            path.mkdir(parents=True, exist_ok=True)
            self._lock = lock(path, "choose another --out")
        except OSError as error:
            raise InputError(f"{path}: {error.strerror}; choose another --out") from error
        try:
            if not (resume or overwrite) and any((path / name).exists() for name in _RESULT_FILES):
                resuming = "--resume to continue it, " if can_resume else ""
                raise InputError(
                    f"{path} already holds a run; add {resuming}--overwrite to replace it, or "
                    "choose another --out"
                )
            saved = resume and (path / _CHECKPOINT).exists()
            self.checkpoint = read_checkpoint(path / _CHECKPOINT) if saved else None
            self.logs.mkdir(exist_ok=True)
        except BaseException:
            os.close(self._lock)
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for folder in (*self._subfolders, self):
            os.close(folder._lock)

    @property
    def paths(self) -> list[Path]:
        """The folders of the runs that this command has started, in their order."""
        return [folder.path for folder in (self, *self._subfolders)]

    def next_run(self, fleet: Fleet) -> "RunFolder":
        """Return the folder for the next run: this one at first, and then `start-2` and so on.

        An app that starts several strategies has a run for each. A later one is resumed only if
        the earlier ones have ended as they had when its checkpoint was written.
        """
        if not self._claimed:
            self._claimed, self._fleet = True, fleet
            return self
        path = self.path / f"start-{len(self._subfolders) + 2}"
        resume = self._resume and path.is_dir()
        same = {"overwrite": self._overwrite, "tensorboard": self._tensorboard is not None}
        follows = (self, *self._subfolders)[-1]._ending()
        self._subfolders.append(later := RunFolder(path, fleet, resume=resume, **same))
        later._follows = follows
        if later.checkpoint and not self._led_to(later.checkpoint, follows):
            later.checkpoint, later._resume = None, False
            later.notes.append(
                f"the checkpoint in {path.name} followed another result of the training before "
                "it, so this training starts from its first round"
            )
        return later

    def seconds_until(self, round_: int) -> float:
        """Return how long the recorded rounds up to `round_` have taken."""
        lines = each_line(self.path / ROUNDS) if round_ else ()
        return float(sum(line["seconds"] for line in lines if line["round"] <= round_))

    def save(self, checkpoint: Checkpoint) -> None:
        """Write a checkpoint, once the rounds that it covers are safely on disk."""
        if self._lost_round:
            raise self._lost_round
        with naming(self.path / ROUNDS), (self.path / ROUNDS).open("ab") as rounds:
            os.fsync(rounds.fileno())
        write_checkpoint(self.path / _CHECKPOINT, replace(checkpoint, follows=self._follows))
        self._last_saved = checkpoint

    def save_model(self) -> None:
        """Write the model of the last checkpoint, and how its samples are prepared."""
        if self._last_saved and self._last_saved.arrays:
            state = self._last_saved.state
            self.write_model(self._last_saved.arrays, state.get("model"), state.get("trained", ()))

    def write_model(self, arrays: Arrays, about: Line | None, trained: Sequence[str]) -> None:
        """Write a model and its description. If only some arrays are `trained`, also those alone.

        Those are an adapter if they are the smaller part, and not a model with a few constants.
        """
        write_arrays(self.path / "model.npz", arrays)
        adapter = {name: arrays[name] for name in trained}
        if 0 < 2 * sum(a.nbytes for a in adapter.values()) < sum(a.nbytes for a in arrays.values()):
            write_arrays(self.path / "adapter.npz", adapter)
        if about:
            write_text(self.path / "model.json", json.dumps(about, indent=2) + "\n")
        self.has_model = True

    def __call__(self, event: events.Event) -> None:
        """Write `event` to the file that holds its kind."""
        if isinstance(event, events.RunStarted):
            self._drop_old_results(event)
        if isinstance(event, events.RoundFinished):
            line = {key: finite_or_none(getattr(event, key)) for key in _ROUND_KEYS}
            if event.bytes is not None:
                line["bytes"] = event.bytes
            if event.partial:
                line |= {"partial": True, "failed": event.failed, "missing": event.missing}
            marks = {
                "stale": dict(event.stale),
                "batches": dict(event.batches),
                "unevaluated": event.unevaluated,
                "restarted": event.restarted,
            }
            line |= {key: devices for key, devices in marks.items() if devices}
            if event.bits != USUAL_BITS:
                line["bits"] = event.bits
            self._write_round(event, line)
        elif isinstance(event, events.Scored):
            self._write_scores(event)
        elif isinstance(event, events.Timeline):
            self._timelines.append(asdict(event))
        elif isinstance(event, events.Measured):
            self._write_measurements(event)
        elif isinstance(event, events.Sensed):
            line = {"device": event.device, "round": event.round, **event.values}
            self._append(DEVICES, json.dumps(line))
        elif not isinstance(event, events.Presence):
            self._log(event)
        if self._tensorboard:
            self._tensorboard(event)
        if isinstance(event, events.RunEnded):
            if with_test_accuracy(rounds := read_lines(self.path / ROUNDS), self.path / METRICS):
                _write_lines(self.path / ROUNDS, rounds)
            summary = History.read(self.path).summary()
            write_text(self.path / "summary.json", json.dumps(summary, indent=2) + "\n")

    def _ending(self) -> str:
        """Return a digest of the round and the model with which this run and earlier ones ended."""
        digest, last = hashlib.sha256((self._follows or "").encode()), self._last_saved
        if last:
            digest.update(str(last.round).encode())
            for array in last.arrays.values():
                digest.update(array.tobytes())
        return digest.hexdigest()

    def _led_to(self, later: Checkpoint, follows: str) -> bool:
        """Say whether a `later` run's checkpoint came after the ending whose digest is `follows`.

        One of release 0.3.0 has no such digest. It must have this run's id, and no round may have
        been added here since.
        """
        if later.follows:
            return later.follows == follows
        first, last = self.checkpoint, self._last_saved
        if not (first and last and first.round == last.round):
            return False
        return first.state.get("run_id") == later.state.get("run_id")

    def _drop_old_results(self, started: events.RunStarted) -> None:
        """Delete an earlier run's results, or on resuming only those after the checkpoint."""
        if not self._resume:
            _delete_results(self.path)
        if self._overwrite:
            _delete_later_runs(self.path)
        # What happened after the checkpoint is about to happen again.
        for name in (ROUNDS, EVENTS, DEVICES, METRICS, SCORES):
            if name in (METRICS, SCORES) and not (self.path / name).exists():
                continue
            lines = read_lines(self.path / name)
            kept = [line for line in lines if line.get("round", 0) < started.first_round]
            _write_lines(self.path / name, kept)

    def _log(self, event: events.Event) -> None:
        """Append an event to `server.log`, and unless it is `Waiting` to `events.jsonl`."""
        detail = f"\n{event.detail}".rstrip() if isinstance(event, events.Notice) else ""
        self._append("server.log", f"{time.strftime('%F %T')} {line_for(event)}{detail}")
        if not isinstance(event, events.Waiting):
            line = {"event": type(event).__name__, "version": FORMAT_VERSION, **asdict(event)}
            self._append(EVENTS, json.dumps(line))

    def _write_measurements(self, event: events.Measured) -> None:
        """Write the measured timings to `profile.toml`, and with timelines to `measured.json`."""
        comment = "The fleet as measured. `plan`, `simulate` and `emulate` accept this file."
        write_text(
            self.path / "profile.toml", dump_fleet(self._fleet.measured(event.profile), comment)
        )
        line = {"version": FORMAT_VERSION, **asdict(event), "timelines": list(self._timelines)}
        write_text(self.path / "measured.json", json.dumps(line) + "\n")

    def _write_round(self, event: events.RoundFinished, line: Line) -> None:
        """Append a round's `line` and its metrics, unless an earlier round is missing."""
        if self._lost_round:
            return
        try:
            if event.metrics:
                self._append(METRICS, json.dumps({"round": event.round, **event.metrics}))
            self._append(ROUNDS, json.dumps(line))
        except OSError as error:
            self._lost_round = error
            raise

    def _write_scores(self, event: events.Scored) -> None:
        """Append the devices' metrics to `scores.jsonl`, and the fleet's to `metrics.jsonl`."""
        if self._lost_round:
            return
        marks = {"untested": event.untested} if event.untested else {}
        line = {"round": event.round, "source": event.source, "by_device": event.by_device}
        self._append(SCORES, json.dumps(line | marks))
        if event.metrics:
            self._append(
                METRICS, json.dumps({"round": event.round, event.source: event.metrics, **marks})
            )

    def _append(self, name: str, line: str) -> None:
        """Add a line to a file, whole or not at all."""
        with naming(self.path / name), (self.path / name).open("ab", buffering=0) as file:
            size, rest = file.tell(), f"{line}\n".encode(errors="replace")
            try:
                while rest:
                    rest = rest[file.write(rest) :]
            except OSError:
                with suppress(OSError):
                    file.truncate(size)
                raise


def _write_lines(path: Path, lines: list[Line]) -> None:
    write_text(path, "".join(json.dumps(line) + "\n" for line in lines))


def _delete_results(folder: Path) -> None:
    """Delete the files that a run has written into `folder`, apart from its devices' logs."""
    for name in _RESULT_FILES:
        (folder / name).unlink(missing_ok=True)
    for old in (folder / _TENSORBOARD).glob("events.out.tfevents.*"):
        old.unlink()


def _delete_later_runs(folder: Path) -> None:
    """Delete the results in `start-2` and so on, and each of those folders that is then empty."""
    for later in takewhile(Path.is_dir, (folder / f"start-{number}" for number in count(2))):
        _delete_results(later)
        for empty in (later / "logs", later / _TENSORBOARD, later):
            with suppress(OSError):
                empty.rmdir()
