"""Schedules outgoing chunks by priority, with flow control.

More urgent lanes go first, and within a lane the earlier message. A transfer that cannot go on,
because its body is still arriving or its receiver is slow, leaves the link to the next. So a site's
workers are served one after another, and the link is still never idle while there is something to
send.
"""

from __future__ import annotations

from collections import defaultdict
from typing import Callable, NamedTuple

from device_agents.mqtt.inbox import STALLED_S, Receipt
from device_agents.mqtt.meter import Meter
from device_agents.mqtt.pacing import Pacer, Window
from device_agents.mqtt.transfer import BlockTransfer, Transfer
from device_agents.protocol.blocks import ASKS, WAITED
from device_agents.protocol.chunks import CHUNK_BYTES, Lane
from device_agents.protocol.filling import is_broken
from device_agents.protocol.messages import Fetch, Piece, Ping, Reply, Status, Work
from device_agents.protocol.ports import EVERYONE, PARENT

_RECEIPT_EVERY_BYTES = 8 * CHUNK_BYTES
"""A transfer that is not paced asks for a receipt after this many bytes, to be measured. That is
too coarse to tell what several children have received in the same time."""

_TRICKLE_DIVISOR = 20
_TRICKLE_S = 0.1
"""While a round needs the link, all else gets at most a twentieth of it, and one chunk in this
time."""


class _AwaitedReceipt(NamedTuple):
    """A chunk for which a child owes a receipt. If it is `untimed`, it says nothing of the rate."""

    transfer: int
    offset: int
    lane: int
    untimed: bool
    last: bool


class Outbox:
    """The queue of a link's outgoing transfers, which decides the chunk that leaves next.

    `publish` takes an address, a chunk, and whether the broker is to acknowledge it. With `shared`,
    all receivers are behind one network link.
    """

    def __init__(
        self, publish: Callable[[str, bytes, bool], None], meter: Meter, shared: bool
    ) -> None:
        self.timed = True
        self._publish, self._meter, self._shared = publish, meter, shared
        self._lanes: list[list[Transfer]] = [[] for _ in Lane]
        self._broker: Window[None] = Window()
        self._windows: dict[str, Window[_AwaitedReceipt]] = defaultdict(Window)
        self._pacer = Pacer()
        self._least_round_trip_s = 0.0
        self._trickle_at = self._wake_at = self._reply_moved_at = self._queued_until = 0.0

    @property
    def round_trip_s(self) -> float:
        """The least time to the broker and back on this connection, or 0 before the first.

        A later one may have queued behind what comes down, which this end cannot tell.
        """
        return self._least_round_trip_s

    def add(self, transfer: Transfer, first: bool = False) -> None:
        """Queue a transfer, at the front of its lane if `first`, and drop those that it outdates.

        A new probe is itself dropped if a paced probe to the same child is still under way. A
        plan or a report goes ahead of the pieces of files that have not begun.
        """
        lane = self._lanes[transfer.lane]
        if transfer.lane == Lane.PROBE and any(old.outlasts(transfer) for old in lane):
            return
        if transfer.lane != Lane.CONTROL:
            lane[:] = [old for old in lane if not old.is_outdated_by(transfer)]
        place = 0 if first else len(lane)
        if transfer.lane == Lane.BULK and not isinstance(transfer.message, Piece):
            waiting = (
                n for n, old in enumerate(lane) if isinstance(old.message, Piece) and not old.begun
            )
            place = next(waiting, place)
        lane.insert(place, transfer)

    def withdraw(self, lasting: int, peer: str) -> None:
        """Drop what is unsent to `peer` of the `lasting` work of this id.

        With 0, drop what is unsent to anyone of work that is not lasting.
        """
        lane = self._lanes[Lane.ROUND]
        lane[:] = [
            transfer
            for transfer in lane
            if transfer.lasting != lasting or (lasting and peer not in (transfer.address, EVERYONE))
        ]

    def clear(self) -> None:
        """Drop every transfer, and forget all that is unacknowledged."""
        for lane in self._lanes:
            lane.clear()
        self._broker.clear()
        self._windows.clear()
        self._least_round_trip_s = 0.0

    def sending(self, peer: str, now: float) -> bool:
        """Return whether something is on its way to `peer`. Give up on a peer that has stalled."""
        window = self._windows.get(peer)
        if window and window.chunks and now - window.chunks[0][1].at > STALLED_S:
            self.forget(peer)
        return any(
            peer in transfer.unconfirmed
            or (not transfer.done and transfer.address in (peer, EVERYONE))
            for lane in self._lanes
            for transfer in lane
        )

    def forget(self, peer: str) -> None:
        """Stop waiting for the receipts of `peer`, and drop the transfers that only it needed."""
        self._windows.pop(peer, None)
        for transfer in [transfer for lane in self._lanes for transfer in lane]:
            self._stop_awaiting(transfer, peer)

    def note_reply(self, now: float) -> None:
        """Record that a reply is coming up. Probes then yield, or they would delay its TCP ACKs."""
        self._reply_moved_at = now

    def acknowledged(self, now: float) -> None:
        """Take the broker's acknowledgement of the oldest chunk that asked for one."""
        if self._broker.chunks:
            self._broker.acknowledge(now)
            latest_s = self._broker.round_trip_s
            self._least_round_trip_s = min(self._least_round_trip_s or latest_s, latest_s)

    def confirm(self, peer: str, receipt: Receipt, now: float) -> Transfer | None:
        """Take a child's receipt. Return the transfer that it has lost, if that is still wanted."""
        window, place = self._windows[peer], (receipt.transfer, receipt.offset)
        ended = {receipt.transfer} if receipt.lost else set()
        while any(asked[:2] == place for asked, _ in window.chunks):
            asked, size = window.acknowledge(now)
            waited, last = asked.untimed or receipt.lost or not receipt.timed, asked.last
            self._meter.count(peer, "down", asked.lane, asked.transfer, size, waited, last, now)
            if last:  # That of an earlier transfer too, whose own receipt was lost.
                ended.add(asked.transfer)
        if self._shared:
            in_flight = sum(window.in_flight for window in self._windows.values())
            rate = self._meter.rate(peer)
            self._pacer.acknowledged(in_flight, rate, window.round_trip_s, now)
        transfers = (transfer for lane in self._lanes for transfer in lane) if ended else ()
        over = {t.number: t for t in transfers if t.number in ended and peer in t.unconfirmed}
        for transfer in over.values():
            self._stop_awaiting(transfer, peer)
        return over.get(receipt.transfer) if receipt.lost else None

    def pump(self, now: float) -> float:
        """Send every chunk that may go now. Return when to call again, or 0 for no timer."""
        self._wake_at = 0.0
        for lane in filter(None, self._lanes):
            ahead: set[str] = set()
            for transfer in tuple(lane):
                if transfer.lane != Lane.CONTROL and self._broker.full:
                    return 0.0
                address = transfer.address
                if is_broken(transfer.body):
                    lane.remove(transfer)
                    continue
                if not ahead or not (address == EVERYONE or {address, EVERYONE} & ahead):
                    while not transfer.done and self._send_chunk(transfer, now):
                        pass
                if not transfer.done:
                    ahead.add(address)
                elif not transfer.unconfirmed:
                    lane.remove(transfer)
        return self._wake_at

    def _stop_awaiting(self, transfer: Transfer, peer: str) -> None:
        """Stop waiting for `peer` to confirm `transfer`, and drop that if nobody else must."""
        if peer in transfer.unconfirmed:
            transfer.unconfirmed.remove(peer)
            if not transfer.unconfirmed:
                self._lanes[transfer.lane].remove(transfer)

    def _send_chunk(self, transfer: Transfer, now: float) -> bool:
        """Send the next chunk of `transfer` if flow control allows, and return whether it did."""
        if transfer.lane != Lane.CONTROL and self._broker.full:
            return False
        if isinstance(transfer, BlockTransfer):
            chunk = self._next_blocks(transfer, now)
        else:
            chunk = transfer.cut(0, now)
        if chunk is None:
            return False
        transfer.begun = True
        acknowledged = self._needs_acknowledgement(transfer, now)
        if acknowledged and transfer.lane != Lane.CONTROL:
            self._queued_until = now + STALLED_S
        if acknowledged:
            self._broker.add(None, len(chunk), now)
        self._publish(transfer.address, chunk, acknowledged)
        return True

    def _needs_acknowledgement(self, transfer: Transfer, now: float) -> bool:
        """Return whether the broker should acknowledge the chunk just cut from `transfer`.

        Acknowledgements only pace a link, and each costs both ends a packet and a wake-up. A short
        model or reply on a clear link needs none, and nor does a transfer that receipts pace. A
        heartbeat without one could overtake what a broker has queued, and so report it lost. It
        goes without only when nothing can be in that queue.

        A broker passes on only a few acknowledged chunks in each round trip. So a parent's requests
        for files, which come in dozens and are repeated if lost, go without too.
        """
        if transfer.paced or (isinstance(transfer.message, Fetch) and transfer.address != PARENT):
            return False
        if self._broker.in_flight > 0 or not transfer.done or len(transfer.body) >= CHUNK_BYTES:
            return True
        if isinstance(transfer.message, (Ping, Status)):
            return now < self._queued_until
        return not isinstance(transfer.message, (Work, Reply))

    def _next_blocks(self, transfer: BlockTransfer, now: float) -> bytes | None:
        """Cut the next chunk of a transfer in blocks, and record the receipt that it asks for.

        Return None if it must wait, for pacing or for more of its body.
        """
        if transfer.paced and not self._may_send_paced(transfer, now):
            return None
        offset = transfer.offset
        every = (
            self._windows[transfer.address].size // 8 if transfer.paced else _RECEIPT_EVERY_BYTES
        )
        asks = bool(transfer.unconfirmed) and (
            not offset or transfer.bytes_since_asking + CHUNK_BYTES >= every
        )
        flags = (ASKS if asks else 0) | (WAITED if transfer.waited or not self.timed else 0)
        # On a quick link each chunk costs more in handling than in bytes, so there are fewer.
        wide = self._broker.wide and not transfer.paced
        if (chunk := transfer.cut(flags, now, wide)) is None:
            transfer.waited = True
            return None
        transfer.bytes_since_asking += len(chunk)
        if asks or transfer.done:
            untimed = transfer.waited or (self._shared and not transfer.paced)
            asked = _AwaitedReceipt(transfer.number, offset, transfer.lane, untimed, transfer.done)
            for child in transfer.unconfirmed:
                self._windows[child].add(asked, transfer.bytes_since_asking, now, transfer.paced)
            transfer.bytes_since_asking = 0
        if asks or not transfer.unconfirmed:
            transfer.waited = not offset  # A link takes a moment to get up to its rate.
        # A first model, which has no base, is not typical.
        if transfer.done and transfer.base.version and transfer.lane == Lane.ROUND:
            for child in transfer.unconfirmed:
                self._meter.weigh(child, "model", transfer.carried)
        if transfer.paced and self._shared:
            self._pacer.sent(len(chunk), self._meter.rate(transfer.address), now)
        return chunk

    def _may_send_paced(self, transfer: BlockTransfer, now: float) -> bool:
        """Return whether a paced transfer's window and the link's rate allow another chunk now.

        If only time is lacking, note when to try again.
        """
        if self._windows[transfer.address].full:
            return False
        rate = self._meter.rate(transfer.address)
        wait_s = self._pacer.wait_s(rate, now)
        if transfer.lane != Lane.ROUND and self._round_needs_link(transfer, now):
            transfer.waited, wait_s = True, max(wait_s, min(self._trickle_at - now, _TRICKLE_S))
            if wait_s <= 0:
                self._trickle_at = now + max(_TRICKLE_S, _TRICKLE_DIVISOR * CHUNK_BYTES / rate)
        if wait_s > 0:
            self._wake_at = min(self._wake_at or now + wait_s, now + wait_s)
        return wait_s <= 0

    def _round_needs_link(self, other: Transfer, now: float) -> bool:
        """Return whether `other`, a probe or a bulk transfer, must yield to the round's messages.

        Probes yield to all of them. Shards may pass a round's message that waits only for a slow
        child.
        """
        if now - self._reply_moved_at < _TRICKLE_S and other.lane == Lane.PROBE:
            return True
        return any(
            other.lane == Lane.PROBE
            or transfer.address in (other.address, EVERYONE)
            or (self._shared and not self._windows[transfer.address].full)
            for transfer in self._lanes[Lane.ROUND]
        )
