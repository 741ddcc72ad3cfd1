"""The lasting work that is out on the fleet. It may outlive its round, and many may be out at once.

A *call* is one such work, for some shards. Its results are handed over as they come, each shard's
at most once. A call that can no longer finish is given up, and its shards may then be asked anew.
"""

from collections.abc import Callable
from dataclasses import dataclass

from device_agents.protocol.messages import Work
from device_agents.roles.parent import Parent
from device_agents.roles.round import Finished, Round
from hgc_fl.planning.model.plan import Plan

Receiver = Callable[[Finished], None]


@dataclass(eq=False)
class Call:
    """A lasting work under `plan`. `owed` are the shards whose results have not come."""

    round: Round
    plan: Plan
    owed: set[int]
    receiver: Receiver

    @property
    def work(self) -> Work:
        return self.round.work


class Calls:
    """Keeps the open calls, and knows from them which shards and workers are busy."""

    def __init__(self, parent: Parent) -> None:
        self.workers: dict[int, str] = {}
        """The worker to which each shard was last sent."""
        self._parent = parent
        self._open: dict[int, Call] = {}

    @property
    def busy_shards(self) -> set[int]:
        """The shards that are being computed. None of them may be asked for again meanwhile."""
        return {shard for call in self._open.values() for shard in call.owed}

    @property
    def busy_workers(self) -> set[str]:
        """The workers that owe a result."""
        return {worker for call in self._open.values() for worker, _ in call.round.owing_workers()}

    def get(self, work: int) -> Call | None:
        """Return the open call whose work has this id, if there is one."""
        return self._open.get(work)

    def start(self, work: Work, plan: Plan, receiver: Receiver) -> Call:
        """Send lasting `work` to the gateways, and return its call. `receiver` gets the results."""
        round_ = self._parent.start_work(work)
        self._parent.request_rows(round_)
        call = Call(round_, plan, set(work.shards or plan.top.shards), receiver)
        self._open[round_.work.id] = call
        self.workers |= {k: worker for worker, shards in round_.owing_workers() for k in shards}
        return call

    def deliver(self, call: Call, result: Finished) -> None:
        """Hand a result to its call's receiver. The last one closes the call."""
        if not result.recalled:
            call.owed.difference_update(note.shard for note in result.sum.notes)
        if not (call.owed and call.round.is_open):
            self._close(call)
        call.receiver(result)

    def give_up_hopeless(self) -> None:
        """Close each call of which nothing more can come unless a device comes back."""
        for call in [call for call in self._open.values() if call.round.is_hopeless]:
            self._close(call)

    def _close(self, call: Call) -> None:
        call.owed.clear()
        del self._open[call.work.id]
        self._parent.cancel(call.round)
