"""The rounds of a ServerApp that sends messages itself, as far as those tell them."""

from collections.abc import Callable, Sequence

from flwr.app import Message

from hgc_fl.errors import InputError
from hgc_fl.flower.exchange.exchange import Exchange
from hgc_fl.flower.exchange.outgoing import Outgoing
from hgc_fl.flower.exchange.partitions import Partitions
from hgc_fl.flower.following.outcomes import Metrics, means_of, scores_of
from hgc_fl.records.events import Event, Notice, Observer
from hgc_fl.report.page import ReportWriter
from hgc_fl.training.loop import Run
from hgc_fl.training.session import Folders

_PRELIMINARY_ROUNDS = 10
_OF_NO_ROUND = ("get_parameters", "get_properties")


class OwnLoop:
    """Messages with one `group_id` are a round. Without, training and its evaluation are one.

    An app may query its nodes before it starts a strategy, and the run folder is then the
    strategy's. So the folder is claimed only once this is more than that.
    """

    def __init__(
        self, folders: Folders, partitions: Partitions, new_run: Callable[..., Run]
    ) -> None:
        self._folders, self._partitions = folders, partitions
        self._backlog: list[Event] = []
        self._observers: list[Observer] | None = None
        self.run = new_run("ServerApp", 0, {}, self._observe)
        self._group = ""
        self._metrics: dict[str, Metrics] = {}
        self._begun = False
        self.run.start()

    def exchange(self, messages: Sequence[Outgoing]) -> list[Message]:
        group, category = messages[0].instruction.group_id, messages[0].category
        if category == "train" or self.run.done >= _PRELIMINARY_ROUNDS:
            self._claim_folder()
        if self._metrics and not self._continues(group, category):
            self._finish_round()
        if not self._begun:
            self._begun = True
            self.run.begin_round()
        replies = Exchange(self.run, self._partitions, messages, "num-examples").replies
        if category not in _OF_NO_ROUND:
            self._group = group
            self._metrics[category] = {**self._metrics.get(category, {}), **means_of(replies)}
        return replies

    def end(self, error: BaseException | None, last: bool) -> None:
        """`last` says that no strategy follows."""
        try:
            if last and not self._folders.claimed and not (error and self._folders.resume):
                self._claim_folder()
            if self._metrics and not error:
                self._finish_round()
        finally:
            self.run.end(error)
        self._folders.carried += [event for event in self._backlog if isinstance(event, Notice)]

    def _continues(self, group: str, category: str) -> bool:
        if group or self._group:
            return group == self._group
        return category == "evaluate" and list(self._metrics) == ["train"]

    def _finish_round(self) -> None:
        self.run.finish_round(scores_of(self._metrics))
        self._metrics, self._begun = {}, False

    def _claim_folder(self) -> None:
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
        """Runs on the recorder's thread."""
        if self._folders.out:
            self._backlog.append(event)
        while self._observers and self._backlog:
            event = self._backlog.pop(0)
            for observer in self._observers:
                observer(event)
