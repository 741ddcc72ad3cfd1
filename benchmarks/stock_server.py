"""Stock FedAvg on `start_server`, with one client for each worker, under the same delays.

Each client keeps the momentum of its own shards, so the average takes the same steps as hgc-fl.
"""

import logging
import multiprocessing
import random
import time
from contextlib import suppress

import flwr
import numpy as np
from flwr.common import ndarrays_to_parameters

from broker.process import free_port, listening
from device_agents.compute.gradients import Gradients
from device_agents.protocol.arrays import pack
from device_agents.protocol.messages import Work
from hgc_fl.emulation.schedule import schedules
from hgc_fl.training.problem import Problem
from tests.harness.runs import wait_until


class _Reached(Exception):
    """Ends the stock server once the model has reached the accuracy."""


class _Client(flwr.client.NumPyClient):
    """A stock client that computes a worker's shards, and takes as long as that worker would."""

    def __init__(self, fleet, problem, shards, device):
        self._training, self._problem, self._shards = fleet.training, problem, shards
        data = {shard: problem.shard(shard) for shard in shards}
        self._gradients = Gradients(problem.task, problem.job, data)
        self._gateway, delays = device.partition("/")[0], schedules(fleet, 1.0)
        self._own, self._uplink = delays[device], delays[self._gateway]
        self._rng, self._velocity = random.Random(device), 0

    def fit(self, parameters, config):
        (model,), number = parameters, config["round"]
        body = pack(_named(model, self._problem))
        self._gradients.load(Work(0, 0, number, self._problem.length, body=body))
        total, weight = 0, 0
        for shard in self._shards:
            part = self._gradients.contribute(shard, gradient := np.empty_like(model))
            total, weight = total + part.weight * gradient, weight + part.weight
        self._velocity = self._training.momentum * self._velocity + total / weight
        time.sleep(max(0.0, config["sent"] + self._delay_s(number) - time.monotonic()))
        return [model - self._training.learning_rate * self._velocity], int(weight), {}

    def _delay_s(self, number):
        """Return the emulated time of round `number`: two hops down, computing, two hops up."""
        own, shared = self._own.at(number), random.Random(f"{self._gateway} {number}")
        uplink = self._uplink.at(number)
        down_s = uplink.transfer(shared).seconds + own.transfer(self._rng).seconds
        up_s = uplink.transfer(shared).seconds + own.transfer(self._rng).seconds
        work_ms = len(self._shards) * own.shard_ms + self._rng.expovariate(1) * own.jitter_ms
        return down_s + up_s + work_ms / 1e3


def _named(model, problem):
    """Split a flat logistic model into its named arrays."""
    classes = problem.job.classes
    return {"weight": model[:-classes].reshape(classes, -1), "bias": model[-classes:]}


def _join(port, *arguments):
    client = _Client(*arguments).to_client()
    wait_until(lambda: listening(port), "the stock server")
    flwr.client.start_client(server_address=f"127.0.0.1:{port}", client=client, insecure=True)


def rounds_s(fleet, accuracy=2.0):
    """Return each round's time without its evaluation, up to the last or to that test accuracy."""
    logging.getLogger("flwr").setLevel(logging.ERROR)
    problem, port, times_s = Problem.of(fleet), free_port(), []
    workers = [device for device in fleet.devices if "/" in device]
    sent = {}

    class Timed(flwr.server.strategy.FedAvg):
        def configure_fit(self, server_round, parameters, client_manager):
            client_manager.wait_for(len(workers), timeout=120)
            sent.update(round=server_round, sent=time.monotonic())
            return super().configure_fit(server_round, parameters, client_manager)

    def evaluate(number, parameters, _config):
        if number:
            times_s.append(time.monotonic() - sent["sent"])
            due = fleet.training.evaluates(number)
            if due and problem.accuracy(_named(parameters[0], problem)) >= accuracy:
                raise _Reached

    strategy = Timed(
        fraction_evaluate=0.0,
        min_fit_clients=len(workers),
        on_fit_config_fn=lambda _: dict(sent),
        evaluate_fn=evaluate,
        initial_parameters=ndarrays_to_parameters([np.zeros(problem.length, np.float32)]),
    )
    fork = multiprocessing.get_context("fork")
    results = fork.SimpleQueue()

    def serve():
        config = flwr.server.ServerConfig(fleet.training.rounds, round_timeout=120)
        with suppress(_Reached):
            flwr.server.start_server(
                server_address=f"127.0.0.1:{port}", config=config, strategy=strategy
            )
        results.put(times_s)

    shares = np.array_split(range(fleet.shards), len(workers))
    processes = [fork.Process(target=serve, daemon=True)] + [
        fork.Process(target=_join, args=(port, fleet, problem, own.tolist(), device), daemon=True)
        for own, device in zip(shares, workers, strict=True)
    ]

    def ended():
        return not results.empty() or any(process.exitcode for process in processes)

    try:
        for process in processes:
            process.start()
        wait_until(ended, "stock Flower to reach the accuracy", 1500)
        if results.empty():
            raise RuntimeError("a process of stock Flower has failed, with the error above")
        return results.get()
    finally:
        for process in reversed(processes):
            process.kill()
            process.join()
