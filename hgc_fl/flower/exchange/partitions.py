"""The server's side of the partitions: keeps their state, and gets an answer from each."""

import logging
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

from device_agents.compute.app_messages import DISCONNECT, SCRIPT_START_S, Answer, Terms
from device_agents.compute.states import is_reference, short_name
from device_agents.kit.settings import MEGABYTE
from device_agents.protocol.capabilities import Capability
from device_agents.protocol.messages import USUAL_BITS, Body, Work
from device_agents.protocol.quantization import GROUP_TYPES
from device_agents.sums.collector import CheckedSum
from device_agents.sums.form import Vector, bytes_of
from device_agents.wording import for_count, plural
from hgc_fl.errors import RunError
from hgc_fl.fleet import Fleet
from hgc_fl.flower.exchange import first_release
from hgc_fl.flower.exchange.clients import Clients
from hgc_fl.flower.exchange.layout import quantizable_extents
from hgc_fl.flower.exchange.outgoing import OutgoingMessage, as_work
from hgc_fl.records.lines import printable
from hgc_fl.server.bits import ModelLayout
from hgc_fl.server.pins import Pins
from hgc_fl.server.quantizable import QuantizableArrays
from hgc_fl.server.quantized_model import Extent
from hgc_fl.training.loop import Run

log = logging.getLogger("flwr")

_SLACK_S = 30.0
"""What the fleet gets on top of the time that the partitions may take."""

_READ_OWN_FILE = (
    "partition {} has read {}, which was written during this run. Files stay on their board, while "
    "a partition moves and a message may run twice. Unless that file is only a cache, keep it in "
    "context.state, or set move-partitions = false in [training]"
)
_LEFT_FILE = (
    "partition {} has written {}, which stays on the board that ran it. If a later message needs "
    "it, keep it in context.state, or set move-partitions = false in [training]"
)
_BITS_ONLY_FOR_SUMS = (
    "bits = {} applies only when CodedStrategy sums the replies; this run uses single replies, so "
    "they and the models travel at their own precision"
)


@dataclass
class Answers:
    """The partitions' answers to one set of messages, and the sum of their changes to the model."""

    of: dict[int, Answer] = field(default_factory=dict)
    """The answers by partition. A partition that no device could run is missing."""
    changes: Vector | None = None
    """The weighted sum of the summed partitions' changes, or None if their weight is 0."""
    weights: list[float] = field(default_factory=list)

    @property
    def weight(self) -> float:
        """The total weight of the sum. It does not depend on the order of the answers."""
        return math.fsum(self.weights)

    def add(self, other: "Answers") -> None:
        """Merge `other` into this: its answers replace earlier ones, and its sum is added."""
        self.of |= other.of
        if other.weight and other.changes is not None:
            self.changes = other.changes if self.changes is None else self.changes + other.changes
            self.weights += other.weights


def terms_of(fleet: Fleet, weight_key: str) -> Terms:
    """Return the settings, from the fleet file, under which workers run the app's messages.

    `weight_key` names the metric that weights a reply, such as "num-examples". The app's random
    generators are seeded if the file gives `seed`, and also under the gradient code `roots`, which
    needs the replicas of a partition to agree.
    """
    seeded = "seed" in fleet.training.model_fields_set or fleet.coding.code == "roots"
    node_config = dict(fleet.training.node_config or {})
    moves = fleet.training.move_partitions is not False
    return Terms(None, (), None, weight_key, seeded, node_config, moves=moves)


def answers_in(total: CheckedSum, first_release_terms: Terms | None = None) -> Answers:
    """Return the partitions' answers that have come with a sum, and the sum of their changes.

    With `first_release_terms` the work was sent in the format of release 0.1.0, under those terms.
    """
    answers = Answers({}, total.vector if total.weight else None, [n.weight for n in total.notes])
    for note in total.notes:
        if first_release_terms:
            answers.of[note.shard] = first_release.as_answer(note, first_release_terms)
            continue
        data = total.attachments.get(note.shard)
        if not data or (answer := Answer.from_bytes(data)).outcome == "no request":
            raise first_release.needs_new_kits(
                f"the message to partition {note.shard} has passed through such a device"
            )
        answers.of[note.shard] = answer
    return answers


class Partitions:
    """Runs messages on the fleet's partitions, and keeps each one's `context.state` meanwhile."""

    def __init__(self, run_id: int) -> None:
        self.run_id = run_id
        self.states: dict[int, Body] = {}
        """Each partition's serialized `context.state`, which only a worker reads."""
        self.checkpointed_states: list[Iterable[Mapping[int, Body]]] = []
        """For each run, the states in those of its checkpoints that may yet be resumed."""
        self.clients, self.pins = Clients(), Pins()
        self.quantizable = QuantizableArrays()
        self._answered_categories: set[str] = set()
        self._first_errors: dict[str, str] = {}
        """The first failure in each category of message, such as "train"."""
        self._reply_bytes: dict[str, int] = {}
        """The size of the largest reply, last time, to each type of message."""
        self._quantized_extents: tuple[Extent, ...] = ()
        """The byte ranges of the model that were quantized in the latest training."""

    def ask(
        self,
        run: Run,
        messages: Sequence[OutgoingMessage],
        states: Mapping[int, Body],
        terms: Terms,
        sizes: tuple[int, ...],
    ) -> Answers:
        """Run each message on its partition, and return the answers.

        A partition that fails, or whose update is not finite, is retried once on another worker, if
        partitions may move. No state changes until `accept`, so the same messages may be asked
        again.

        `states` has each partition's `context.state` to start from, and `terms` the settings under
        which workers run the messages. `sizes` has the element count of each array to sum, negative
        if it must not be quantized, and is empty if nothing is summed.
        """
        answers = self._ask_once(run, messages, states, terms, sizes, {})
        return self.retry_failures(run, messages, states, terms, sizes, answers)

    def retry_failures(
        self,
        run: Run,
        messages: Sequence[OutgoingMessage],
        states: Mapping[int, Body],
        terms: Terms,
        sizes: tuple[int, ...],
        answers: Answers,
    ) -> Answers:
        """Run each message that has failed in `answers` on another worker, and return them updated.

        The other arguments are those with which the messages were first asked.
        """
        if not terms.moves:
            return answers
        failed = {k: a for k, a in answers.of.items() if a.outcome == "failure" or not a.finite}
        if again := [message for message in messages if message.partition in failed]:
            avoid = {partition: answer.worker for partition, answer in failed.items()}
            answers.add(self._ask_once(run, again, states, terms, sizes, avoid))
        for partition, first in failed.items():
            if (second := answers.of[partition]).outcome == "reply" and second.finite:
                cause = first.reason or first.unsuited
                text = f"partition {partition} failed here, and {second.worker} ran it: {cause}"
                run.tell_once("fault", text, first.worker, first.trace, key=first.worker + cause)
        return answers

    def accept(self, run: Run, messages: Sequence[OutgoingMessage], answers: Answers) -> None:
        """Commit `answers`: store each partition's new state, and report its log and errors."""
        for message in messages:
            partition, kind = message.partition, message.instruction.message_type
            if not (answer := answers.of.get(partition)):
                continue
            if answer.state:
                self.states[partition] = bytes(answer.state)
            for level, line in answer.lines:
                log.log(level, "partition %d: %s", partition, printable(line))
            _report_notices(run, partition, answer)
            self.clients.check(run, message, answer)
            if not (run.moves_partitions or Capability.CALL_IDS in run.capabilities):
                self.pins.pin(partition, answer.worker)  # An old gateway may have moved it.
            if answer.outcome == "reply":
                self._answered_categories.add(message.category)
            elif answer.outcome == "unhandled" and kind == "evaluate":
                advice = "give the strategy fraction_evaluate=0.0"
                run.tell_once("warning", f"the ClientApp does not evaluate; {advice}")
            else:
                late = f"it took more than {message.instruction.limit_s:g} s"
                cause = late if answer.outcome == "late" else answer.reason
                text = f"partition {partition} gave no result for {kind!r}: {cause}"
                if kind != DISCONNECT:
                    self._first_errors.setdefault(message.category, text)
                run.tally.failed.add(partition)
                run.tell_once("fault", text, answer.worker, answer.trace, key=cause)

    def require_results(self) -> None:
        """Raise `RunError` if every training message failed, or every message of any kind.

        Flower would end such a run as a success. Only messages since the last call count.
        """
        errors, answered = self._first_errors, self._answered_categories
        self._first_errors, self._answered_categories = {}, set()
        if "train" in errors and "train" not in answered:
            raise RunError(f"nothing was trained: {errors['train']}")
        if errors and not answered:
            raise RunError(f"every message failed: {next(iter(errors.values()))}")

    def timeout_s(self, messages: Sequence[OutgoingMessage]) -> float:
        """Return how long the server waits for any one of these messages before it ends the run."""
        limit_s = max(message.instruction.limit_s for message in messages)
        return limit_s + _SLACK_S + (SCRIPT_START_S if self.clients.are_scripts else 0)

    def note_reply_sizes(self, kind: str, answers: Answers) -> None:
        """Keep the size of the largest of these answers to a type of message, for the next."""
        sizes = (sum(map(len, answer.blobs)) for answer in answers.of.values())
        self._reply_bytes[kind] = max(sizes, default=0)

    def work_for(
        self,
        run: Run,
        messages: Sequence[OutgoingMessage],
        states: Mapping[int, Body],
        terms: Terms,
        sizes: tuple[int, ...],
    ) -> tuple[Work, ModelLayout | None]:
        """Return the one `Work` that carries `messages`, and which of its arrays may be quantized.

        `states` has each partition's `context.state` to start from, and `terms` the settings under
        which workers run the messages. `sizes` has the element count of each array to sum, negative
        if it must not be quantized, and is empty if nothing is summed.
        """
        shards = tuple(sorted(message.partition for message in messages))
        firsts = self.clients.first_sessions
        terms = terms._replace(
            run_id=self.run_id,
            session=self.clients.session,
            first_sessions=[(shard, firsts[shard]) for shard in shards if shard in firsts],
        )
        if run.fleet.with_data:
            terms = terms._replace(needed_states=self._needed_states(shards, states))
        if Capability.ATTACHMENTS in run.capabilities:
            work = as_work(messages, states, terms, aligned=run.bits in GROUP_TYPES)
        else:
            work = first_release.as_work(messages, terms)
        work = replace(
            work,
            round=run.round,
            length=_element_count(sizes),
            shards=shards if len(shards) < run.fleet.shards else (),
            kind=messages[0].instruction.message_type,
        )
        layout = self._quantization_layout(run, messages[0], work, sizes)
        run.require_room(work, layout)
        return work, layout

    def _needed_states(self, shards: Sequence[int], states: Mapping[int, Body]) -> list[str]:
        """Return the names of the states that devices store for `shards`, and must keep.

        They are those in `states`, the present ones, and any that a checkpoint refers to.
        """
        in_checkpoints = (own for kept in self.checkpointed_states for own in kept)
        holders = (states, self.states, *in_checkpoints)
        found = (holder.get(shard, b"") for holder in holders for shard in shards)
        return sorted({short_name(state) for state in found if is_reference(state)})

    def _ask_once(
        self,
        run: Run,
        messages: Sequence[OutgoingMessage],
        states: Mapping[int, Body],
        terms: Terms,
        sizes: tuple[int, ...],
        avoid: Mapping[int, str],
    ) -> Answers:
        """Return the answers to `messages`, sent in as many groups as `max-message-mb` needs.

        Nothing is retried. `states` has each partition's `context.state` to start from, and `terms`
        the settings under which workers run the messages. `sizes` has the element count of each
        array to sum, negative if it must not be quantized, and is empty if nothing is summed.
        `avoid` names, for a partition, a worker that should not run it.
        """
        answers, is_old = Answers(), Capability.ATTACHMENTS not in run.capabilities
        for group in self.split_to_fit(run, messages, sizes):
            work, layout = self.work_for(run, group, states, terms, sizes)
            avoided = {m.partition: avoid[m.partition] for m in group if m.partition in avoid}
            total = run.sum(work, self.timeout_s(group), avoided, layout)
            answers.add(answers_in(total, terms if is_old else None))
        self.note_reply_sizes(messages[0].instruction.message_type, answers)
        return answers

    def _quantization_layout(
        self, run: Run, message: OutgoingMessage, work: Work, sizes: tuple[int, ...]
    ) -> ModelLayout | None:
        """Return which arrays of the model in `work`, and of the sum, may be quantized, or None.

        `sizes` has the element count of each array to sum, negative if it must stay exact. It is
        empty if replies travel whole, and those are never quantized. A model is quantized for
        evaluation just as it was for training, so that the next round can reuse it and it travels
        only once.
        """
        if run.bits == USUAL_BITS:
            return None
        names = self.quantizable.names
        if sizes:
            self._quantized_extents = (
                quantizable_extents(message, work, names) if run.bits in GROUP_TYPES else ()
            )
            return ModelLayout(sizes, self._quantized_extents)
        if message.category == "train":
            self._quantized_extents = ()
            run.tell_once("note", _BITS_ONLY_FOR_SUMS.format(run.bits))
        evaluates = message.category == "evaluate" and bool(self._quantized_extents)
        if evaluates and quantizable_extents(message, work, names) == self._quantized_extents:
            return ModelLayout((), self._quantized_extents)
        return None

    def split_to_fit(
        self, run: Run, messages: Sequence[OutgoingMessage], sizes: tuple[int, ...]
    ) -> Iterator[Sequence[OutgoingMessage]]:
        """Split `messages` into groups whose replies fit `max-message-mb` together.

        One site might run a whole group, and send all its replies in one message. Their size is
        estimated from the last replies, or else from the model. `sizes` has the element count of
        each array in the sum, and is empty without one.
        """
        length = _element_count(sizes)
        first, limit_mb = messages[0], run.fleet.network.max_message_mb
        model_bytes = sum(map(len, first.blobs))
        guess = model_bytes if first.category == "train" and not length else 0
        reply_bytes = self._reply_bytes.get(first.instruction.message_type) or guess
        reply_bytes += max(map(len, self.states.values()), default=0)
        sum_bytes = bytes_of(length, run.bits)
        group_size = max(1, int((0.95 * limit_mb * MEGABYTE - sum_bytes) // (reply_bytes or 1)))
        if group_size < len(messages):
            needed_mb = int((reply_bytes * len(messages) + sum_bytes) / 0.95 / MEGABYTE) + 1
            text = (
                f"only {plural(group_size, 'partition')} {for_count(group_size, 'is', 'are')} "
                "asked at a time, so that the replies fit max-message-mb; "
                f"set it to {needed_mb} in [network] to ask all {len(messages)} at once"
            )
            run.tell_once("note", text, key="max-message-mb")
        return (
            messages[start : start + group_size] for start in range(0, len(messages), group_size)
        )


def _element_count(sizes: Sequence[int]) -> int:
    """Return the total of the arrays' element counts, ignoring the sign that marks exact arrays."""
    return sum(map(abs, sizes))


def _report_notices(run: Run, partition: int, answer: Answer) -> None:
    """Show the user the warnings and notes in a partition's answer, each once in a run.

    They include files that the app keeps on its board, and values that are not finite.
    """
    for warning in answer.warnings:
        run.tell_once("warning", printable(warning))
    for note in answer.notes:
        run.tell_once("note", printable(note))
    if answer.read_file and run.moves_partitions:
        text = _READ_OWN_FILE.format(partition, printable(answer.read_file))
        run.tell_once("warning", text, key="reads files")
    if answer.left_file and run.moves_partitions:
        text = _LEFT_FILE.format(partition, printable(answer.left_file))
        run.tell_once("note", text, key="writes files")
    if answer.not_finite or not answer.finite:
        what = printable(answer.not_finite or "an array")
        text = f"partition {partition} has replied with NaN or an infinity in {what}"
        run.tell_once("warning", text, answer.worker)
