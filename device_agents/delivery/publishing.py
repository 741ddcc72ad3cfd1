"""A device's side of `hgc-fl publish`: it fetches the model, keeps it, and passes it on.

A gateway gives its own model to each worker that lacks it, whenever that worker is there. So a
worker that was down needs no server to catch up.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

from device_agents.delivery.parcels import Parcels
from device_agents.kit.shelf import Bundle, Shelf, unbundled
from device_agents.protocol.capabilities import Capability
from device_agents.protocol.messages import Fetch, Incoming, Piece, Publish, Published, Status
from device_agents.protocol.ports import HEARTBEAT_S, PARENT, Clock, Send
from device_agents.roles.worker import Step
from device_agents.shards import CacheError, reason
from device_agents.shards.store import PIECE_BYTES

log = logging.getLogger(__name__)

_RETRY_S = 60.0


def piece_of_bundle(bundle: Bundle | None, request: Fetch) -> Piece | None:
    """Return the piece that a child asks for, if it is of this `bundle` and can be read."""
    with suppress(OSError):
        if bundle and request.digest == bundle.digest and 0 <= request.offset <= bundle.size:
            return Piece(bundle.digest, request.offset, bundle.read(request.offset, PIECE_BYTES))
    return None


@dataclass
class Subscriber:
    """What a parent knows of one process of a child: its last `answer` to a `Publish`."""

    boot: int
    answer: Published | None = None
    looked_at: float = -math.inf

    def has(self, digest: str) -> bool:
        return bool(self.answer and self.answer.digest == digest and self.answer.is_done)

    def is_due(self, now: float) -> bool:
        """Return True once in a while, since a child's heartbeats can come in every round."""
        if is_due := now - self.looked_at > HEARTBEAT_S / 2:
            self.looked_at = now
        return is_due


class Subscription:
    """Keeps on a `shelf` the model that the parent publishes, and publishes it to any workers.

    `tasks` are those that the kit names. `offload` runs a step on another thread.
    """

    def __init__(
        self,
        shelf: Shelf,
        tasks: Sequence[str],
        parcels: Parcels,
        send: Send,
        clock: Clock,
        offload: Callable[[Step], None],
    ) -> None:
        self._shelf, self._tasks, self._parcels = shelf, tasks, parcels
        self._send, self._clock, self._offload = send, clock, offload
        self._bundle: Bundle | None = None
        self._wanted: Publish | None = None
        self._request_id = 0
        self._failure: tuple[str, float] | None = None
        """Why the wanted model could not be stored, and when."""
        self._workers: dict[str, Subscriber] = {}
        self._is_busy = bool(shelf.current)
        if self._is_busy:
            offload(self._check)

    def receive(self, peer: str, message: Incoming) -> bool:
        """Take a message, and return whether it was only about publishing."""
        if peer == PARENT and isinstance(message, Publish):
            self._take_request(message)
        elif peer == PARENT:
            if not self._parcels.receive(peer, message):
                return False
            self.tick()
        elif isinstance(message, Published):
            if peer in self._workers:
                self._workers[peer].answer = message
        elif isinstance(message, Fetch) and (piece := piece_of_bundle(self._bundle, message)):
            self._send(peer, piece)
        else:
            if isinstance(message, Status):
                self._take_status(peer, message)
            return False
        return True

    def tick(self) -> None:
        """Go on fetching the wanted model, and store it once it is here."""
        if not (wanted := self._wanted) or self._is_busy:
            return
        if self._failure or (self._bundle and self._bundle.digest == wanted.digest):
            self._parcels.want({})
            return
        self._parcels.want({wanted.digest: wanted.size})
        if error := self._parcels.error(wanted.digest):
            self._failure = error, self._clock()
        elif not self._parcels.lacking(wanted.digest):
            self._is_busy = True
            self._offload(partial(self._install, wanted.digest))

    def _take_request(self, request: Publish) -> None:
        """Begin on a model that is new, and tell the parent how far this site has come."""
        is_new = request.id not in (0, self._request_id)
        is_new |= not self._wanted or self._wanted.digest != request.digest
        if is_new or (self._failure and self._clock() - self._failure[1] > _RETRY_S):
            self._failure = None
        self._wanted, self._request_id = request, request.id or self._request_id
        self.tick()
        self._answer()
        for name, worker in self._workers.items():
            if worker.answer and worker.answer.digest == request.digest:
                self._send(PARENT, replace(worker.answer, device=name))
        self._offer_to_workers()

    def _answer(self) -> None:
        assert self._wanted
        answer = Published(digest := self._wanted.digest, id=self._request_id)
        if self._failure:
            answer = replace(answer, error=self._failure[0])
        elif self._is_busy or not (self._bundle and self._bundle.digest == digest):
            answer = replace(answer, lacking=max(1, self._parcels.lacking(digest)))
        self._send(PARENT, answer)

    def _take_status(self, name: str, status: Status) -> None:
        if Capability.PUBLISHING not in status.capabilities:
            self._workers.pop(name, None)
            return
        if name not in self._workers or self._workers[name].boot != status.boot:
            self._workers[name] = Subscriber(status.boot)
        self._offer(name)

    def _offer_to_workers(self) -> None:
        for name in self._workers:
            self._offer(name)

    def _offer(self, name: str) -> None:
        """Send the worker `name` a `Publish` of this gateway's model, unless it has that."""
        bundle, worker, now = self._bundle, self._workers[name], self._clock()
        if bundle and not worker.has(bundle.digest) and worker.is_due(now):
            self._send(name, Publish(bundle.digest, bundle.size, self._request_id))

    def _check(self) -> Callable[[], None]:
        """Read the model that the shelf had at the start. This runs on the other thread."""
        with suppress(OSError):
            self._shelf.note_tasks(self._tasks)
        if not (bundle := self._shelf.checked()):
            log.warning("its published model was damaged, and is withdrawn until it comes again")
        return partial(self._finish, bundle, "")

    def _install(self, digest: str) -> Callable[[], None]:
        """Put a fetched bundle on the shelf. This runs on the other thread."""
        try:
            self._shelf.note_tasks(self._tasks)
            bundle = self._shelf.install(unbundled(self._parcels.view(digest)))
            if bundle.digest != digest:
                raise ValueError("it is not a bundle")
        except (OSError, CacheError, ValueError) as error:
            log.warning("the published model cannot be stored: %s", error)
            why = str(error) if isinstance(error, ValueError) else reason(error)
            return partial(self._finish, self._shelf.current, why)
        log.info("stored the published model in %s", bundle.folder)
        return partial(self._finish, bundle, "")

    def _finish(self, bundle: Bundle | None, error: str) -> None:
        self._bundle, self._is_busy = bundle, False
        self._failure = (error, self._clock()) if error else None
        if self._wanted:
            self.tick()
            self._answer()
        for worker in self._workers.values():
            worker.looked_at = -math.inf
        self._offer_to_workers()
