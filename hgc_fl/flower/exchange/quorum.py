"""An app's messages under a quorum. The app still gets a reply from each late partition.

That reply is the partition's last one, with its metrics, and with estimated arrays. Where arrays
cannot be estimated, the run waits for every reply, and says so.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from flwr.app import Array, ArrayRecord

from device_agents.compute.app_messages import DISCONNECT, Answer, Terms
from device_agents.compute.partition.records import flatten, rebuild
from device_agents.compute.partition.update import (
    Diverged,
    NotSummable,
    update_of,
    without_summed,
)
from device_agents.protocol.messages import Body, Note, Work
from device_agents.sums.collector import CheckedSum
from device_agents.sums.form import padded, zeros
from hgc_fl.flower.exchange.mean import SentModel
from hgc_fl.flower.exchange.outgoing import OutgoingMessage
from hgc_fl.flower.exchange.partitions import Answers, Partitions, answers_in
from hgc_fl.server.bits import ModelLayout
from hgc_fl.server.quorum.damping import Position
from hgc_fl.server.quorum.offsets import Estimates, Update
from hgc_fl.training.loop import Run

_WAITS_INSTEAD = (
    "quorum = {} has no effect, and every round waits for all its replies: a late one cannot be "
    "estimated, because {}"
)


@dataclass
class QuorumState:
    """Whether an app's late replies can be estimated. It lasts for the run."""

    floats_only: bool = False
    """Whether integer arrays are left as they were in a partition's last reply."""
    refusal: str = ""
    """Why they cannot, or empty if nothing has shown that."""
    shapes: dict[str, object] = field(default_factory=dict)
    """The names and shapes of the arrays that each type of message has carried so far."""


class QuorumQuestion:
    """Puts messages of one type to their partitions, and goes on without the late ones."""

    def __init__(
        self,
        run: Run,
        partitions: Partitions,
        messages: Sequence[OutgoingMessage],
        terms: Terms,
        sizes: tuple[int, ...],
        state: QuorumState,
    ) -> None:
        """Prepare `messages`, which workers run under `terms`. Nothing is sent before `ask`.

        `sizes` has the element count of each array to sum, negative if it must not be quantized,
        and is empty if nothing is summed.
        """
        self.kind = messages[0].instruction.message_type
        self.timeout_s = partitions.timeout_s(messages)
        self.answers = Answers()
        """The fresh answers."""
        self.states: dict[int, Body] = {}
        """The `context.state` from which each partition that was asked has started."""
        self.late: set[int] = set()
        """The partitions that gave no fresh answer."""
        self._run, self._partitions, self._state = run, partitions, state
        self._messages = {message.partition: message for message in messages}
        self._terms, self._sizes = terms, sizes
        self._model: SentModel | None = None
        self._estimates: Estimates | None = None

    @property
    def needs_all(self) -> bool:
        """Whether some reply, of this round or a late one, has shown that none can be estimated."""
        return bool(self._state.refusal)

    def ask(self) -> bool:
        """Send the messages, and fill `answers`. Return False if the quorum does not cover them.

        It covers training that can be estimated, evaluation, and the end of clients' scripts.
        """
        run, messages = self._run, list(self._messages.values())
        if not run.quorum or any(m.instruction.message_type != self.kind for m in messages):
            return False
        if messages[0].category == "train":
            self._model = self._model_to_estimate(messages)
        if self._state.refusal:
            self._refuse(self._state.refusal)
            return False
        if self._model:
            self._estimates = run.quorum.train(self, self._messages, _position_of(self._model))
        elif messages[0].category == "evaluate":
            left_out = run.quorum.evaluate(self, self._messages, waits=run.is_last_round)
            run.tally.unevaluated.update(map(run.coordinator.device_of, left_out))
        elif self.kind == DISCONNECT:
            run.quorum.evaluate(self, self._messages, waits=True)
        else:
            return False
        self.late = self._messages.keys() - self.answers.of.keys()
        return True

    def works(self, shards: Sequence[int]) -> Iterable[tuple[Work, ModelLayout | None]]:
        """Return the work that sends these partitions their messages, with their present states."""
        partitions, messages = self._partitions, [self._messages[shard] for shard in shards]
        self.states |= {k: partitions.states[k] for k in shards if k in partitions.states}
        return [
            partitions.work_for(self._run, group, self.states, self._terms, self._sizes)
            for group in partitions.split_to_fit(self._run, messages, self._sizes)
        ]

    def read(self, found: CheckedSum, is_late: bool) -> Sequence[Update]:
        """Take some partitions' answers, and return their updates to the model, if they trained.

        The app never sees a late answer, so its state and its log are committed here.
        """
        answers = answers_in(found)
        self._partitions.note_reply_sizes(self.kind, answers)
        if is_late:
            self._partitions.accept(self._run, [self._messages[k] for k in answers.of], answers)
        else:
            self.answers.add(answers)
        if not self._model or self._state.refusal:
            return []
        try:
            return list(self._updates_in(found, answers, self._model))
        except NotSummable as reason:
            self._refuse(str(reason))
            return []

    def estimated_sum(self) -> Answers:
        """Return the estimated answers as if they had been summed, with their updates' sum."""
        if not (estimates := self._estimates):
            return Answers()
        total = estimates.update_of(estimates.last)
        answers = {k: Answer.from_bytes(data) for k, data in total.attachments.items()}
        return Answers(answers, total.vector, [note.weight for note in total.notes])

    def estimated_replies(self) -> Answers:
        """Return the estimated answers as single replies, each with its own arrays."""
        answers = Answers()
        for shard in self._estimates.last if self._estimates else ():
            assert self._estimates and self._model
            answers.of[shard] = _with_arrays(self._estimates.update_of([shard]), self._model)
        return answers

    def _model_to_estimate(self, messages: Sequence[OutgoingMessage]) -> SentModel | None:
        """Return the model whose updates can be estimated, or else refuse and return None."""
        state = self._state
        try:
            model = SentModel.of(messages, state.floats_only)
        except NotSummable as reason:
            state.refusal = state.refusal or str(reason)
            return None
        shapes = [(name, array.shape) for name, array in model.numbers.items()]
        if not any(array.dtype.kind == "f" for array in model.numbers.values()):
            state.refusal = state.refusal or "the model has no floating-point numbers"
        elif state.shapes.setdefault(self.kind, shapes) != shapes:
            state.refusal = state.refusal or "the model's arrays change from round to round"
        return model

    def _refuse(self, reason: str) -> None:
        """Wait for every reply from now on, and tell the user the `reason` once."""
        self._state.refusal = reason
        text = _WAITS_INSTEAD.format(self._run.fleet.training.quorum, reason)
        self._run.tell_once("warning", text, key="no quorum")

    def _updates_in(
        self, found: CheckedSum, answers: Answers, model: SentModel
    ) -> Iterator[Update]:
        """Yield the updates in a result: its sum, and that of each reply which has come whole.

        Raise `NotSummable` if a reply's arrays are not the model's. A failure has no update.
        """
        replies = {k: a for k, a in answers.of.items() if a.outcome == "reply" and a.finite}
        summed = {k: _stand_in(a) for k, a in replies.items() if a.summed is not None}
        if summed:
            yield Update(found.vector, [n for n in found.notes if n.shard in summed], summed)
        for shard in replies.keys() - summed.keys():
            answer, floats_only = replies[shard], self._state.floats_only
            content = rebuild(answer.records, answer.blobs)
            try:
                own = update_of(content, model.record, self._terms.weight_key, floats_only)
            except Diverged:
                continue
            vector = zeros(model.length)
            for start, change in own.changes.items():
                np.multiply(change, own.weight, out=vector[start : start + len(change)])
            records, blobs = flatten(without_summed(content, own.record, floats_only))
            rest = replace(
                answer, records=records, blobs=blobs, summed=own.record, dtypes=own.dtypes
            )
            note = Note(shard, own.weight, 0.0, 0.0, 0.0, 0.0, "")
            yield Update(vector, [note], {shard: _stand_in(rest)})


def _position_of(model: SentModel) -> Position:
    """Return a model's numbers as one vector, laid out like an update."""
    vector, is_float, start = zeros(model.length), np.ones(padded(model.length), bool), 0
    for array in model.numbers.values():
        span, start = slice(start, start + array.size), start + array.size
        vector[span], is_float[span] = array.reshape(-1), array.dtype.kind == "f"
    return Position(vector, None if is_float.all() else is_float)


def _stand_in(answer: Answer) -> bytes:
    """Return what an estimate repeats of a summed answer: its records, but no state or notices."""
    kept = Answer(answer.worker, records=answer.records, blobs=answer.blobs)
    return replace(kept, summed=answer.summed, dtypes=answer.dtypes).to_bytes()


def _with_arrays(estimate: Update, model: SentModel) -> Answer:
    """Return one partition's estimated answer, whose arrays are `model` plus its update."""
    (answer,) = map(Answer.from_bytes, estimate.attachments.values())
    assert answer.summed is not None
    content, start = rebuild(answer.records, answer.blobs), 0
    arrays = dict(content.array_records.get(answer.summed, {}))
    for index, (name, old) in enumerate(model.numbers.items()):
        change, start = estimate.vector[start : start + old.size], start + old.size
        new = old + change.reshape(old.shape).astype(np.float64) / estimate.weight
        dtype = np.dtype(answer.dtypes[index]) if answer.dtypes else old.dtype
        arrays[name] = Array(np.asarray(new if dtype.kind == "f" else np.rint(new), dtype))
    content[answer.summed] = ArrayRecord({name: arrays[name] for name in model.record})
    records, blobs = flatten(content)
    return Answer(answer.worker, records=records, blobs=blobs)
