"""Counts a strategy's rounds, saves its checkpoints, and resumes from one.

The strategy's own loop always runs from its first round. On resuming, the rounds that are done are
*replayed*: nothing is sent or evaluated, the loop is handed what they returned, and the state that
they left is put back.
"""

from collections import deque
from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from flwr.app import Array, ArrayRecord

from device_agents.compute.partition.update import is_finite
from device_agents.compute.states import is_reference
from device_agents.protocol.arrays import Arrays
from device_agents.protocol.messages import Body
from device_agents.shards.readers import some
from hgc_fl.errors import InputError
from hgc_fl.fleet.sources import homes_of
from hgc_fl.flower.following.federation import Federation
from hgc_fl.flower.following.metrics import Metrics, ScoreReader, jsonable
from hgc_fl.flower.resuming import model, state
from hgc_fl.records.checkpoint import Checkpoint
from hgc_fl.training.loop import Run, Saved
from hgc_fl.training.resumed_settings import homes_in

_STORED_AS = {
    "train": "train_metrics_clientapp",
    "evaluate": "evaluate_metrics_clientapp",
    "server": "evaluate_metrics_serverapp",
}
"""The name in a checkpoint of each source of metrics, which is that in Flower's `Result`."""
_LOCALS_NOT_RESTORED = (
    "--resume replays the finished rounds through the strategy's own start(), with their saved "
    "metrics and the last model; a local variable of start() that depends on earlier models or "
    "replies is not restored"
)
_NO_MODEL_FILE = "the strategy's model is a {}, and no arrays, so the run folder has no model.npz"
_MAY_RUN_AGAIN = (
    "messages that the earlier command sent after round {}, its last checkpoint, are run again"
)


@dataclass
class OwnModel:
    """A model that is an object of the strategy's own, and none of Flower's records.

    Checkpoints hold it as they do the strategy's attributes, and store this class's name.
    """

    value: Any = None


class StrategyRun:
    """The progress of one strategy: its round, its model, its metrics and its checkpoints."""

    def __init__(
        self,
        federation: Federation,
        strategy: object,
        coding: Mapping[str, object],
        custom_loop: bool,
    ) -> None:
        """Begin watching the strategy's state. The run itself starts on the first use of `run`.

        `coding` overrides keys of the fleet file. `custom_loop` says that the strategy has a
        `start` of its own, so that the user's code runs between its steps.
        """
        self.rounds = 0
        """How many rounds the strategy will run, or 0 if that is not known."""
        self.round = 0
        self.state = state.ServerState(recorded=bool(federation.session.folders.out))
        self.state.watch("strategy", strategy)
        self._federation, self._strategy, self._coding = federation, strategy, coding
        self._custom_loop = custom_loop
        self._model: dict[str, Array] = {}
        self._own_model, self._scores = OwnModel(), ScoreReader()
        self.state.watch("model()", self._own_model)
        self._last_states: deque[Mapping[int, Body]] = deque(maxlen=2)
        self._written_states: deque[Mapping[int, Body]] = deque(maxlen=2)
        """The states on the devices that the latest snapshots refer to, and the latest checkpoints:
        the one on the disk, and the one that is being written."""
        federation.partitions.checkpointed_states += [self._last_states, self._written_states]
        self._finite_at_start: set[str] = set()
        """The first model's finite arrays. Others may mark things with an infinity on purpose."""
        self._shapes: list[Any] | None = None
        self._history: list[list[Any]] = []
        self._metrics: dict[str, Metrics] = {}
        self._snapshot: Callable[[], Saved] | None = None
        self._saved: Checkpoint | None = None
        self._saved_metrics: dict[tuple[int, str], Metrics] = {}
        self._saved_changes: dict[str, Any] = {}

    @cached_property
    def run(self) -> Run:
        """The run on the fleet. The first use starts it, and loads the checkpoint under `--resume`.

        It starts as late as possible, so that a user's `start` has named its number of rounds.
        """
        self._federation.end_custom_loop()
        title = type(self._strategy).__name__
        run = self._federation.new_run(title, self.rounds, self._coding)
        if run.saved and run.saved.round:
            self._load_checkpoint(run.saved)
        run.start()
        if self._model and not self._saved:
            run.keep(self._take_snapshot(run))
        if self._saved and self._custom_loop:
            run.tell_once("warning", _LOCALS_NOT_RESTORED)
        if self._saved and not (
            run.moves_partitions or self._federation.partitions.clients.are_scripts
        ):
            run.tell_once("note", _MAY_RUN_AGAIN.format(self._saved.round))
        return run

    @property
    def replaying(self) -> bool:
        """Whether the current round was finished before `--resume`, and so is only replayed."""
        return bool(self.run.saved and self._saved and self.round <= self._saved.round)

    def set_initial_model(self, arrays: Mapping[str, Array] | OwnModel) -> None:
        """Record the model that the strategy starts from. Later calls do nothing.

        A resumed run keeps the checkpoint's model, and only checks that the shapes agree.
        """
        if self._shapes is None and isinstance(arrays, OwnModel):
            self._shapes, self._own_model.value = [], arrays.value
        elif self._shapes is None and not isinstance(arrays, OwnModel):
            first = model.to_checkpoint(arrays)[0]
            self._shapes, self._finite_at_start = (
                _shapes(first),
                {n for n in first if is_finite(first[n])},
            )
            if self._saved:
                self._require_same_model(self._saved)
            else:
                self.set_model(arrays)

    def next_round(self) -> None:
        """Finish the current round, if there is one, and begin the next."""
        self.finish_round()
        self.round += 1
        if not self.replaying:
            self.run.begin_round()

    def set_model(self, arrays: Mapping[str, Array] | OwnModel) -> None:
        """Keep a copy of `arrays` as the global model, for the next checkpoint."""
        if isinstance(arrays, OwnModel):
            self._model, self._own_model.value = {}, arrays.value
            if self.run.recorded:
                self.run.tell_once("note", _NO_MODEL_FILE.format(type(arrays.value).__name__))
        else:
            self._model = {name: copy(array) for name, array in arrays.items()}
            self._own_model.value = None

    def current_model(self) -> ArrayRecord | OwnModel:
        """Return a copy of the global model: the checkpoint's, until a resumed run trains again."""
        if not self._model and self._own_model.value is not None:
            return self._own_model
        return ArrayRecord({name: copy(array) for name, array in self._model.items()})

    def record_metrics(self, source: str, metrics: Metrics | None) -> None:
        """Record the metrics, if any, that a step of the strategy returned in this round.

        `source` is "train", "evaluate" (on the clients) or "server" (evaluation on the server).
        Under a user's own `start`, any step may be its round's last, so the state is saved here
        too.
        """
        if metrics is not None:
            self._metrics[source] = jsonable(metrics)
            self._history.append([self.round, _STORED_AS[source], self._metrics[source]])
        if self._custom_loop and self.round:
            self._snapshot = self._take_snapshot(self.run)

    def replay(self, source: str) -> Any:
        """Return the saved metrics of this round, which was finished before `--resume`, or None.

        `source` is "train", "evaluate" (on the clients) or "server" (evaluation on the server). In
        the last such round, this also restores the checkpoint's state: the strategy's, the random
        generators' and the partitions'. Under a user's own `start` it does so at every step, to
        undo what that code has changed meanwhile.
        """
        assert self._saved
        if self._custom_loop or self.round == self._saved.round or self.round >= self.rounds:
            lost = self.state.restore(self._saved_changes.get("server", {}))
            self._warn_not_restored(self.run, lost, "could not be restored")
            if "generators" in self._saved_changes:
                state.restore_generators(self._saved_changes["generators"])
            if "partitions" in self._saved_changes:
                self._federation.partitions.states = self._saved_states(self._saved)
        return self._saved_metrics.get((self.round, _STORED_AS[source]))

    def end(self, error: BaseException | None) -> None:
        """End the run, if it was ever started. `error` is what ended it, if anything."""
        if "run" in vars(self):
            self.run.end(error)

    def finish_round(self) -> None:
        """Record the current round's metrics, and offer its state for a checkpoint.

        Nothing is recorded before round 1 or in a round that was finished before `--resume`, and a
        diverged model is not saved.
        """
        if self.round and not self.replaying:
            run = self.run
            snapshot = (
                None if self._warn_if_diverged() else self._snapshot or self._take_snapshot(run)
            )
            run.finish_round(self._scores.read(self._metrics), snapshot)
        self._metrics, self._snapshot = {}, None

    def _warn_if_diverged(self) -> bool:
        """Return whether the model has come to hold NaN or an infinity, and warn once if so.

        The run goes on, as in Flower, but such a model must not replace a good checkpoint.
        """
        for name, array in model.to_checkpoint(self._model)[0].items():
            if (name in self._finite_at_start or self._shapes is None) and not is_finite(array):
                text = f"the model has diverged: {name!r} holds NaN or an infinity"
                if self.run.recorded:
                    text += "; the run folder keeps the last finite model"
                self.run.tell_once("warning", text, key="diverged")
                return True
        return False

    def _take_snapshot(self, run: Run) -> Callable[[], Saved] | None:
        """Capture the present state, and return a function that turns it into a checkpoint.

        Only what may change is copied here. The slower work is left to that function, which is
        called only if a checkpoint is due. Return None if the run has no folder.
        """
        if not run.recorded:
            return None
        states = dict(self._federation.partitions.states)
        stored = {partition: blob for partition, blob in states.items() if is_reference(blob)}
        self._last_states.append(stored)
        changes = {
            "server": self.state.changes(),
            "generators": state.capture_generators(),
            "partitions": [list(pair) for pair in states.items()],
        }
        self._warn_not_restored(run, state.unsavable_paths(changes["server"]), "cannot be saved")
        record, entries, shapes = self._model, len(self._history), self._shapes
        run_id, clients = self._federation.partitions.run_id, self._federation.partitions.clients

        def snapshot() -> Saved:
            """Return the model, the arrays of the captured state, and the rest of it as JSON."""
            self._written_states.append(stored)
            arrays, others = model.to_checkpoint(record)
            state_arrays: Arrays = {}
            facts = {
                "changes": state.to_json(changes, state_arrays),
                "metrics": self._history[:entries],
                "script_beginnings": sorted(clients.beginnings),
            }
            return (
                arrays,
                state_arrays,
                {**facts, "first_shapes": shapes, "not_numpy": others, "run_id": run_id},
            )

        return snapshot

    def _warn_not_restored(self, run: Run, paths: list[str], what: str) -> None:
        """Warn, once in a run, of the variables at `paths` that do not survive `--resume`."""
        if paths:
            text = f"{some(paths, 5)} {what}; after --resume, that is as the app sets it up, and "
            text += "not as the run left it" + ("; server.log lists all" if paths[5:] else "")
            run.tell_once("warning", text, detail="\n".join(paths) if paths[5:] else "", key=what)

    def _load_checkpoint(self, saved: Checkpoint) -> None:
        """Take a checkpoint's model and metrics, and keep the strategy's state to restore later."""
        self._require_same_model(saved)
        self._saved, facts = saved, saved.state
        self._model = dict(model.from_checkpoint(saved.arrays, facts.get("not_numpy", {})))
        self._history = list(facts["metrics"])
        clients = self._federation.partitions.clients
        clients.were_resumed = True
        clients.beginnings.update(map(tuple, facts.get("script_beginnings", ())))
        self._saved_metrics = {(number, name): metrics for number, name, metrics in self._history}
        if "containers" in facts:
            server = state.changes_from_first_release(
                self._strategy, saved.optimiser, facts["containers"]
            )
            self._saved_changes = {"server": server}
        else:
            self._saved_changes = state.from_json(facts["changes"], saved.optimiser)
        self._written_states.append(self._saved_states(saved))

    def _saved_states(self, saved: Checkpoint) -> dict[int, Body]:
        """Return the partitions' states in a checkpoint, without any that is of other data."""
        before, now = homes_in(saved), homes_of(self._federation.session.fleet)
        return {
            partition: blob
            for partition, blob in self._saved_changes.get("partitions", ())
            if not (before and now) or before[partition] == now[partition]
        }

    def _require_same_model(self, saved: Checkpoint) -> None:
        """Raise `InputError` if the checkpoint's run began with arrays of other names or shapes."""
        before = saved.state.get("first_shapes", _shapes(saved.arrays))
        if None not in (before, self._shapes) and before != self._shapes:
            raise InputError("--resume: the checkpoint is of another model; use a new --out")


def _shapes(arrays: Arrays) -> list[Any]:
    """Return [name, shape] for each array, as a checkpoint stores it."""
    return [[name, list(array.shape)] for name, array in arrays.items()]
