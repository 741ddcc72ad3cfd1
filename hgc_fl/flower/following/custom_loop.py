"""Records the rounds of a ServerApp that sends messages by itself, without a strategy."""

from collections.abc import Callable, Sequence

from flwr.app import Message

from hgc_fl.errors import InputError
from hgc_fl.flower.exchange.exchange import Exchange
from hgc_fl.flower.exchange.outgoing import OutgoingMessage
from hgc_fl.flower.exchange.partitions import Partitions
from hgc_fl.flower.exchange.quorum import QuorumState
from hgc_fl.flower.following.metrics import MeanMetrics, ScoreReader
from hgc_fl.records.events import Event, Notice, Observer
from hgc_fl.report.writer import ReportWriter
from hgc_fl.training.loop import Run
from hgc_fl.training.session import Folders

_PRELIMINARY_ROUNDS = 10
"""Up to this many rounds without training may be only the queries before a strategy starts."""
_SETUP_CATEGORIES = ("get_parameters", "get_properties")
"""Messages of these categories do not make a round by themselves."""


class CustomLoopTracker:
    """The `RoundTracker` for messages outside any strategy. It infers rounds from the messages.

    Messages with one `group_id` are a round. Without a `group_id`, each exchange is a round, except
    that an evaluation joins the training before it. A pushed message counts as an exchange, but
    begins a new round only once the open one has had a reply.

    An app may query its nodes before it starts a strategy, and the run folder is then the
    strategy's. So this tracker claims the folder only once the app trains, has run many rounds, or
    ends.
    """

    def __init__(
        self, folders: Folders, partitions: Partitions, new_run: Callable[..., Run]
    ) -> None:
        """Start recording a run, but claim none of the run `folders` yet.

        `new_run(title, rounds, coding, observer)` makes the run, and `partitions` answer its
        messages.
        """
        self._folders, self._partitions = folders, partitions
        self._backlog: list[Event] = []
        self._observers: list[Observer] | None = None
        self.run = new_run("ServerApp", 0, {}, self._observe)
        self._group = ""
        self._metrics: dict[str, MeanMetrics] = {}
        """By category, of the replies that have come in the open round."""
        self._quorum, self._scores = QuorumState(), ScoreReader()
        self._round_begun = False
        self.run.start()

    def exchange(self, messages: Sequence[OutgoingMessage]) -> list[Message]:
        """Send messages and return the replies, beginning a new round if they belong to one."""
        is_estimated = self.run.quorum and not self._quorum.refusal
        if is_estimated and messages[0].category == "train" and "train" in self._metrics:
            self._finish_round()  # Ages count in rounds, so each training must be one.
        self.note_pushed(messages)
        exchange = Exchange(self.run, self._partitions, messages, "num-examples", self._quorum)
        if (category := messages[0].category) not in _SETUP_CATEGORIES:
            self._metrics.setdefault(category, MeanMetrics()).add(exchange.replies)
        return exchange.replies

    def note_replies(self, replies: Sequence[Message]) -> None:
        """Add the metrics of replies to pushed messages to those of the open round."""
        for reply in replies:
            category = reply.metadata.message_type.partition(".")[0]
            if category not in _SETUP_CATEGORIES:
                self._metrics.setdefault(category, MeanMetrics()).add([reply])

    def note_pushed(self, messages: Sequence[OutgoingMessage]) -> None:
        """Begin a new round for messages that are about to be sent, if they belong to one."""
        group, category = messages[0].instruction.group_id, messages[0].category
        if category == "train" or self.run.done >= _PRELIMINARY_ROUNDS:
            self._claim_folder()
        if self._metrics and not self._is_same_round(group, category):
            self._finish_round()
        if not self._round_begun:
            self._round_begun = True
            self.run.begin_round()
        if category not in _SETUP_CATEGORIES:
            self._group = group

    def end(self, error: BaseException | None, last: bool) -> None:
        """Finish the open round and end the run. `error` is what ended it, if anything.

        `last` says that no strategy follows, so the run folder is this run's. Notices that reached
        no folder are kept for the next run's.
        """
        try:
            if last and not self._folders.claimed and not (error and self._folders.resume):
                self._claim_folder()
            if self._metrics and not error:
                self._finish_round()
        finally:
            self.run.end(error)
        self._folders.carried += [event for event in self._backlog if isinstance(event, Notice)]

    def _is_same_round(self, group: str, category: str) -> bool:
        """Return whether messages with this `group_id` and category belong to the open round.

        The category is a message type without its action, such as "train".
        """
        if group or self._group:
            return group == self._group
        return category == "evaluate" and list(self._metrics) == ["train"]

    def _finish_round(self) -> None:
        """Record the open round with the mean metrics of its replies."""
        means = {kind: own.means for kind, own in self._metrics.items()}
        self.run.finish_round(self._scores.read(means))
        self._metrics, self._round_begun = {}, False

    def _claim_folder(self) -> None:
        """Take the run folder for this run, if there is a folder and that has not been done.

        Raise `InputError` under `--resume`, since the variables of a ServerApp's own loop cannot be
        restored.
        """
        if self._observers is not None or not self._folders.out:
            return
        if self._folders.resume and not self._folders.claimed:
            raise InputError(
                "--resume: this ServerApp runs a loop of its own, whose variables cannot be saved; "
                "use a new --out, and let the app load the model that it has saved"
            )
        if folder := self._folders.claim(self.run.fleet):
            self._observers = [folder, ReportWriter(folder.path)]

    def _observe(self, event: Event) -> None:
        """Write an event to the run folder, or hold it until the folder has been claimed.

        This runs on the recorder's thread.
        """
        if self._folders.out:
            self._backlog.append(event)
        while self._observers and self._backlog:
            event = self._backlog.pop(0)
            for observer in self._observers:
                observer(event)
