"""Real encoding, decoding and training on a virtual clock.

Each shard's gradient is computed once a round, since all its holders would get the same. Who is in
time is drawn from the runtime model, and only their replies are encoded and decoded. The pieces of
work that is handed on add up to the late reply, so they stand as that reply, at their own time.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from device_agents.compute.gradients import Gradients
from device_agents.protocol.arrays import pack
from device_agents.protocol.messages import Work
from device_agents.sums.form import Vector
from hgc_fl.coding import HierarchicalCode
from hgc_fl.fleet import Fleet
from hgc_fl.planning.comparison import delays_for
from hgc_fl.planning.decoding import in_time
from hgc_fl.planning.plan import Plan
from hgc_fl.planning.rounds import play, round_ms
from hgc_fl.planning.runtime import Delays, Times, draw
from hgc_fl.training.gradient.optimiser import Optimiser
from hgc_fl.training.problem import Problem


@dataclass(frozen=True)
class Point:
    round: int
    seconds: float
    loss: float
    accuracy: float | None


def train_virtually(fleet: Fleet, problem: Problem, plan: Plan) -> Iterator[Point]:
    """Yield a point for each round. All plans of one fleet and seed meet the same delays."""
    training = fleet.training
    rounds = play(plan, _delays(fleet, plan))
    gateways_ms, sites_ms, clock = rounds.gateways_ms, rounds.sites_ms, np.cumsum(rounds.ms) / 1e3
    shards = {index: problem.shard(index) for index in range(fleet.shards)}
    gradients = Gradients(problem.task, problem.job, shards)
    descent = Optimiser(problem.task, training, problem.initial)
    for index, number in enumerate(range(1, training.rounds + 1)):
        used = {
            i: in_time(plan.sites[i], sites_ms[i][index], plan.family)
            for i in in_time(plan.top, gateways_ms[index], plan.family)
        }
        gradients.load(Work(0, 0, number, problem.length, body=pack(descent.arrays)))
        vectors, parts = {}, []
        held = (plan.code.shards_of(i, j) for i, workers in used.items() for j in workers)
        for shard in set().union(*held):
            vectors[shard] = np.empty(problem.length, np.float32)
            part = gradients.contribute(shard, vectors[shard])
            vectors[shard] *= part.weight
            parts.append(part)
        descent = descent.step(_coded_sum(plan.code, used, vectors), parts, number)
        weight = sum(part.weight for part in parts)
        loss = sum(part.weight * part.loss for part in parts) / weight if weight else 0.0
        accuracy = problem.accuracy(descent.arrays) if training.evaluates(number) else None
        yield Point(number, float(clock[index]), loss, accuracy)


def clock_s(fleet: Fleet, plan: Plan) -> Times:
    """Return when each round ends."""
    return np.cumsum(round_ms(plan, _delays(fleet, plan))) / 1e3


def _delays(fleet: Fleet, plan: Plan) -> Delays:
    training = fleet.training
    return delays_for(plan, draw(fleet.profile(), training.rounds, training.seed + 3))


def _coded_sum(
    code: HierarchicalCode, used: Mapping[int, Sequence[int]], vectors: Mapping[int, Vector]
) -> Vector:
    parts = {
        i: code.decode_gateway(i, {j: code.encode(i, j, vectors) for j in workers})
        for i, workers in used.items()
    }
    return code.decode(parts)
