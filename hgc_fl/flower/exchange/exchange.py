"""Messages to distinct partitions and their replies, which are summed if that is asked and fits."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

from flwr.app import Array, ArrayRecord, Error, Message, RecordDict

from device_agents.compute.app_messages import EXPIRED, NODE_UNAVAILABLE, Summing
from device_agents.compute.partition.records import node_id, rebuild
from device_agents.compute.partition.update import Unsuited
from device_agents.protocol.capabilities import Capability
from hgc_fl.errors import RunError
from hgc_fl.flower.exchange import released
from hgc_fl.flower.exchange.mean import Sent
from hgc_fl.flower.exchange.outgoing import Outgoing
from hgc_fl.flower.exchange.partitions import Answers, Partitions, terms_of
from hgc_fl.training.loop import Run

log = logging.getLogger("flwr")

_MOST_REPEATS = 2
"""After this many sums in a row had to be asked again, no more are tried."""

_CANNOT_REPEAT = (
    "{}, but they were summed, and {}; each reply holds the mean, so the result may differ from "
    "Flower's. Leave CodedStrategy out"
)


@dataclass
class Averaging:
    """A wrapped strategy may need only the weighted mean of the arrays that come back."""

    floats_only: bool = False
    repeats: int = 0
    """The sums in a row that had to be asked again, as single replies."""
    given_up: bool = False


def tell_single_replies(run: Run, reason: str) -> None:
    text = f"CodedStrategy uses single replies, and no sum, because {reason}"
    run.tell_once("note", text, key="single replies")


class Exchange:
    def __init__(
        self,
        run: Run,
        partitions: Partitions,
        messages: Sequence[Outgoing],
        weight_key: str,
        averaging: Averaging | None = None,
        trial: bool = False,
    ) -> None:
        """With `averaging` the arrays are summed where they fit, unless this is a `trial`."""
        self.mean: ArrayRecord | None = None
        """That of the `summed` nodes, whose replies then hold it in place of their own arrays."""
        self.summed: set[int] = set()
        self.arrays: dict[int, dict[str, Array]] = {}
        self.weights: dict[int, float] = {}
        """With `averaging`, these two have each node that has replied with arrays and a weight."""
        self._run, self._partitions, self._averaging = run, partitions, averaging
        self._terms = terms_of(run.fleet, weight_key)._replace(run_id=partitions.run_id)
        self._states = dict(partitions.states)
        self._known = [m for m in messages if 0 <= m.partition < run.fleet.shards]
        sent = self._sent(self._known) if averaging and self._known and not trial else None
        if Capability.ATTACHMENTS not in run.capabilities:
            _require_plain(messages, sent)
        terms = self._terms
        if sent and averaging:
            terms = terms._replace(summing=Summing(sent.name, averaging.floats_only))
        self._answers = Answers()
        if self._known:
            sizes = sent.sizes if sent else ()
            self._answers = partitions.ask(run, self._known, self._states, terms, sizes)
        if sent:
            self._take_mean(sent)
        partitions.accept(run, messages, self._answers)
        found = (self._reply(message, sent) for message in messages)
        self.replies = [reply for reply in found if reply]
        """One to each message, but for those that missed the caller's `timeout`."""

    def give_up_sums(self, reason: str, used: bool) -> None:
        """Get the nodes' own `arrays`. Unless the mean was `used`, their state follows."""
        assert self._averaging
        self._averaging.given_up = True
        if not self._run.ended:
            tell_single_replies(self._run, reason)
        nodes = set(self.summed)
        if self.mean is None or not self._ask_singly(reason):
            return
        for partition, answer in self._answers.of.items():
            if (node := node_id(partition)) not in nodes:
                continue
            if answer.outcome != "reply":
                raise RunError(f"{reason}, and partition {partition} failed when asked again")
            self._note_arrays(node, rebuild(answer.records, answer.blobs))
            if answer.state and not used:
                self._partitions.states[partition] = bytes(answer.state)

    def _ask_singly(self, reason: str) -> bool:
        """Ask the `summed` nodes again, from the state that they had, if that is allowed."""
        run = self._run
        if run.ended:
            log.warning(_CANNOT_REPEAT.format(reason, "the run has ended"))
        elif Capability.ATTACHMENTS not in run.capabilities:
            raise released.needs_new_kits(reason)
        elif not run.moves_partitions:
            run.tell_once("warning", _CANNOT_REPEAT.format(reason, "no message may run twice"))
        else:
            again = [message for message in self._known if message.node in self.summed]
            self._answers.add(self._partitions.ask(run, again, self._states, self._terms, ()))
            self.mean, self.summed = None, set()
        return not self.summed

    def _sent(self, messages: Sequence[Outgoing]) -> Sent | None:
        assert self._averaging
        if self._averaging.given_up or self._averaging.repeats >= _MOST_REPEATS:
            return None
        try:
            return Sent.of(messages, self._averaging.floats_only)
        except Unsuited as reason:
            tell_single_replies(self._run, str(reason))
            return None

    def _take_mean(self, sent: Sent) -> None:
        """A reply that does not suit the sum has come whole, and the mean is that of the others."""
        assert self._averaging
        replied = {k: a for k, a in self._answers.of.items() if a.outcome == "reply"}
        if reasons := [answer.unsuited for answer in replied.values() if answer.summed is None]:
            tell_single_replies(self._run, reasons[0])
        if not (summed := {k: a for k, a in replied.items() if a.summed is not None}):
            return
        self.summed = set(map(node_id, summed))
        changes, weight = self._answers.changes, self._answers.weight
        dtypes = next(iter(summed.values())).dtypes
        try:
            if len({tuple(answer.dtypes) for answer in summed.values()}) > 1:
                raise Unsuited("the replies differ in the types of their arrays")
            if changes is None:
                raise Unsuited(f"the replies have 0 under {self._terms.weight_key!r}")
            strict, bits = Capability.ATTACHMENTS in self._run.capabilities, self._run.bits
            self.mean = sent.mean(changes, weight, dtypes, strict, bits)
            self._averaging.repeats = 0
        except Unsuited as reason:
            tell_single_replies(self._run, str(reason))
            self._averaging.repeats += 1
            if not self._ask_singly(str(reason)):
                self._averaging.given_up = True
                self.mean = sent.record if changes is None else sent.mean(changes, weight, dtypes)

    def _reply(self, message: Outgoing, sent: Sent | None) -> Message | None:
        answer, reply = (
            self._answers.of.get(message.partition),
            partial(message.reply, self._terms.run_id),
        )
        if answer is None:
            return reply(Error(NODE_UNAVAILABLE, f"no device can run node {message.node}"))
        if answer.outcome == "reply":
            content = rebuild(answer.records, answer.blobs)
            if sent and self.mean is not None and answer.summed is not None:
                arrays = {**content.array_records.get(answer.summed, ArrayRecord()), **self.mean}
                record = content[answer.summed] = ArrayRecord()
                record.update({name: arrays[name] for name in sent.record})
            if self._averaging:
                self._note_arrays(message.node, content)
            examples = weight_in(content, self._terms.weight_key) or 0
            if message.category == "train" and 0 < examples < math.inf:
                self._run.note_size(message.partition, examples)
            return reply(content)
        if answer.outcome != "late":
            return reply(Error(answer.code, answer.reason))
        if message.instruction.limit_s < message.instruction.ttl:
            return None
        return reply(Error(EXPIRED, "the message's time to live ran out"))

    def _note_arrays(self, node: int, content: RecordDict) -> None:
        records = list(content.array_records.values())
        weight = weight_in(content, self._terms.weight_key)
        if len(records) == 1 and weight is not None:
            self.arrays[node] = dict(records[0])
            self.weights.setdefault(node, weight)


def weight_in(content: RecordDict, key: str) -> float | None:
    weight = next((record.get(key) for record in content.metric_records.values()), None)
    return weight if isinstance(weight, int | float) else None


def _require_plain(messages: Sequence[Outgoing], sent: Sent | None) -> None:
    for message in messages:
        kind = message.instruction.message_type
        older = 'ins.parameters"' in message.instruction.records
        if older or not (sent or message.category == "evaluate"):
            raise released.needs_new_kits(f"this app needs each whole reply to {kind!r}")
