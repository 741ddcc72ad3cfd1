"""How a round's sums came about, for the records and the views."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, replace

from device_agents.protocol.messages import OWN, USUAL_BITS, Work
from device_agents.protocol.names import device_name, gateway_of, is_worker
from device_agents.roles.round import Finished
from hgc_fl.planning.model.plan import Plan
from hgc_fl.records.events import RoundFinished, Span


@dataclass
class Tally:
    """The counts of one round, over all its sums. Only the first work names the devices."""

    gateways: tuple[str, ...] = ()
    workers: tuple[str, ...] = ()
    asked: tuple[str, ...] = ()
    residual: float = 0.0
    spans: list[Span] = field(default_factory=list)
    used: int = 0
    computed: int = 0
    backup_shards: int = 0
    failed: set[int] = field(default_factory=set)
    """The partitions that answered with an error. The caller of a sum adds them."""
    missing: set[str] = field(default_factory=set)
    """The devices whose data was left out."""
    bits: set[int] = field(default_factory=set)
    """Those of the sums that held numbers or followed a quantized model."""
    stale: dict[str, int] = field(default_factory=dict)
    batches: dict[str, int] = field(default_factory=dict)
    unevaluated: set[str] = field(default_factory=set)
    """What a quorum has done, as in `RoundFinished`."""
    _named: tuple[str, int] | None = None
    """The kind of the work that names the devices, and its id if no other work may add to them."""

    def add_stale(self, device: str, age: int) -> None:
        """Record that a shard of `device` was estimated from a result that is `age` rounds old."""
        self.stale[device] = max(age, self.stale.get(device, 0))

    def add_missing(self, devices: Iterable[str]) -> None:
        """Record devices whose data was left out, which makes the round partial."""
        self.missing.update(devices)

    def fill(self, event: RoundFinished) -> RoundFinished:
        """Return a round's event with these counts filled in."""
        return replace(
            event,
            gateways=self.gateways,
            workers=self.workers,
            asked=self.asked,
            residual=self.residual,
            used=self.used,
            computed=self.computed,
            handed_on=self.backup_shards,
            missing=tuple(sorted(self.missing)),
            failed=tuple(sorted(self.failed)),
            bits=min(self.bits, default=USUAL_BITS),
            stale=dict(sorted(self.stale.items())),
            batches=dict(sorted(self.batches.items())),
            unevaluated=tuple(sorted(self.unevaluated)),
        )

    def add(
        self, finished: Finished, plan: Plan, present: Collection[str], work: Work, is_late: bool
    ) -> None:
        """Add a finished sum of `work` to the round's counts of shards used and computed.

        A site that is `present` but has not answered is taken to have computed what the plan gave
        it. A sum that `is_late` for its own round is counted here, but names no device.
        """
        found = finished.sum
        self.residual = max(self.residual, found.residual)
        if work.length or work.bits != USUAL_BITS:
            self.bits.add(work.bits)
        self.used += len(found.notes)
        self.backup_shards += finished.backup_shards
        for part in finished.parts:
            self.backup_shards += part.reply.backup_shards if part.reply else 0
            if part.reply and part.reply.computed:
                self.computed += part.reply.computed
            elif part.child in present:
                replicas = plan.replicas_in(part.child) if part.number == OWN else 1
                self.computed += replicas * len(part.terms)
        name = work.kind, 0 if work.lasting else finished.work
        if not is_late and name == (self._named or name):
            self._named = name
            self._name_devices(finished, plan, work)

    def _name_devices(self, finished: Finished, plan: Plan, work: Work) -> None:
        """Add the devices that were asked for a sum and that gave it, and any traced timings."""
        replies = finished.sum.replies
        used = (device_name(name, worker) for name, reply in replies for worker in reply.used)
        self.gateways = tuple(dict.fromkeys([*self.gateways, *(name for name, _ in replies)]))
        self.workers = tuple(dict.fromkeys([*self.workers, *used]))
        self.asked = tuple(dict.fromkeys([*self.asked, *asked_workers(work, plan)]))
        if not work.trace:
            return
        inner = {name: reply.timings for name, reply in replies if reply.part == OWN}
        spans = {span.device: span for span in self.spans}
        for timing in finished.timings:
            spans[timing.device] = Span(*timing)
            for own in inner.get(timing.device, ()):
                name = device_name(timing.device, own.device)
                spans[name] = Span(*own._replace(device=name))
        self.spans = sorted(spans.values(), key=lambda span: gateway_of(span.device))


def asked_workers(work: Work, plan: Plan) -> tuple[str, ...]:
    """Return the workers that get shards when `work` is sent: by its schedule, or by the plan."""
    if work.assignments:
        return tuple(assignment.worker for assignment in work.assignments if assignment.shards)
    selected = frozenset(work.shards or plan.top.shards)
    rows = plan.computing.items()
    return tuple(d for d, shards in rows if is_worker(d) and not selected.isdisjoint(shards))
