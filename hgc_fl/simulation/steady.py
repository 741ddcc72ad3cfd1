"""Simulates a run under one plan, with real encoding, decoding and gradients.

Each shard's gradient is computed once a round, since all its holders would get the same. The
runtime model draws which devices are in time, and only their replies are encoded and decoded. The
backup tasks for a late worker add up to its reply, so they are treated as that reply, at the time
when they finish. With other bits than 32, the model and the sums are quantized by the code that a
live run uses.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from device_agents.compute.gradients import Gradients
from device_agents.protocol.arrays import Arrays, pack
from device_agents.protocol.messages import USUAL_BITS, Body, Note, Reply, Work
from device_agents.protocol.names import device_name
from device_agents.sums.collector import CheckedSum, notes_of
from device_agents.sums.encoding import Contribution, Encoding
from device_agents.sums.form import Vector, body_of
from device_agents.sums.running import Weighted, added_up
from hgc_fl.coding import HierarchicalCode
from hgc_fl.fleet import Fleet
from hgc_fl.planning.model.delays import Delays, sample_delays
from hgc_fl.planning.model.plan import Plan
from hgc_fl.planning.model.profile import GatewayProfile, Profile
from hgc_fl.planning.model.rounds import nodes_in_time, simulate_rounds
from hgc_fl.planning.planners.comparison import delays_for
from hgc_fl.server.bits import Bits
from hgc_fl.training.gradient.optimiser import Optimiser
from hgc_fl.training.problem import Problem


@dataclass(frozen=True)
class Point:
    """One round of a simulated run. `seconds` is the virtual time at which it ends."""

    round: int
    seconds: float
    loss: float
    metrics: Mapping[str, float]
    """Of the model on the test samples, in a round that is evaluated."""
    gateways: tuple[str, ...]
    """Those whose sums were used."""
    missing: tuple[str, ...]
    """The workers whose shards `greedy` has left out."""
    bytes: int
    """Of the models and sums on the server's links."""

    @property
    def accuracy(self) -> float | None:
        return self.metrics.get("accuracy")


def train_virtually(
    fleet: Fleet,
    problem: Problem,
    plan: Plan,
    profile: Profile | None = None,
    watch: Callable[[int, Arrays], None] = lambda *_: None,
) -> Iterator[Point]:
    """Train under `plan` on a virtual clock, and yield a `Point` for each round.

    All plans of one fleet and seed meet the same delays. `profile` is the fleet's, with the sizes
    of its messages. `watch` is called with each round's number and model.
    """
    training = fleet.training
    rounds = simulate_rounds(plan, _draw_delays(fleet, plan, profile))
    gateways_ms, sites_ms, clock = rounds.gateways_ms, rounds.sites_ms, np.cumsum(rounds.ms) / 1e3
    shards = {index: problem.shard(index) for index in range(fleet.shards)}
    gradients = Gradients(problem.task, problem.job, shards)
    descent = Optimiser(problem.task, training, problem.initial)
    bits = Bits(fleet.coding.bits, training.seed)
    for index, number in enumerate(range(1, training.rounds + 1)):
        used = {
            i: nodes_in_time(plan.sites[i], sites_ms[i][index], plan.family)
            for i in nodes_in_time(plan.top, gateways_ms[index], plan.family)
        }
        work = Work(0, 0, number, problem.length, body=pack(descent.arrays))
        parts: Sequence[Note | Contribution]
        if bits.bits == USUAL_BITS:
            total, parts = _decoded_sum(plan.code, used, gradients, work)
        else:
            work = bits.applied(work, problem.layout)
            total, parts = _quantized_sum(plan, used, gradients, work, training.seed)
        descent = descent.step(total, parts, number)
        watch(number, descent.arrays)
        weight = sum(part.weight for part in parts)
        loss = sum(part.weight * part.loss for part in parts) / weight if weight else 0.0
        is_evaluated = training.evaluates(number) and len(problem.dataset.test)
        metrics = problem.evaluate(descent.arrays) if is_evaluated else {}
        gateways = tuple(plan.profile[i].name for i in used)
        traffic = _bytes(plan, used, profile[0]) if profile else 0
        yield Point(
            number, float(clock[index]), loss, metrics, gateways, _dropped(plan, used), traffic
        )


def _dropped(plan: Plan, used: Mapping[int, Sequence[int]]) -> tuple[str, ...]:
    """Return the workers whose shards are not in a round's sum. `used` are those in time."""
    return tuple(
        device_name(site.name, worker.name)
        for i, site in enumerate(() if plan.exact else plan.profile)
        for j, worker in enumerate(site.workers)
        if j not in used.get(i, ()) and plan.sites[i].loads[j]
    )


def _bytes(plan: Plan, used: Mapping[int, Sequence[int]], sizes: GatewayProfile) -> int:
    """Return what a round puts on the server's links: a model to all, and the sums in time."""
    models, sums = len(plan.profile), len(used)
    if plan.scheme == "standard-gc":  # The workers are the server's own children.
        models, sums = len(plan.profile[0].workers), len(used[0])
    return models * sizes.down_bytes + sums * sizes.up_bytes


def _draw_delays(fleet: Fleet, plan: Plan, profile: Profile | None = None) -> Delays:
    """Draw every device's delays for all rounds, from the fleet's seed."""
    training = fleet.training
    return delays_for(
        plan, sample_delays(profile or fleet.profile(), training.rounds, training.seed + 3)
    )


def _decoded_sum(
    code: HierarchicalCode, used: Mapping[int, Sequence[int]], gradients: Gradients, work: Work
) -> tuple[Vector, list[Contribution]]:
    """Return a round's gradient sum, encoded and decoded by `code`, and each shard's contribution.

    `used` has, for each gateway that is in time, its workers that are in time.
    """
    gradients.load(work)
    vectors, parts = {}, []
    held = (code.shards_of(i, j) for i, workers in used.items() for j in workers)
    for shard in set().union(*held):
        vectors[shard] = np.empty(work.length, np.float32)
        parts.append(gradients.contribute(shard, vectors[shard]))
        vectors[shard] *= parts[-1].weight
    sums = {
        i: code.decode_gateway(i, {j: code.encode(i, j, vectors) for j in workers})
        for i, workers in used.items()
    }
    return code.decode(sums), parts


def _quantized_sum(
    plan: Plan, used: Mapping[int, Sequence[int]], gradients: Gradients, work: Work, seed: int
) -> tuple[Vector, tuple[Note, ...]]:
    """Return a round's gradient sum and its shards' notes, at other bits than 32.

    Each worker's and gateway's reply is built as in a live run, in the bits that `work` asks for.
    `used` has, for each gateway that is in time, its workers that are in time.
    """

    def from_worker(i: int, j: int) -> Weighted:
        encoding, terms = Encoding(), plan.code.coefficients(i, j).items()
        encoding.run(gradients, work, list(terms), seed, lambda: False, lambda: 0.0)
        assert encoding.total is not None
        return _as_reply(encoding.notes, body_of(encoding.total))

    def from_site(i: int) -> Weighted:
        terms = [from_worker(i, j) for j in sorted(plan.sites[i].decoder.weights(used[i]) or ())]
        found = CheckedSum(added_up(terms, work), notes_of(terms), (), 0.0, {})
        return _as_reply(found.notes, found.body(work, seed))

    terms = [from_site(i) for i in sorted(plan.top.decoder.weights(used) or ())]
    return added_up(terms, work), notes_of(terms)


def _as_reply(notes: Sequence[Note], body: Body) -> Weighted:
    """Wrap a sum as a child's reply with the decoding weight 1."""
    return Weighted(1.0, "", Reply(0, 0.0, 0.0, tuple(notes), body=body))
