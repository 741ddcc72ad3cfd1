"""The bounds on the coordinator's waits: when to say whom it waits for, and when to give up."""

import math
from collections import defaultdict, deque
from collections.abc import Callable

from device_agents.protocol.messages import Work
from device_agents.protocol.ports import Clock
from device_agents.scheduling.tuning import overrun
from hgc_fl.errors import RunError
from hgc_fl.records.events import Observer, Waiting
from hgc_fl.server.tuning import (
    ANNOUNCE_SHARE,
    HANG_ROUNDS,
    MIN_ANNOUNCE_S,
    MIN_HANG_S,
    RECENT_SUMS,
)


class Watchdog:
    """Learns how long each kind of sum takes, and bounds and announces the waits that take longer.

    `silence_s` is how long a gateway may be silent before it is gone.
    """

    def __init__(self, clock: Clock, observer: Observer, silence_s: float) -> None:
        self._clock, self._observer, self._silence_s = clock, observer, silence_s
        self._recent_s: dict[str, deque[float]] = defaultdict(lambda: deque(maxlen=RECENT_SUMS))
        self._announced_at = 0.0
        self._calls, self._call_began_at = 0, 0.0
        self._planless_since: float | None = None

    def add_sum(self, kind: str, seconds: float) -> None:
        """Record how long the successful attempt at a sum of this kind of work took."""
        self._recent_s[kind].append(seconds)

    def hang_timeout_s(self, work: Work) -> float:
        """Return how long after `work` is sent a device that has not replied counts as hung.

        It is infinite until a sum of this kind has ended, since nothing says how long one takes.
        """
        if not (recent_s := self._recent_s[work.kind]):
            return math.inf
        sigma = max((cost.sigma for cost in work.costs), default=0.0)
        expected_s = work.expected_ms / 1e3 * (1 + overrun(sigma))
        return max(MIN_HANG_S, 2 * self._silence_s, HANG_ROUNDS * max(*recent_s, expected_s))

    def last_call_at(self, calls: int) -> float:
        """Return when a worker was last seen to begin a shard.

        `calls` is how many all workers have begun so far. If it has changed, the answer is now.
        """
        if calls != self._calls:
            self._calls, self._call_began_at = calls, self._clock()
        return self._call_began_at

    def planless_since(self) -> float:
        """Record that the present devices allow no plan, and return since when that has held."""
        self._planless_since = self._planless_since or self._clock()
        return self._planless_since

    def note_plan_possible(self) -> None:
        """Reset `planless_since`, because the present devices can finish a round again."""
        self._planless_since = None

    def check(self, kind: str, since: float, timeout_s: float, describe: Callable[[], str]) -> None:
        """Announce a wait that is unusually long for its kind, and raise `RunError` at `timeout_s`.

        `kind` is that of the work, such as training, and `since` is when the wait began. `describe`
        returns a text such as "waiting for lab/pi-1".
        """
        waited_s, usual_s = self._clock() - since, 0.0
        if longest_s := max(self._recent_s[kind], default=0.0):
            usual_s = ANNOUNCE_SHARE * max(HANG_ROUNDS * longest_s, MIN_HANG_S)
        if waited_s > timeout_s:
            raise RunError(f"gave up after {timeout_s:.0f} s of {describe()}")
        if waited_s > max(MIN_ANNOUNCE_S, usual_s):
            self.announce(since, describe(), timeout_s)

    def announce(self, since: float, text: str, bound_s: float) -> None:
        """Show `text` with how long the wait has lasted and may last, at most once a second.

        The wait began at the time `since`, and may last `bound_s`.
        """
        now = self._clock()
        if now - since >= 1 and now - self._announced_at >= 1:
            self._announced_at = now
            self._observer(Waiting(f"{text} ({now - since:.0f} of at most {bound_s:.0f} s)"))
