"""Messages to distinct partitions and their replies, which are summed if that is asked and fits."""

from collections.abc import Sequence
from dataclasses import dataclass

from flwr.app import ArrayRecord, Error, Message

from device_agents.compute.app_messages import EXPIRED, NODE_UNAVAILABLE, Answer, Summing
from device_agents.compute.partition.records import rebuild
from device_agents.compute.partition.update import Unsuited
from hgc_fl.flower.exchange import released
from hgc_fl.flower.exchange.mean import Sent
from hgc_fl.flower.exchange.outgoing import Outgoing
from hgc_fl.flower.exchange.partitions import Answers, Partitions, terms_of
from hgc_fl.training.loop import Run

_MOST_REPEATS = 2
"""After this many sums in a row had to be asked again, no more are tried."""


@dataclass
class Averaging:
    """A wrapped strategy needs only the weighted mean of the arrays that come back."""

    weight_key: str
    floats_only: bool = False
    repeats: int = 0
    """The sums in a row that had to be asked again, as single replies."""


def tell_single_replies(run: Run, reason: str) -> None:
    text = f"CodedStrategy uses single replies, and no sum, because {reason}"
    run.tell_once("note", text, key="single replies")


class Exchange:
    """It takes effect with `accept`. Until then, `make_single` can replace a sum."""

    def __init__(
        self,
        run: Run,
        partitions: Partitions,
        messages: Sequence[Outgoing],
        averaging: Averaging | None,
        weight_key: str,
    ) -> None:
        self.messages = messages
        self.mean: ArrayRecord | None = None
        """If the arrays were summed. They are then missing from the replies."""
        self._run, self._partitions, self._averaging = run, partitions, averaging
        self._terms = terms_of(run.fleet, weight_key)
        known = [message for message in messages if 0 <= message.partition < run.fleet.shards]
        sent = self._sent(known) if averaging and known else None
        if not run.revision:
            self._require_plain(sent)
        terms = self._terms
        if sent and averaging:
            terms = terms._replace(summing=Summing(sent.name, averaging.floats_only))
        length = sent.length if sent else 0
        self._answers = partitions.ask(run, known, terms, length) if known else Answers()
        if sent:
            self._take_mean(sent)

    @property
    def weight(self) -> float:
        return self._answers.weight

    @property
    def summed_record(self) -> str:
        return next(a.summed for a in self._answers.of.values() if a.summed is not None)

    def replies(self) -> list[Message]:
        """Return a reply to each message, but for those that missed the caller's `timeout`."""
        found = (_reply(m, self._answers.of.get(m.partition)) for m in self.messages)
        return [reply for reply in found if reply]

    def make_single(self, reason: str) -> None:
        """Ask the partitions whose arrays were summed again, from the state that they had."""
        if not self._run.revision:
            raise released.needs_new_kits(reason)
        tell_single_replies(self._run, reason)
        self.mean, answers = None, self._answers.of
        summed = {partition for partition, answer in answers.items() if answer.summed is not None}
        if again := [message for message in self.messages if message.partition in summed]:
            self._answers = Answers({k: a for k, a in answers.items() if k not in summed})
            self._answers.add(self._partitions.ask(self._run, again, self._terms, 0))
            if self._averaging:
                self._averaging.repeats += 1

    def accept(self) -> None:
        if self.mean is not None and self._averaging:
            self._averaging.repeats = 0
        self._partitions.accept(self._run, self.messages, self._answers)

    def _sent(self, messages: Sequence[Outgoing]) -> Sent | None:
        assert self._averaging
        if self._averaging.repeats >= _MOST_REPEATS:
            return None
        try:
            return Sent.of(messages, self._averaging.floats_only)
        except Unsuited as reason:
            tell_single_replies(self._run, str(reason))
            return None

    def _require_plain(self, sent: Sent | None) -> None:
        for message in self.messages:
            kind = message.instruction.message_type
            older = 'ins.parameters"' in message.instruction.records
            if older or not (sent or message.category == "evaluate"):
                raise released.needs_new_kits(f"this app needs each whole reply to {kind!r}")

    def _take_mean(self, sent: Sent) -> None:
        replied = [answer for answer in self._answers.of.values() if answer.outcome == "reply"]
        if not replied:
            return
        if reasons := [answer.unsuited for answer in replied if answer.summed is None]:
            self.make_single(reasons[0])
        elif len({(answer.summed, *answer.dtypes) for answer in replied}) > 1:
            self.make_single("the replies differ in the name or the types of their arrays")
        elif self._answers.changes is None:
            self.make_single(f"every reply has 0 under {self._terms.weight_key!r}")
        else:
            changes, can_repeat = self._answers.changes, bool(self._run.revision)
            try:
                self.mean = sent.mean(changes, self.weight, replied[0].dtypes, strict=can_repeat)
            except Unsuited as reason:
                self.make_single(str(reason))


def _reply(message: Outgoing, answer: Answer | None) -> Message | None:
    if answer is None:
        return message.reply(Error(NODE_UNAVAILABLE, f"no device can run node {message.node}"))
    if answer.outcome == "reply":
        return message.reply(rebuild(answer.records, answer.blobs))
    if answer.outcome != "late":
        return message.reply(Error(answer.code, answer.reason))
    if message.instruction.limit_s < message.instruction.ttl:
        return None
    return message.reply(Error(EXPIRED, "the message's time to live ran out"))
