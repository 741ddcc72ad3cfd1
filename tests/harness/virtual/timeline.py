"""What devices share on a virtual clock: a processor or a link."""

import heapq
from itertools import count


class Shared:
    """Serves `capacity` jobs at full speed. More than that all slow down alike."""

    def __init__(self, timeline, capacity):
        self._timeline, self._capacity = timeline, capacity
        self._jobs, self._order = [], count()
        self._served = 0.0
        """How much service a job would have had, had it been here from the start."""
        self._since, self._turn = timeline.now, 0

    def use(self, seconds, done):
        self._catch_up()
        heapq.heappush(self._jobs, (self._served + seconds, next(self._order), done))
        self._schedule()

    def drop(self, done):
        self._catch_up()
        self._jobs = sorted(job for job in self._jobs if job[-1] is not done)
        self._schedule()

    @property
    def _speed(self):
        return min(1.0, self._capacity / max(len(self._jobs), 1))

    def _catch_up(self):
        self._served += self._speed * (self._timeline.now - self._since)
        self._since = self._timeline.now

    def _schedule(self):
        turn = self._turn = self._turn + 1
        if self._jobs:
            left_s = (self._jobs[0][0] - self._served) / self._speed
            self._timeline.at(left_s, lambda: self._finish(turn))

    def _finish(self, turn):
        if turn == self._turn:
            self._catch_up()
            *_, done = heapq.heappop(self._jobs)
            self._schedule()
            done()
