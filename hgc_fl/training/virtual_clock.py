"""Real encoding, decoding and training on a virtual clock.

Each shard's gradient is computed once a round, since all its holders would get the same. Who is in
time is drawn from the runtime model, and only their replies are encoded and decoded. The pieces of
work that is handed on add up to the late reply, so they stand as that reply, at their own time.
With other bits than 32, the model and the sums are rounded by the code that a live run uses.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from device_agents.compute.gradients import Gradients
from device_agents.protocol.arrays import Arrays, pack
from device_agents.protocol.messages import USUAL_BITS, Body, Note, Reply, Work
from device_agents.sums.collector import CheckedSum, notes_of
from device_agents.sums.encoding import Contribution, Encoding
from device_agents.sums.form import Vector, body_of
from device_agents.sums.running import Weighted, added_up
from hgc_fl.coding import HierarchicalCode
from hgc_fl.fleet import Fleet
from hgc_fl.planning.model.delays import Delays, Times, sample_delays
from hgc_fl.planning.model.plan import Plan
from hgc_fl.planning.model.profile import Profile
from hgc_fl.planning.model.rounds import in_time, round_ms, simulate_rounds
from hgc_fl.planning.planners.comparison import delays_for
from hgc_fl.server.bits import Bits
from hgc_fl.training.gradient.optimiser import Optimiser
from hgc_fl.training.problem import Problem


@dataclass(frozen=True)
class Point:
    round: int
    seconds: float
    loss: float
    accuracy: float | None


def train_virtually(
    fleet: Fleet,
    problem: Problem,
    plan: Plan,
    profile: Profile | None = None,
    watch: Callable[[int, Arrays], None] = lambda *_: None,
) -> Iterator[Point]:
    """Yield a point for each round. All plans of one fleet and seed meet the same delays.

    `profile` is the fleet's, with the sizes of its messages. `watch` is shown each round's model.
    """
    training = fleet.training
    rounds = simulate_rounds(plan, _delays(fleet, plan, profile))
    gateways_ms, sites_ms, clock = rounds.gateways_ms, rounds.sites_ms, np.cumsum(rounds.ms) / 1e3
    shards = {index: problem.shard(index) for index in range(fleet.shards)}
    gradients = Gradients(problem.task, problem.job, shards)
    descent = Optimiser(problem.task, training, problem.initial)
    bits = Bits(fleet.coding.bits, training.seed)
    for index, number in enumerate(range(1, training.rounds + 1)):
        used = {
            i: in_time(plan.sites[i], sites_ms[i][index], plan.family)
            for i in in_time(plan.top, gateways_ms[index], plan.family)
        }
        work = Work(0, 0, number, problem.length, body=pack(descent.arrays))
        parts: Sequence[Note | Contribution]
        if bits.bits == USUAL_BITS:
            total, parts = _coded_sum(plan.code, used, gradients, work)
        else:
            work = bits.applied(work, problem.layout)
            total, parts = _plain_sum(plan, used, gradients, work, training.seed)
        descent = descent.step(total, parts, number)
        watch(number, descent.arrays)
        weight = sum(part.weight for part in parts)
        loss = sum(part.weight * part.loss for part in parts) / weight if weight else 0.0
        accuracy = problem.accuracy(descent.arrays) if training.evaluates(number) else None
        yield Point(number, float(clock[index]), loss, accuracy)


def clock_s(fleet: Fleet, plan: Plan) -> Times:
    """Return when each round ends."""
    return np.cumsum(round_ms(plan, _delays(fleet, plan))) / 1e3


def _delays(fleet: Fleet, plan: Plan, profile: Profile | None = None) -> Delays:
    training = fleet.training
    return delays_for(
        plan, sample_delays(profile or fleet.profile(), training.rounds, training.seed + 3)
    )


def _coded_sum(
    code: HierarchicalCode, used: Mapping[int, Sequence[int]], gradients: Gradients, work: Work
) -> tuple[Vector, list[Contribution]]:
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


def _plain_sum(
    plan: Plan, used: Mapping[int, Sequence[int]], gradients: Gradients, work: Work, seed: int
) -> tuple[Vector, tuple[Note, ...]]:
    def from_worker(i: int, j: int) -> Weighted:
        encoding, terms = Encoding(), plan.code.coefficients(i, j).items()
        encoding.run(gradients, work, list(terms), seed, lambda: False, lambda: 0.0)
        assert encoding.total is not None
        return _term(encoding.notes, body_of(encoding.total))

    def from_site(i: int) -> Weighted:
        terms = [from_worker(i, j) for j in sorted(plan.sites[i].decoder.weights(used[i]) or ())]
        found = CheckedSum(added_up(terms, work), notes_of(terms), (), 0.0, {})
        return _term(found.notes, found.body(work, seed))

    terms = [from_site(i) for i in sorted(plan.top.decoder.weights(used) or ())]
    return added_up(terms, work), notes_of(terms)


def _term(notes: Sequence[Note], body: Body) -> Weighted:
    return Weighted(1.0, "", Reply(0, 0.0, 0.0, tuple(notes), body=body))
