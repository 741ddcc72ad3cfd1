"""Follows the clients that hold something on their boards, and notices when one has lost it.

A script's client lives in its process. A pinned partition of an app may keep files on its board.
"""

from device_agents.compute.app_messages import DISCONNECT, Answer
from hgc_fl.errors import RunError
from hgc_fl.flower.exchange.outgoing import OutgoingMessage
from hgc_fl.records.lines import printable
from hgc_fl.training.loop import Run

_RESTARTED = (
    "the client of partition {} has started again here, and what it held in memory is lost, so the "
    "run is not exact"
)
_RESUMED = (
    "after --resume each client starts again, and what it held in memory is lost, so the run is "
    "not exact"
)
_NO_SESSIONS = (
    "this agent is so old that it starts the client's script anew for each start_server, which is "
    "wrong for one that calls start_client several times; update the kits with `hgc-fl deploy`"
)
_SESSIONS_PASSED = (
    "a client's script has run from its top again, and start_client has returned at once for the "
    "trainings that are over; if the script saves anything after those calls, check that file"
)
_MOVED = "partition {} has moved here from {}, without {}, so the run is not exact"


class Clients:
    """What the server knows of the clients behind the partitions, through all of an app's runs."""

    def __init__(self) -> None:
        self.are_scripts = False
        """Whether the clients are scripts that call `start_client`, and not a ClientApp."""
        self.session = 1
        """Which call of `start_server` is running, counted from 1."""
        self.connected: set[int] = set()
        """The partitions whose scripts are in a call of `start_client`."""
        self.beginnings: set[tuple[int, int]] = set()
        """Each partition and later session with which a new run of its script begins."""
        self.restarted: set[int] = set()
        """The partitions whose clients have lost what they held, until a round has recorded it."""
        self.were_resumed = False
        """Whether some of their rounds were run by an earlier command."""
        self._names: dict[int, str] = {}
        """Each script's client that has answered, or "" once that script has run to its end."""
        self._files: dict[int, tuple[str, str]] = {}
        """For each pinned partition of an app that has left a file: its worker, and that file."""

    @property
    def first_sessions(self) -> dict[int, int]:
        """For each partition, the session with which its script's present run began, unless 1."""
        return dict(sorted(pair for pair in self.beginnings if pair[1] <= self.session))

    def check(self, run: Run, message: OutgoingMessage, answer: Answer) -> None:
        """Take a partition's answer, and mark the run if its client has lost what it held.

        Raise `RunError` if a script has ended without being able to answer.
        """
        partition = message.partition
        if not self.are_scripts:
            self._check_files(run, partition, answer)
        elif message.instruction.message_type == DISCONNECT:
            if answer.first_session:
                self._names[partition] = ""
                self.beginnings.add((partition, answer.first_session))
            if not answer.client:
                self.connected.discard(partition)
        elif answer.outcome == "ended":
            raise RunError(f"partition {partition}, on {answer.worker}: {printable(answer.reason)}")
        else:
            self._check_memory(run, partition, answer)
            self.connected.add(partition)

    def _check_memory(self, run: Run, partition: int, answer: Answer) -> None:
        """Mark the run if a script's `answer` is from another client than its earlier ones."""
        if answer.started and self.session > 1:
            run.tell_once("warning", _NO_SESSIONS, answer.worker)
        if run.moves_partitions or not (answer.client or answer.started):
            return
        before = self._names.get(partition)
        self._names[partition] = answer.client
        if before is None and self.were_resumed:
            run.tell_once("note", _RESUMED)
        elif before not in (None, "", answer.client) or (
            answer.started and partition in self.connected
        ):
            key = f"{partition} {run.round}"
            run.tell_once("note", _RESTARTED.format(partition), answer.worker, key=key)
        else:
            return
        self.restarted.add(partition)
        if answer.client and self.session > self.first_sessions.get(partition, 1):
            run.tell_once("warning", _SESSIONS_PASSED)

    def _check_files(self, run: Run, partition: int, answer: Answer) -> None:
        """Mark the run if a pinned partition has answered from another board than has its files."""
        worker, file = self._files.get(partition, (answer.worker, ""))
        if worker != answer.worker:
            del self._files[partition]
            self.restarted.add(partition)
            run.tell_once("note", _MOVED.format(partition, worker, printable(file)), answer.worker)
        if answer.left_file and not run.moves_partitions:
            self._files[partition] = answer.worker, answer.left_file
