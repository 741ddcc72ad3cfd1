"""A strategy's run: its rounds, its checkpoints, and the way back into one.

The strategy's own loop always runs from its first round. On resuming, the rounds that are done are
*replayed*: nothing is sent or evaluated, the loop is handed what they returned, and the state that
they left is put back.
"""

from collections.abc import Callable, Mapping
from copy import copy
from functools import cached_property
from typing import Any

from flwr.app import Array, ArrayRecord

from device_agents.compute.partition.update import is_finite
from device_agents.protocol.arrays import Arrays
from hgc_fl.errors import InputError
from hgc_fl.flower.following.federation import Federation
from hgc_fl.flower.following.outcomes import Metrics, plain, scores_of
from hgc_fl.flower.resuming import model, state
from hgc_fl.records.checkpoint import Checkpoint
from hgc_fl.training.loop import Run, Saved

_STORED_AS = {
    "train": "train_metrics_clientapp",
    "evaluate": "evaluate_metrics_clientapp",
    "server": "evaluate_metrics_serverapp",
}
_OWN_LOOP = (
    "the strategy's own start is led through the rounds that are done, with their metrics and the "
    "last model; a local variable there that depends on earlier models or replies is not restored"
)


class StrategyRun:
    def __init__(
        self, federation: Federation, strategy: object, coding: Mapping[str, object], own_loop: bool
    ) -> None:
        """`own_loop` says that code of the user's runs between the strategy's methods."""
        self.rounds = 0
        self.round = 0
        self.state = state.ServerState(recorded=bool(federation.session.folders.out))
        self.state.watch("strategy", strategy)
        self._federation, self._strategy, self._coding = federation, strategy, coding
        self._own_loop = own_loop
        self._model: dict[str, Array] = {}
        self._finite: set[str] = set()
        """The arrays that were so at the start. Some models mark things with an infinity."""
        self._shapes: list[Any] | None = None
        self._history: list[list[Any]] = []
        self._metrics: dict[str, Metrics] = {}
        self._snapshot: Callable[[], Saved] | None = None
        self._saved: Checkpoint | None = None
        self._replayed: dict[tuple[int, str], Metrics] = {}
        self._changes: dict[str, Any] = {}

    @cached_property
    def run(self) -> Run:
        """It starts as late as can be, when a `start` of the user's has named its rounds."""
        self._federation.end_own_loop()
        title = type(self._strategy).__name__
        run = self._federation.new_run(title, self.rounds, self._coding)
        if run.saved and run.saved.round:
            self._load(run.saved)
        run.start()
        if self._model and not self._saved:
            run.keep(self._take_snapshot(run))
        if self._saved and self._own_loop:
            run.tell_once("warning", _OWN_LOOP)
        return run

    @property
    def replaying(self) -> bool:
        return bool(self.run.saved and self._saved and self.round <= self._saved.round)

    def begin_with(self, arrays: Mapping[str, Array]) -> None:
        if self._shapes is None:
            first = model.stored(arrays)[0]
            self._shapes, self._finite = _shapes(first), {n for n in first if is_finite(first[n])}
            if self._saved:
                self._require_same_model(self._saved)
            else:
                self.set_model(arrays)

    def next_round(self) -> None:
        self.finish_round()
        self.round += 1
        if not self.replaying:
            self.run.begin_round()

    def set_model(self, arrays: Mapping[str, Array]) -> None:
        self._model = {name: copy(array) for name, array in arrays.items()}

    def saved_model(self) -> ArrayRecord:
        return ArrayRecord({name: copy(array) for name, array in self._model.items()})

    def note(self, source: str, metrics: Metrics | None) -> None:
        """Take what a step has returned. With an own loop, any step may be its round's last."""
        if metrics is not None:
            self._metrics[source] = plain(metrics)
            self._history.append([self.round, _STORED_AS[source], self._metrics[source]])
        if self._own_loop and self.round:
            self._snapshot = self._take_snapshot(self.run)

    def replay(self, source: str) -> Any:
        """Return what a step returned before, and undo what an own loop has done meanwhile."""
        assert self._saved
        if self._own_loop or self.round == self._saved.round or self.round >= self.rounds:
            for path in self.state.restore(self._changes.get("server", {})):
                self._tell_lost(self.run, f"{path} could not be restored")
            if "generators" in self._changes:
                state.set_generators(self._changes["generators"])
            if "partitions" in self._changes:
                self._federation.partitions.states = dict(self._changes["partitions"])
        return self._replayed.get((self.round, _STORED_AS[source]))

    def end(self, error: BaseException | None) -> None:
        if "run" in vars(self):
            self.run.end(error)

    def finish_round(self) -> None:
        if self.round and not self.replaying:
            run = self.run
            snapshot = None if self._diverged() else self._snapshot or self._take_snapshot(run)
            run.finish_round(scores_of(self._metrics), snapshot)
        self._metrics, self._snapshot = {}, None

    def _diverged(self) -> bool:
        """The run goes on, as in Flower, but such a model must not replace a good one."""
        for name, array in model.stored(self._model)[0].items():
            if (name in self._finite or self._shapes is None) and not is_finite(array):
                text = f"the model has diverged: {name!r} holds NaN or an infinity"
                if self.run.recorded:
                    text += "; the run folder keeps the last finite model"
                self.run.tell_once("warning", text, key="diverged")
                return True
        return False

    def _take_snapshot(self, run: Run) -> Callable[[], Saved] | None:
        """Copy what may change now, and leave the rest to a checkpoint, if one is due."""
        if not run.recorded:
            return None
        changes = {
            "server": self.state.changes(),
            "generators": state.generators(),
            "partitions": [[k, blob] for k, blob in self._federation.partitions.states.items()],
        }
        for path in state.unsaved(changes["server"]):
            self._tell_lost(run, f"{path} cannot be saved")
        record, entries, shapes = self._model, len(self._history), self._shapes
        run_id = self._federation.partitions.run_id

        def snapshot() -> Saved:
            arrays, others = model.stored(record)
            held: Arrays = {}
            facts = {"changes": state.to_json(changes, held), "metrics": self._history[:entries]}
            return (
                arrays,
                held,
                {**facts, "first_shapes": shapes, "not_numpy": others, "run_id": run_id},
            )

        return snapshot

    def _tell_lost(self, run: Run, what: str) -> None:
        text = f"{what}, so after --resume it is as the app sets it up, and not as the run left it"
        run.tell_once("warning", text, key=what.split()[0])

    def _load(self, saved: Checkpoint) -> None:
        self._require_same_model(saved)
        self._saved, facts = saved, saved.state
        self.set_model(model.restored(saved.arrays, facts.get("not_numpy", {})))
        self._history = list(facts["metrics"])
        self._replayed = {(number, name): metrics for number, name, metrics in self._history}
        if "containers" in facts:
            server = state.of_release(self._strategy, saved.optimiser, facts["containers"])
            self._changes = {"server": server}
        else:
            self._changes = state.from_json(facts["changes"], saved.optimiser)

    def _require_same_model(self, saved: Checkpoint) -> None:
        before = saved.state.get("first_shapes", _shapes(saved.arrays))
        if None not in (before, self._shapes) and before != self._shapes:
            raise InputError("--resume: the checkpoint is of another model; use a new --out")


def _shapes(arrays: Arrays) -> list[Any]:
    return [[name, list(array.shape)] for name, array in arrays.items()]
