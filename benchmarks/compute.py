"""What coding adds to a worker's gradients, and how long planning takes."""

import time
from importlib.util import find_spec

import numpy as np

from benchmarks.bench import Row
from device_agents.compute.gradients import Gradients
from device_agents.protocol.arrays import pack
from device_agents.protocol.messages import Work
from device_agents.sums.encoding import Encoding
from device_agents.tasks.base import as_inputs
from hgc_fl import HierarchicalCode
from hgc_fl.planning.model.profile import GatewayProfile, Policy, WorkerProfile
from hgc_fl.planning.planners.schemes import make_plan
from hgc_fl.training.problem import Problem


def encoding(bench):
    """Measure a worker's coded reply beside the plain gradients of the same shards."""
    yield _encoding(bench, "logistic", "NumPy", repeats=2000)
    if find_spec("torch"):
        yield _encoding(bench, "cnn", "torch", repeats=7)


def planning(bench):
    """Time the planner of `auto` on a small fleet and on a large one."""
    fleet = bench.paper_fleet()
    for size, profile, shards, limit_s in (
        ("4 x 10", fleet.profile(), fleet.shards, 1),
        ("20 x 50", _varied(20, 50), 1000, 10),
    ):
        seconds = _seconds(make_plan, profile, shards, Policy())
        yield Row(f"Planning `auto` for {size}, beside its allowance", seconds, limit_s, "s", 1)


def _encoding(bench, task, library, repeats):
    problem = Problem.of(bench.paper_fleet(task=task))
    terms = list(HierarchicalCode.balanced([10] * 4, 40, 1, 2).coefficients(0, 1).items())
    shards = {shard: problem.shard(shard) for shard, _ in terms}
    gradients = Gradients(problem.task, problem.job, shards)
    work = Work(0, 0, 1, problem.length, body=pack(problem.initial))

    def coded():
        Encoding().run(gradients, work, terms, 0, lambda: False, time.monotonic)

    def plain():
        problem.task.load(problem.initial)
        for index, shard in shards.items():
            rng = np.random.default_rng([0, 1, index])
            batch = rng.choice(len(shard["y"]), problem.job.batch_size, replace=False)
            problem.task.gradient(as_inputs(shard["x"][batch]), shard["y"][batch], rng)

    ours, beside = 1e3 * np.median([(_seconds(coded), _seconds(plain)) for _ in range(repeats)], 0)
    measure = f"A coded reply for {len(terms)} shards, {library}, beside the plain gradients"
    return Row(measure, ours, beside, "ms", 1.15)


def _seconds(function, *arguments):
    started = time.perf_counter()
    function(*arguments)
    return time.perf_counter() - started


def _varied(gateways, workers):
    """Return the profile of a fleet with random timings."""
    uniform = np.random.default_rng(0).uniform
    low, high = [5, 5, 20, 0], [80, 100, 150, 0.5]
    return tuple(
        GatewayProfile(
            f"g{i}",
            uniform(20, 200),
            uniform(0, 0.3),
            tuple(WorkerProfile(f"w{j}", *uniform(low, high)) for j in range(workers)),
        )
        for i in range(gateways)
    )
