"""The server's side of the partitions: their state, and one answer from each to its message."""

import logging
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

from device_agents.compute.app_messages import DISCONNECT, SCRIPT_START_S, Answer, Terms
from device_agents.kit.settings import MEGABYTE
from device_agents.protocol.capabilities import Capability
from device_agents.protocol.messages import USUAL_BITS, Body, Work
from device_agents.protocol.quantization import GROUP_TYPES
from device_agents.sums.form import Vector, bytes_of
from hgc_fl.errors import RunError
from hgc_fl.fleet import Fleet
from hgc_fl.flower.exchange import released
from hgc_fl.flower.exchange.layout import places_of
from hgc_fl.flower.exchange.outgoing import Outgoing, as_work
from hgc_fl.records.lines import printable
from hgc_fl.server.bits import ModelLayout
from hgc_fl.server.quantized_model import Extent
from hgc_fl.training.loop import Run

log = logging.getLogger("flwr")

_SLACK_S = 30.0
"""What the fleet gets on top of the time that the partitions may take."""

_LOST = "what it held in memory is lost"
_READ_BACK = (
    "partition {} has read {}, which was written during this run. Files stay on their board, while "
    "a partition moves and a message may run twice. Unless that file is only a cache, keep it in "
    "context.state, or set move-partitions = false in [training]"
)
_LEFT_FILE = (
    "partition {} has written {}, which stays on the board that ran it. If a later message needs "
    "it, keep it in context.state, or set move-partitions = false in [training]"
)
_ONLY_SUMS = (
    "bits = {} is for replies that CodedStrategy sums; single replies, and the models that they "
    "answer, travel as they are"
)


@dataclass
class Answers:
    """A partition that no device could run has none."""

    of: dict[int, Answer] = field(default_factory=dict)
    changes: Vector | None = None
    weights: list[float] = field(default_factory=list)

    @property
    def weight(self) -> float:
        """It is the same in whatever order they came."""
        return math.fsum(self.weights)

    def add(self, other: "Answers") -> None:
        self.of |= other.of
        if other.weight and other.changes is not None:
            self.changes = other.changes if self.changes is None else self.changes + other.changes
            self.weights += other.weights


def terms_of(fleet: Fleet, weight_key: str) -> Terms:
    """The code `roots` needs copies of a partition to agree, so it seeds the app as `seed` does."""
    seeded = "seed" in fleet.training.model_fields_set or fleet.coding.code == "roots"
    node_config = dict(fleet.training.node_config or {})
    moves = fleet.training.move_partitions is not False
    return Terms(None, (), None, weight_key, seeded, node_config, moves=moves)


class Partitions:
    def __init__(self, run_id: int) -> None:
        self.run_id = run_id
        self.states: dict[int, Body] = {}
        """Each partition's `context.state`, which only a worker reads."""
        self.are_scripts = False
        self.connected: set[int] = set()
        """The partitions whose scripts have started a client."""
        self._answered: set[str] = set()
        self._errors: dict[str, str] = {}
        self._reply_bytes: dict[str, int] = {}
        self._rounded: tuple[Extent, ...] = ()
        """Where the model was rounded in the latest training."""

    def ask(
        self,
        run: Run,
        messages: Sequence[Outgoing],
        states: Mapping[int, Body],
        terms: Terms,
        sizes: tuple[int, ...],
    ) -> Answers:
        """Have each message answered, by a second holder if the first one fails.

        Nothing changes until `accept`, so the same messages may be asked again. `sizes` are
        those of the arrays to sum, as in `Work.arrays`.
        """
        answers = self._ask(run, messages, states, terms, sizes, {})
        if not terms.moves:
            return answers
        failed = {k: a for k, a in answers.of.items() if a.outcome == "failure" or not a.finite}
        if again := [message for message in messages if message.partition in failed]:
            avoid = {partition: answer.worker for partition, answer in failed.items()}
            answers.add(self._ask(run, again, states, terms, sizes, avoid))
        for partition, first in failed.items():
            if (second := answers.of[partition]).outcome == "reply" and second.finite:
                cause = first.reason or first.unsuited
                text = f"partition {partition} failed here, and {second.worker} ran it: {cause}"
                run.tell_once("fault", text, first.worker, first.trace, key=first.worker + cause)
        return answers

    def accept(self, run: Run, messages: Sequence[Outgoing], answers: Answers) -> None:
        """Keep the state of the copies that were used, and say what the app had to say."""
        for message in messages:
            partition, kind = message.partition, message.instruction.message_type
            if not (answer := answers.of.get(partition)):
                continue
            if answer.state:
                self.states[partition] = bytes(answer.state)
            for level, line in answer.lines:
                log.log(level, "partition %d: %s", partition, printable(line))
            _pass_on(run, partition, answer)
            if self.are_scripts:
                self._follow_script(run, message, answer)
            if answer.outcome == "reply":
                self._answered.add(message.category)
            elif answer.outcome == "unhandled" and kind == "evaluate":
                advice = "give the strategy fraction_evaluate=0.0"
                run.tell_once("warning", f"the ClientApp does not evaluate; {advice}")
            else:
                late = f"it took more than {message.instruction.limit_s:g} s"
                cause = late if answer.outcome == "late" else answer.reason
                text = f"partition {partition} gave no result for {kind!r}: {cause}"
                self._errors.setdefault(message.category, text)
                run.tally.failed.add(partition)
                run.tell_once("fault", text, answer.worker, answer.trace, key=cause)

    def require_results(self) -> None:
        """Flower ends a run in which every message failed as a success, which it is not."""
        if "train" in self._errors and "train" not in self._answered:
            raise RunError(f"nothing was trained: {self._errors['train']}")
        if self._errors and not self._answered:
            raise RunError(f"every message failed: {next(iter(self._errors.values()))}")

    def _follow_script(self, run: Run, message: Outgoing, answer: Answer) -> None:
        partition, leaves = message.partition, message.instruction.message_type == DISCONNECT
        if answer.outcome == "ended" and not leaves:
            cause = printable(answer.reason)
            raise RunError(f"partition {partition}, on {answer.worker}: {cause}")
        if answer.started and not (leaves or run.moves_partitions):
            if partition in self.connected:
                text = f"the client of partition {partition} has started again here, and {_LOST}"
                run.tell_once("note", text, answer.worker, key=f"{partition} {run.round}")
            elif run.saved:
                run.tell_once("note", f"after --resume each client starts again, and {_LOST}")
        self.connected.add(partition)

    def _ask(
        self,
        run: Run,
        messages: Sequence[Outgoing],
        states: Mapping[int, Body],
        terms: Terms,
        sizes: tuple[int, ...],
        avoid: Mapping[int, str],
    ) -> Answers:
        answers, kind = Answers(), messages[0].instruction.message_type
        for group in self._groups(run, messages, _length(sizes)):
            answers.add(self._sum(run, group, states, terms, sizes, avoid))
        replies = (sum(map(len, answer.blobs)) for answer in answers.of.values())
        self._reply_bytes[kind] = max(replies, default=0)
        return answers

    def _sum(
        self,
        run: Run,
        messages: Sequence[Outgoing],
        states: Mapping[int, Body],
        terms: Terms,
        sizes: tuple[int, ...],
        avoid: Mapping[int, str],
    ) -> Answers:
        old_kits, shards = (
            Capability.ATTACHMENTS not in run.capabilities,
            tuple(sorted(m.partition for m in messages)),
        )
        timeout_s = max(message.instruction.limit_s for message in messages)
        if old_kits:
            work = released.as_work(messages, terms)
        else:
            work = as_work(messages, states, terms, aligned=run.bits in GROUP_TYPES)
            timeout_s += _SLACK_S + (SCRIPT_START_S if self.are_scripts else 0)
        work = replace(
            work,
            round=run.round,
            length=_length(sizes),
            shards=shards if len(shards) < run.fleet.shards else (),
            kind=messages[0].instruction.message_type,
        )
        layout = self._layout(run, messages[0], work, sizes)
        total = run.sum(work, timeout_s, {k: avoid[k] for k in shards if k in avoid}, layout)
        answers = Answers(
            {}, total.vector if total.weight else None, [note.weight for note in total.notes]
        )
        for note in total.notes:
            if old_kits:
                answers.of[note.shard] = released.as_answer(note, terms)
                continue
            data = total.attachments.get(note.shard)
            if not data or (answer := Answer.from_bytes(data)).outcome == "no request":
                raise released.needs_new_kits(f"partition {note.shard} has passed through one")
            answers.of[note.shard] = answer
        return answers

    def _layout(
        self, run: Run, message: Outgoing, work: Work, sizes: tuple[int, ...]
    ) -> ModelLayout | None:
        """A model that is rounded for training is for evaluation too, and so travels only once."""
        if run.bits == USUAL_BITS:
            return None
        if sizes:
            self._rounded = places_of(message, work) if run.bits in GROUP_TYPES else ()
            return ModelLayout(sizes, self._rounded)
        if message.category == "train":
            self._rounded = ()
            run.tell_once("note", _ONLY_SUMS.format(run.bits))
        evaluates = message.category == "evaluate" and bool(self._rounded)
        if evaluates and places_of(message, work) == self._rounded:
            return ModelLayout((), self._rounded)
        return None

    def _groups(
        self, run: Run, messages: Sequence[Outgoing], length: int
    ) -> Iterator[Sequence[Outgoing]]:
        """Ask so few at a time that their replies fit one message, should one site have all."""
        first, limit_mb = messages[0], run.fleet.network.max_message_mb
        model = sum(map(len, first.blobs))
        guess = model if first.category == "train" and not length else 0
        each = self._reply_bytes.get(first.instruction.message_type) or guess
        each += max(map(len, self.states.values()), default=0)
        summed = bytes_of(length, run.bits)
        size = max(1, int((0.95 * limit_mb * MEGABYTE - summed) // (each or 1)))
        if size < len(messages):
            needed = int((each * len(messages) + summed) / 0.95 / MEGABYTE) + 1
            text = (
                f"{size} partitions are asked at a time, so that their replies fit max-message-mb; "
                f"set it to {needed} in [network] to ask all {len(messages)} at once"
            )
            run.tell_once("note", text, key="max-message-mb")
        return (messages[start : start + size] for start in range(0, len(messages), size))


def _length(sizes: Sequence[int]) -> int:
    return sum(map(abs, sizes))


def _pass_on(run: Run, partition: int, answer: Answer) -> None:
    """Tell what a partition's process has noticed."""
    for warning in answer.warnings:
        run.tell_once("warning", printable(warning))
    for note in answer.notes:
        run.tell_once("note", printable(note))
    if answer.read_file and run.moves_partitions:
        text = _READ_BACK.format(partition, printable(answer.read_file))
        run.tell_once("warning", text, key="reads files")
    if answer.left_file and run.moves_partitions:
        text = _LEFT_FILE.format(partition, printable(answer.left_file))
        run.tell_once("note", text, key="writes files")
    if answer.not_finite or not answer.finite:
        what = printable(answer.not_finite or "an array")
        text = f"partition {partition} has replied with NaN or an infinity in {what}"
        run.tell_once("warning", text, answer.worker)
