"""One exchange: a message to each of some partitions, and their replies, summed if possible."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from flwr.app import Array, ArrayRecord, Error, Message, MetricRecord, RecordDict

from device_agents.compute.app_messages import EXPIRED, NODE_UNAVAILABLE, Answer, Summing, Terms
from device_agents.compute.partition.records import node_id, rebuild, records_of
from device_agents.compute.partition.update import NotSummable
from device_agents.protocol.capabilities import Capability
from device_agents.protocol.messages import Body
from device_agents.protocol.quantization import GROUP_TYPES
from hgc_fl.errors import RunError
from hgc_fl.flower.exchange import first_release
from hgc_fl.flower.exchange.mean import SentModel
from hgc_fl.flower.exchange.metrics import note_metrics
from hgc_fl.flower.exchange.outgoing import OutgoingMessage
from hgc_fl.flower.exchange.partitions import Answers, Partitions, terms_of
from hgc_fl.flower.exchange.quorum import QuorumQuestion, QuorumState
from hgc_fl.training.loop import Run

log = logging.getLogger("flwr")

_MAX_FAILED_SUMS = 2
"""After this many sums in a row had to be repeated as single replies, no more are tried."""

_CANNOT_REPEAT = (
    "{}, but the replies were summed and cannot be computed again, since {}. Each reply holds the "
    "mean, so the result may differ from Flower's. Leave CodedStrategy out"
)


@dataclass
class SummingState:
    """Whether the replies to a wrapped strategy are still being summed. Checkpoints hold it.

    A strategy that needs only the weighted mean of the replies' arrays can be given a sum.
    """

    floats_only: bool = False
    """Whether integer arrays stay out of the sum, and travel whole."""
    failed_sums: int = 0
    """How many sums in a row had to be repeated as single replies."""
    given_up: bool = False
    """Set once it is clear that the strategy needs single replies."""
    first_round: int = 0
    """The round whose training showed whether the user's code reads the replies' arrays, or 0."""


def tell_single_replies(run: Run, reason: str) -> None:
    """Tell the user, once in a run, why each reply's arrays travel whole and are not summed."""
    text = f"CodedStrategy uses single replies, and no sum, because {reason}"
    run.tell_once("note", text, key="single replies")


class Exchange:
    """Sends at most one Flower message to each partition, and holds the `replies`."""

    def __init__(
        self,
        run: Run,
        partitions: Partitions,
        messages: Sequence[OutgoingMessage],
        weight_key: str,
        quorum: QuorumState,
        summing: SummingState | None = None,
        single_replies: bool = False,
    ) -> None:
        """Send `messages`, wait for the partitions' answers, and build `replies`.

        `weight_key` names the metric that weights a reply, such as "num-examples". `quorum` says
        whether late replies can be estimated, if the run has a quorum. `summing` is None unless
        `CodedStrategy` wraps the strategy; with it, the replies' arrays are summed on
        the way up, if they can be. `single_replies` prevents that sum but still fills `arrays` and
        `weights`, so that the caller can see what the strategy does with them.
        """
        self.mean: ArrayRecord | None = None
        """The weighted mean of the `summed` nodes' arrays. Their replies hold it as their arrays.
        """
        self.summed: set[int] = set()
        """The nodes whose arrays went into the sum."""
        self.arrays: dict[int, dict[str, Array]] = {}
        """With `summing`, the arrays of each node that has replied with arrays and a weight."""
        self.weights: dict[int, float] = {}
        """The weights of the same nodes, usually their numbers of examples."""
        self._run, self._partitions, self._summing = run, partitions, summing
        self._terms = terms_of(run.fleet, weight_key)
        self._states_before: dict[int, Body] = {}
        self._question: QuorumQuestion | None = None
        """What has asked the partitions, if a quorum has."""
        self._deliverable = [m for m in messages if 0 <= m.partition < run.fleet.shards]
        sent = (
            self._model_to_sum(self._deliverable)
            if summing and self._deliverable and not single_replies
            else None
        )
        if Capability.ATTACHMENTS not in run.capabilities:
            _require_first_release_support(messages, sent)
        terms = self._terms
        if sent and summing:
            terms = terms._replace(summing=Summing(sent.name, summing.floats_only))
        self._answers = Answers()
        if self._deliverable:
            self._ask(terms, sent.sizes if sent else (), quorum)
        if sent:
            self._compute_mean(sent)
        partitions.accept(run, messages, self._answers)
        found = (self._build_reply(message, sent) for message in messages)
        self.replies = [reply for reply in found if reply]
        """A reply to each message, except those that missed the caller's `timeout`, or the quorum
        with nothing to estimate them from."""

    def _ask(self, terms: Terms, sizes: tuple[int, ...], quorum: QuorumState) -> None:
        """Get the partitions' answers: all of them, or a quorum's and estimates of the others.

        Workers run the messages under `terms`. `sizes` has the element count of each array to sum,
        negative if it must not be quantized, and is empty if nothing is summed.
        """
        run, partitions, messages = self._run, self._partitions, self._deliverable
        question = QuorumQuestion(run, partitions, messages, terms, sizes, quorum)
        if question.ask():
            self._question, self._states_before = question, question.states
            self._answers = partitions.retry_failures(
                run, messages, question.states, terms, sizes, question.answers
            )
            self._answers.add(question.estimated_sum() if sizes else question.estimated_replies())
            return
        shards = [message.partition for message in messages]
        run.coordinator.wait_until_free(shards, question.kind, question.timeout_s)
        self._states_before = dict(partitions.states)
        self._answers = partitions.ask(run, messages, self._states_before, terms, sizes)

    def give_up_sums(self, reason: str, mean_was_used: bool) -> None:
        """Stop summing for the rest of the run, and fetch each summed node's own `arrays`.

        The summed partitions run their messages again, if that is allowed. They keep the
        `context.state` of that second run, unless the strategy has used the first run's mean
        (`mean_was_used`). `reason` is shown to the user.
        """
        assert self._summing
        self._summing.given_up = True
        if not self._run.ended:
            tell_single_replies(self._run, reason)
        nodes = set(self.summed)
        if self.mean is None or not self._rerun_for_single_replies(reason):
            return
        for partition, answer in self._answers.of.items():
            if (node := node_id(partition)) not in nodes:
                continue
            if answer.outcome != "reply":
                raise RunError(f"{reason}, and partition {partition} failed when asked again")
            self._keep_arrays(node, rebuild(answer.records, answer.blobs))
            if answer.state and not mean_was_used:
                self._partitions.states[partition] = bytes(answer.state)

    def _rerun_for_single_replies(self, reason: str) -> bool:
        """Ask the summed partitions again for their own arrays. Return whether that was done.

        They start from the `context.state` that they had before. If the run has ended or no message
        may run twice, only warn. Raise `RunError` if an agent of release 0.1.0 takes part. `reason`
        tells the user why the sum will not do.
        """
        run = self._run
        if run.ended:
            log.warning(_CANNOT_REPEAT.format(reason, "the run has ended"))
        elif Capability.ATTACHMENTS not in run.capabilities:
            raise first_release.needs_new_kits(reason)
        elif not run.moves_partitions:
            run.tell_once("warning", _CANNOT_REPEAT.format(reason, "move-partitions is false"))
        else:
            question, late = self._question, self._question.late if self._question else ()
            summed = (message for message in self._deliverable if message.node in self.summed)
            again = [message for message in summed if message.partition not in late]
            self._rerun(again)
            self._answers.add(question.estimated_replies() if question else Answers())
            self.mean, self.summed = None, set()
        return not self.summed

    def _rerun(self, messages: Sequence[OutgoingMessage]) -> None:
        """Run `messages` again from the states that they first had, for single replies."""
        if messages:
            run, shards = self._run, [message.partition for message in messages]
            kind, timeout_s = messages[0].category, self._partitions.timeout_s(messages)
            run.coordinator.wait_until_free(shards, kind, timeout_s)
            answers = self._partitions.ask(run, messages, self._states_before, self._terms, ())
            self._answers.add(answers)

    def _model_to_sum(self, messages: Sequence[OutgoingMessage]) -> SentModel | None:
        """Return the model that all `messages` carry, or None if there is to be no sum."""
        assert self._summing
        if self._summing.given_up or self._summing.failed_sums >= _MAX_FAILED_SUMS:
            if self._run.saved:
                tell_single_replies(self._run, "it has had to before --resume")
            return None
        try:
            sent = SentModel.of(messages, self._summing.floats_only)
        except NotSummable as reason:
            tell_single_replies(self._run, str(reason))
            return None
        if (bits := self._run.bits) not in GROUP_TYPES:
            return sent
        quantizable = self._partitions.quantizable
        if note := quantizable.choose(sent.numbers, bits):
            self._run.tell_once("note", note)
        return replace(sent, quantized=quantizable.names)

    def _compute_mean(self, sent: SentModel) -> None:
        """Set `mean` and `summed` from the sum of the updates, each a reply minus the `sent` model.

        A reply that could not be summed has come whole, and the mean is that of the others. If the
        sum cannot give an accurate mean, the partitions are asked again for their own arrays.
        """
        assert self._summing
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
                raise NotSummable("the replies differ in the types of their arrays")
            if changes is None:
                raise NotSummable(f"every reply's {self._terms.weight_key!r} is 0")
            strict, bits = Capability.ATTACHMENTS in self._run.capabilities, self._run.bits
            self.mean = sent.mean(changes, weight, dtypes, strict, bits)
            self._summing.failed_sums = 0
        except NotSummable as reason:
            tell_single_replies(self._run, str(reason))
            self._summing.failed_sums += 1
            if not self._rerun_for_single_replies(str(reason)):
                self._summing.given_up = True
                self.mean = sent.record if changes is None else sent.mean(changes, weight, dtypes)

    def _build_reply(self, message: OutgoingMessage, sent: SentModel | None) -> Message | None:
        """Return the Flower reply to `message`, from its partition's answer.

        A summed partition's reply gets the mean as its arrays, and a failure becomes an error
        reply. Return None if the partition missed the caller's timeout or the quorum. A training
        reply's number of examples is also reported to the scheduler, as the partition's size.
        `sent` is the model whose updates were summed, or None without a sum.
        """
        answer = self._answers.of.get(message.partition)
        if answer is None and self._question and message.partition in self._question.late:
            return None
        reply = reply_to(message, answer, self._partitions.run_id)
        if not (answer and reply and reply.has_content()):
            return reply
        content = reply.content
        if sent and self.mean is not None and answer.summed is not None:
            unsummed = content.get(answer.summed)
            arrays = dict(unsummed.items()) if isinstance(unsummed, ArrayRecord) else {}
            arrays.update(self.mean.items())
            record = content[answer.summed] = ArrayRecord()
            for name in sent.record:
                record[name] = arrays[name]
        if self._summing:
            self._keep_arrays(message.node, content)
        if not (self._question and message.partition in self._question.late):
            note_metrics(self._run, message, content)
        examples = weight_in(content, self._terms.weight_key) or 0
        if message.category == "train" and 0 < examples < math.inf:
            self._run.note_size(message.partition, examples)
        return reply

    def _keep_arrays(self, node: int, content: RecordDict) -> None:
        """Store a node's reply in `arrays` and `weights`, if it has one model and a weight."""
        records = records_of(content, ArrayRecord)
        weight = weight_in(content, self._terms.weight_key)
        if len(records) == 1 and weight is not None:
            self.arrays[node] = dict(records[0].items())
            self.weights.setdefault(node, weight)


def reply_to(message: OutgoingMessage, answer: Answer | None, run_id: int) -> Message | None:
    """Return the Flower reply that a partition's `answer` makes, or None if it missed a timeout.

    A failure becomes an error reply, and so does a message that no device has answered.
    """
    if answer is None:
        error = Error(NODE_UNAVAILABLE, f"no device can run node {message.node}")
    elif answer.outcome == "reply":
        return message.reply(run_id, rebuild(answer.records, answer.blobs))
    elif answer.outcome != "late":
        error = Error(answer.code, answer.reason)
    elif message.instruction.limit_s < message.instruction.ttl:
        return None
    else:
        error = Error(EXPIRED, "the message's time to live ran out")
    return message.reply(run_id, error)


def weight_in(content: RecordDict, key: str) -> float | None:
    """Return the number under `key` in a reply's first `MetricRecord`, or None if there is none."""
    weight = next((record.get(key) for record in records_of(content, MetricRecord)), None)
    return weight if isinstance(weight, int | float) else None


def _require_first_release_support(
    messages: Sequence[OutgoingMessage], sent: SentModel | None
) -> None:
    """Raise `RunError` unless agents of release 0.1.0 can answer these messages.

    They can only evaluate, or sum the updates to a model, and only under the Message API. `sent` is
    that model, or None if there is no sum.
    """
    for message in messages:
        kind = message.instruction.message_type
        of_older_api = 'ins.parameters"' in message.instruction.records
        if of_older_api or not (sent or message.category == "evaluate"):
            raise first_release.needs_new_kits(f"this app needs each whole reply to {kind!r}")
