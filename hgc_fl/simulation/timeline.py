"""A virtual clock, and the processes and threads that run on it."""

import heapq
from collections.abc import Callable
from itertools import count

from greenlet import greenlet

from device_agents.compute.interruption import Interrupted
from device_agents.roles.worker import Step

Action = Callable[[], object]


class Timeline:
    """Runs actions in the order of their times, and jumps from each to the next."""

    def __init__(self) -> None:
        self.now = 100.0  # The agents take a time of 0 for "never".
        self._actions: list[tuple[float, int, Action]] = []
        self._order = count()

    def clock(self) -> float:
        return self.now

    def at(self, delay_s: float, action: Action) -> None:
        """Run `action` after `delay_s`."""
        self.on(self.now + delay_s, action)

    def on(self, time: float, action: Action) -> None:
        """Run `action` at `time`, or next if that has passed."""
        heapq.heappush(self._actions, (max(time, self.now), next(self._order), action))

    def run_for(self, seconds: float, until: Callable[[], object] = lambda: False) -> None:
        """Let `seconds` pass, or fewer if `until` becomes true."""
        end = self.now + seconds
        while not until():
            if not self._actions or self._actions[0][0] > end:
                self.now = end
                return
            self.now, _, action = heapq.heappop(self._actions)
            action()


class Process:
    """One life of a device. While it is frozen its actions wait, and once it is dead none runs."""

    def __init__(self, timeline: Timeline) -> None:
        self.alive, self._timeline = True, timeline
        self._held: list[Action] | None = None

    def at(self, delay_s: float, action: Action) -> None:
        self._timeline.at(delay_s, lambda: self.run(action))

    def run(self, action: Action) -> None:
        if self._held is not None:
            self._held.append(action)
        elif self.alive:
            action()

    def freeze(self) -> None:
        self._held = self._held or []

    def thaw(self) -> None:
        held, self._held = self._held or [], None
        for action in held:
            self.at(0, action)

    def kill(self) -> None:
        self.alive, self._held = False, None


class ComputingThread:
    """Runs a worker's steps, each in a greenlet, so that it can `sleep` in the middle of one."""

    def __init__(self, process: Process) -> None:
        self._process, self._interrupted = process, False
        self._thread = greenlet()
        self._wake: Action | None = None

    def offload(self, step: Step) -> None:
        """Start `step`, and afterwards run the callback that it returns."""
        self._interrupted = False
        self._thread = greenlet(lambda: self._process.at(0, step()))
        self._process.at(0, self._thread.switch)

    def sleep(self, seconds: float) -> None:
        """Let `seconds` pass inside a step, or raise `Interrupted` once `interrupt` is called."""

        def wake() -> None:
            if self._wake is wake:
                self._wake = None
                self._thread.switch()

        if not self._interrupted:
            self._wake = wake
            self._process.at(seconds, wake)
            self._thread.parent.switch()
        if self._interrupted:
            raise Interrupted

    def interrupt(self) -> None:
        self._interrupted = True
        if self._wake:
            self._process.at(0, self._wake)

    def close(self) -> None:
        """End a step that is asleep, whose memory Python would otherwise never collect."""
        if self._thread:
            self._thread.throw()
