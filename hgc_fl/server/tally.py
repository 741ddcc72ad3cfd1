"""How a round's sums came about, for the records and the views."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from device_agents.protocol.messages import Timing
from device_agents.sums.collector import CheckedSum
from hgc_fl.records.events import RoundFinished, Span


@dataclass
class Tally:
    """A round may have several sums, as for training and evaluation. The first names devices."""

    gateways: tuple[str, ...] = ()
    workers: tuple[str, ...] = ()
    residual: float = 0.0
    spans: list[Span] = field(default_factory=list)
    failed: set[int] = field(default_factory=set)
    """The partitions that answered with an error. The caller of a sum adds them."""

    def fill(self, event: RoundFinished) -> RoundFinished:
        return replace(
            event,
            gateways=self.gateways,
            workers=self.workers,
            residual=self.residual,
            failed=tuple(sorted(self.failed)),
        )

    def add(self, found: CheckedSum, timings: Sequence[Timing]) -> None:
        """Count a sum. `timings` are the gateways', if it was traced."""
        self.residual = max(self.residual, found.residual)
        if self.gateways:
            return
        replies = found.replies
        self.gateways = tuple(replies)
        self.workers = tuple(f"{name}/{w}" for name, reply in replies.items() for w in reply.used)
        for timing in timings:
            name = timing.device
            inner = replies[name].timings if name in replies else ()
            self.spans.append(Span(*timing))
            self.spans += [Span(*t._replace(device=f"{name}/{t.device}")) for t in inner]
