"""The congestion window, on an imagined link with a rate, a round trip and a queue."""

from collections import deque

import pytest

from device_agents.mqtt.pacing import Window
from device_agents.protocol.chunks import CHUNK_BYTES

MODEL_BYTES, HEADER_BYTES = 5_000_000, 300


class Link:
    """`longest_queue_s` is the most that an urgent message would have waited in the last send."""

    def __init__(self, mbit, round_trip_s):
        self.bytes_per_s, self.round_trip_s = mbit * 1e6 / 8, round_trip_s
        self.window, self.now = Window(), 0.0

    def send(self, size=MODEL_BYTES):
        """Send a message on the idle link. Return how much longer that took than its bytes need."""
        chunks = deque([HEADER_BYTES] + [CHUNK_BYTES] * (size // CHUNK_BYTES))
        least_s, self.longest_queue_s = sum(chunks) / self.bytes_per_s, 0.0
        began = free_at = self.now = self.now + 1
        acknowledgements = deque()
        while chunks or acknowledgements:
            while chunks and not self.window.full:
                self.window.add(None, chunks[0], self.now)
                free_at = max(free_at, self.now) + chunks.popleft() / self.bytes_per_s
                self.longest_queue_s = max(self.longest_queue_s, free_at - self.now)
                acknowledgements.append(free_at + self.round_trip_s)
            self.now = acknowledgements.popleft()
            self.window.acknowledge(self.now)
        return free_at - began - least_s


@pytest.mark.parametrize("round_trip_s", [0.001, 0.05, 0.3, 0.6, 1.5])
@pytest.mark.parametrize("mbit", [2, 20, 100, 400])
def test_a_link_is_filled_and_its_queue_stays_short(mbit, round_trip_s):
    link = Link(mbit, round_trip_s)
    slack_s = 0.01 * MODEL_BYTES / link.bytes_per_s
    assert link.send() <= 3 * round_trip_s + slack_s, "the first message finds the link's size"
    assert max(link.send(), link.send()) <= slack_s
    assert link.longest_queue_s <= round_trip_s + 0.25 + 3 * CHUNK_BYTES / link.bytes_per_s


def test_a_longer_route_and_a_lower_rate_are_followed():
    link = Link(20, 0.02)
    link.send()
    link.round_trip_s = 0.6
    assert link.send() < 2 * link.round_trip_s and link.send() < 0.01
    link.bytes_per_s /= 10
    link.send(), link.send()
    assert link.longest_queue_s < 1.5


def test_short_messages_do_not_open_the_window_for_a_long_one():
    link = Link(10_000, 0.6)  # As behind a shaper that lets bursts pass.
    for _ in range(100):
        link.send(2 * CHUNK_BYTES)
    assert link.window.size <= 16 * CHUNK_BYTES
