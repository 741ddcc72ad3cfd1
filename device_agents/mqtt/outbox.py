"""Chooses the chunk that leaves next.

Lower lanes go first, and within a lane the earlier message. A transfer that cannot go on, because
its body is still arriving or its receiver is slow, leaves the link to the next. So a site's workers
are served one after another, and the link is still never idle while there is something to send.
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
from device_agents.protocol.messages import Ping, Reply, Status, Work
from device_agents.protocol.ports import EVERYONE

_ASK_EVERY = 8 * CHUNK_BYTES
"""A transfer that is not paced asks for a receipt after this many bytes, to be measured. That is
too coarse to tell what several children have received in the same time."""

_TRICKLE = 20
_TRICKLE_S = 0.1
"""While a round needs the link, all else gets at most a twentieth, and a chunk in this time."""


class _Asked(NamedTuple):
    transfer: int
    offset: int
    lane: int
    untimed: bool
    last: bool


class Outbox:
    """`publish` takes an address, a chunk, and whether the broker is to acknowledge it."""

    def __init__(
        self, publish: Callable[[str, bytes, bool], None], meter: Meter, shared: bool
    ) -> None:
        self.timed = True
        self._publish, self._meter, self._shared = publish, meter, shared
        self._lanes: list[list[Transfer]] = [[] for _ in Lane]
        self._broker: Window[None] = Window()
        self._windows: dict[str, Window[_Asked]] = defaultdict(Window)
        self._pacer = Pacer()
        self._trickle_at = self._wake_at = self._reply_moved_at = self._queued_until = 0.0

    def add(self, transfer: Transfer, first: bool = False) -> None:
        lane = self._lanes[transfer.lane]
        if transfer.lane == Lane.PROBE and any(old.outlasts(transfer) for old in lane):
            return
        if transfer.lane != Lane.CONTROL:
            lane[:] = [old for old in lane if not old.is_outdated_by(transfer)]
        lane.insert(0 if first else len(lane), transfer)

    def withdraw(self) -> None:
        self._lanes[Lane.ROUND].clear()

    def clear(self) -> None:
        for lane in self._lanes:
            lane.clear()
        self._broker.clear()
        self._windows.clear()

    def sending(self, peer: str, now: float) -> bool:
        """Say whether something is on its way to `peer`, and give up on one that takes nothing."""
        window = self._windows.get(peer)
        if window and window.chunks and now - window.chunks[0][2] > STALLED_S:
            self.forget(peer)
        return any(
            peer in transfer.unconfirmed
            or (not transfer.done and transfer.address in (peer, EVERYONE))
            for lane in self._lanes
            for transfer in lane
        )

    def forget(self, peer: str) -> None:
        """Stop what is on its way to a child that has lost it."""
        self._windows.pop(peer, None)
        for transfer in [transfer for lane in self._lanes for transfer in lane]:
            self._release(transfer, peer)

    def note_reply(self, now: float) -> None:
        """A reply is coming up. Whatever goes down meanwhile holds up its acknowledgements."""
        self._reply_moved_at = now

    def acknowledged(self, now: float) -> None:
        if self._broker.chunks:
            self._broker.acknowledge(now)

    def confirm(self, peer: str, receipt: Receipt, now: float) -> Transfer | None:
        """Take a child's receipt. Return the transfer that it has lost, if that is still wanted."""
        window, place = self._windows[peer], (receipt.transfer, receipt.offset)
        last = False
        while any(asked[:2] == place for asked, _, _ in window.chunks):
            asked, size = window.acknowledge(now)
            waited, last = asked.untimed or receipt.lost or not receipt.timed, asked.last
            self._meter.count(peer, "down", asked.lane, asked.transfer, size, waited, last, now)
        if self._shared:
            in_flight = sum(window.in_flight for window in self._windows.values())
            self._pacer.acknowledged(in_flight, self._meter.rate(peer), now)
        if last or receipt.lost:
            for transfer in (transfer for lane in self._lanes for transfer in lane):
                if transfer.number == receipt.transfer and peer in transfer.unconfirmed:
                    self._release(transfer, peer)
                    return transfer if receipt.lost else None
        return None

    def pump(self, now: float) -> float:
        """Send all that may go now. Return when to try again if nothing happens, or else 0."""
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
                    while not transfer.done and self._step(transfer, now):
                        pass
                if not transfer.done:
                    ahead.add(address)
                elif not transfer.unconfirmed:
                    lane.remove(transfer)
        return self._wake_at

    def _release(self, transfer: Transfer, peer: str) -> None:
        if peer in transfer.unconfirmed:
            transfer.unconfirmed.remove(peer)
            if not transfer.unconfirmed:
                self._lanes[transfer.lane].remove(transfer)

    def _step(self, transfer: Transfer, now: float) -> bool:
        """Send one chunk of `transfer` if it may, and say whether."""
        if transfer.lane != Lane.CONTROL and self._broker.full:
            return False
        if isinstance(transfer, BlockTransfer):
            chunk = self._next_blocks(transfer, now)
        else:
            chunk = transfer.cut(0, now)
        if chunk is None:
            return False
        acknowledged = self._needs_acknowledgement(transfer, now)
        if acknowledged and transfer.lane != Lane.CONTROL:
            self._queued_until = now + STALLED_S
        if acknowledged:
            self._broker.add(None, len(chunk), now)
        self._publish(transfer.address, chunk, acknowledged)
        return True

    def _needs_acknowledgement(self, transfer: Transfer, now: float) -> bool:
        """Acknowledgements only pace a link, and each costs both ends a packet and a wake-up.

        A short model or reply on a clear link needs none, and nor does a transfer that receipts
        pace. A heartbeat without one could overtake what a broker has queued, and so report it
        lost. It goes without only when nothing can be in that queue.
        """
        if transfer.paced:
            return False
        if self._broker.in_flight > 0 or not transfer.done or len(transfer.body) >= CHUNK_BYTES:
            return True
        if isinstance(transfer.message, (Ping, Status)):
            return now < self._queued_until
        return not isinstance(transfer.message, (Work, Reply))

    def _next_blocks(self, transfer: BlockTransfer, now: float) -> bytes | None:
        if transfer.paced and not self._has_room(transfer, now):
            return None
        offset = transfer.offset
        every = self._windows[transfer.address].size // 8 if transfer.paced else _ASK_EVERY
        asks = bool(transfer.unconfirmed) and (
            not offset or transfer.unasked + CHUNK_BYTES >= every
        )
        flags = (ASKS if asks else 0) | (WAITED if transfer.waited or not self.timed else 0)
        # On a quick link each chunk costs more in handling than in bytes, so there are fewer.
        wide = self._broker.widest and not transfer.paced
        if (chunk := transfer.cut(flags, now, wide)) is None:
            transfer.waited = True
            return None
        transfer.unasked += len(chunk)
        if asks or transfer.done:
            untimed = transfer.waited or (self._shared and not transfer.paced)
            asked = _Asked(transfer.number, offset, transfer.lane, untimed, transfer.done)
            for child in transfer.unconfirmed:
                self._windows[child].add(asked, transfer.unasked, now)
            transfer.unasked = 0
        if asks or not transfer.unconfirmed:
            transfer.waited = not offset  # A link takes a moment to get up to its rate.
        # A first model, which has no base, is not typical.
        if transfer.done and transfer.base.version and transfer.lane == Lane.ROUND:
            for child in transfer.unconfirmed:
                self._meter.weigh(child, "model", transfer.carried)
        if transfer.paced and self._shared:
            self._pacer.sent(len(chunk), self._meter.rate(transfer.address), now)
        return chunk

    def _has_room(self, transfer: BlockTransfer, now: float) -> bool:
        if self._windows[transfer.address].full:
            return False
        rate = self._meter.rate(transfer.address)
        wait_s = self._pacer.wait_s(rate, now)
        if transfer.lane != Lane.ROUND and self._round_needs_link(transfer, now):
            transfer.waited, wait_s = True, max(wait_s, min(self._trickle_at - now, _TRICKLE_S))
            if wait_s <= 0:
                self._trickle_at = now + max(_TRICKLE_S, _TRICKLE * CHUNK_BYTES / rate)
        if wait_s > 0:
            self._wake_at = min(self._wake_at or now + wait_s, now + wait_s)
        return wait_s <= 0

    def _round_needs_link(self, other: Transfer, now: float) -> bool:
        """Trials wait for the whole round. Shards may pass a child that is slow on its own."""
        if now - self._reply_moved_at < _TRICKLE_S and other.lane == Lane.PROBE:
            return True
        return any(
            other.lane == Lane.PROBE
            or transfer.address in (other.address, EVERYONE)
            or (self._shared and not self._windows[transfer.address].full)
            for transfer in self._lanes[Lane.ROUND]
        )
