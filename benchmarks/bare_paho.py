"""The least that a round can cost: the same bytes, hops and arithmetic on bare paho.

There are no headers, checks, heartbeats or records, and everyone is waited for.
"""

import multiprocessing
import socket
import time
from collections import defaultdict
from contextlib import ExitStack

import numpy as np
from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from broker.process import Broker
from device_agents.protocol.chunks import CHUNK_BYTES
from hgc_fl.training.problem import Problem

_WAIT_S = 600
_fork = multiprocessing.get_context("fork")


class _Node:
    """Hands each whole vector that arrives on `topic` to `handle`."""

    def __init__(self, port, topic, length, handle, ready):
        self._chunks, self._handle = defaultdict(list), handle
        self._count = -(-4 * length // CHUNK_BYTES)
        self.client = client = Client(CallbackAPIVersion.VERSION2)
        client.on_socket_open = lambda _c, _d, sock: sock.setsockopt(
            socket.IPPROTO_TCP, socket.TCP_NODELAY, 1
        )
        client.on_connect = lambda *_: client.subscribe(topic, 1)
        client.on_subscribe = lambda *_: ready.release()
        client.on_message = self._received
        client.connect("127.0.0.1", port, keepalive=_WAIT_S)

    def send(self, topic, vector):
        data = vector.view(np.uint8)
        for start in range(0, len(data), CHUNK_BYTES):
            self.client.publish(topic, data[start : start + CHUNK_BYTES].tobytes(), qos=1)

    def _received(self, _client, _data, message):
        chunks = self._chunks[message.topic]
        chunks.append(message.payload)
        if len(chunks) == self._count:
            self._handle(np.frombuffer(b"".join(self._chunks.pop(message.topic)), np.float32))


def _adding(count, then):
    vectors = []

    def add(vector):
        vectors.append(vector)
        if len(vectors) == count:
            total = sum(vectors[1:], vectors[0])
            vectors.clear()
            then(total)

    return add


def _worker(port, problem, shard, ready):
    data, rng, job = problem.shard(shard), np.random.default_rng(shard), problem.job

    def compute(model):
        weight, bias = model[: -job.classes].reshape(job.classes, -1), model[-job.classes :]
        problem.task.load({"weight": weight, "bias": bias})
        size = len(data["y"])
        batch = rng.choice(size, min(job.batch_size, size), replace=False)
        x = data["x"][batch] / np.float32(255)
        _, gradient = problem.task.gradient(x, data["y"][batch], rng)
        flat = np.concatenate([gradient["weight"].ravel(), gradient["bias"]])
        node.send(f"up/{shard}", flat * np.float32(size))

    node = _Node(port, "down", problem.length, compute, ready)
    node.client.loop_forever()


def _gateway(uplink, port, length, workers, ready):
    above = _Node(uplink, "down", length, lambda model: below.send("down", model), ready)
    adding = _adding(workers, lambda total: above.send(f"up/{port}", total))
    below = _Node(port, "up/+", length, adding, ready)
    above.client.loop_start()
    below.client.loop_forever()


def round_seconds(fleet, scratch, kind):
    """Return the time of each round of uncoded training, with one shard for each worker."""
    problem, training, ready = Problem.of(fleet), fleet.training, _fork.Semaphore(0)
    model, velocity = np.zeros((2, problem.length), np.float32)
    ends, finished = [], _fork.Event()

    def step(total):
        velocity[:] = training.momentum * velocity + total / len(problem.dataset.train_y)
        model[:] -= training.learning_rate * velocity
        ends.append(time.monotonic())
        finished.set() if len(ends) > training.rounds else server.send("down", model)

    with ExitStack() as stack:

        def broker(name, children):
            size = 4 * problem.length * children
            return stack.enter_context(Broker.on_loopback(scratch / name, size, kind)).port

        def spawn(target, *arguments):
            process = _fork.Process(target=target, args=(*arguments, ready), daemon=True)
            process.start()
            stack.callback(process.join)
            stack.callback(process.kill)

        uplink, shards = broker("uplink", len(fleet.workers)), iter(range(fleet.shards))
        ports = {name: broker(name, len(workers)) for name, workers in fleet.workers.items()}
        for name, workers in fleet.workers.items():
            spawn(_gateway, uplink, ports[name], problem.length, len(workers))
            for _ in workers:
                spawn(_worker, ports[name], problem, next(shards))
        server = _Node(uplink, "up/+", problem.length, _adding(len(ports), step), ready)
        server.client.loop_start()
        stack.callback(server.client.loop_stop)
        stack.callback(server.client.disconnect)
        if not all(ready.acquire(timeout=60) for _ in range(1 + len(fleet.devices) + len(ports))):
            raise TimeoutError("not every bare client has subscribed")
        ends.append(time.monotonic())
        server.send("down", model)
        if not finished.wait(_WAIT_S):
            raise TimeoutError(f"bare paho finished only {len(ends) - 1} rounds")
    return np.diff(ends)
