"""Runs an unchanged Flower ClientApp once for each shard, as that shard's node.

The contribution is `examples * (trained - global arrays)`. Its metrics travel beside the sum.
"""

from __future__ import annotations

import random
import re
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
from flwr.app import (
    DEFAULT_TTL,
    Array,
    ArrayRecord,
    ConfigRecord,
    Context,
    Message,
    Metadata,
    RecordDict,
)
from flwr.clientapp import ClientApp

from device_agents.compute.app_project import AppProject, from_text, to_text
from device_agents.compute.gradients import spans
from device_agents.protocol.arrays import unpack
from device_agents.protocol.messages import Job, Work
from device_agents.sums.decoder import Vector
from device_agents.sums.encoding import Contribution
from device_agents.tasks.registry import resolve

_STATE_WARNING = (
    "the ClientApp keeps data in context.state; the copies of a partition do not share it, "
    "and each skips the rounds in which it is late"
)
_EVALUATION_WARNING = "the ClientApp does not evaluate; give the strategy fraction_evaluate=0.0"
_NO_EVALUATION = re.compile("No evaluate function registered|does not implement `evaluate`")


def node_id(partition: int) -> int:
    """Return the node that a partition appears as. Flower keeps 0 and 1 for itself."""
    return partition + 2


def message_to(node: int, content: RecordDict, message_type: str, sender: int = 1) -> Message:
    """Build a message outside Flower's runtime, which would otherwise supply the metadata."""
    metadata = Metadata(1, "", sender, node, "", "", time.time(), DEFAULT_TTL, message_type)
    message: Message = Message(content=content, metadata=metadata)  # type: ignore[call-overload]
    return message


class ClientAppComputation:
    def __init__(self, folder: Path, job: Job) -> None:
        project = AppProject.read(folder)
        app = resolve(project.client_app, folder)
        if not isinstance(app, ClientApp):
            raise TypeError(f"{project.client_app} is not a ClientApp")
        self._app = app
        self._job = job
        self._run_config = {**project.config, **from_text(job.run_config)}
        self._contexts: dict[int, Context] = {}
        # An app with a client_fn speaks the older protocol, and has no public way of saying so.
        self._legacy = getattr(app, "_call", None) is not None

    def load(self, work: Work) -> None:
        self._work = work
        self._options = from_text(work.options)
        self._arrays = unpack(work.body)
        self._serialised = {name: Array(array) for name, array in self._arrays.items()}

    def contribute(self, shard: int, vector: Vector) -> Contribution:
        if shard not in self._contexts:
            node_config: Any = {"partition-id": shard, "num-partitions": self._job.shards}
            run_config = dict(self._run_config)
            self._contexts[shard] = Context(
                1, node_id(shard), node_config, RecordDict(), run_config
            )
        context = self._contexts[shard]
        _seed(self._job.seed, self._work.round, shard)
        try:
            return self._contribution(self._app(self._request(shard), context), context, vector)
        except (ValueError, RuntimeError) as error:
            if self._work.length or not _NO_EVALUATION.search(str(error)):
                raise
            return Contribution(0.0, warning=_EVALUATION_WARNING)  # Flower goes on too.

    def _contribution(self, reply: object, context: Context, vector: Vector) -> Contribution:
        if not isinstance(reply, Message):
            raise TypeError(f"the ClientApp returned {type(reply).__name__}, and not a Message")
        if reply.has_error():
            raise RuntimeError(f"the ClientApp replied with an error: {reply.error.reason}")
        content = reply.content
        key, metrics = self._legacy_metrics(content) if self._legacy else self._metrics(content)
        weight = metrics.get(self._options["weight"])
        if not isinstance(weight, (int, float)) or not 0 <= weight < np.inf:
            key = self._options["weight"]
            raise ValueError(f"the reply's metrics {list(metrics)} have no count under {key!r}")
        if self._work.length:
            self._fill(vector, content)
        if not weight:
            vector.fill(0)
        warning = _STATE_WARNING if context.state else ""
        return Contribution(float(weight), 0.0, to_text([key, metrics]), warning)

    def _request(self, shard: int) -> Message:
        options = self._options
        configs = options["own"].get(str(shard), options["configs"])
        arrays = ArrayRecord(
            {n: Array(a.dtype, a.shape, a.stype, a.data) for n, a in self._serialised.items()}
        )
        content = RecordDict()
        if self._legacy:
            step = "fitins" if self._work.length else "evaluateins"
            content[f"{step}.parameters"] = arrays
            merged = {key: value for config in configs.values() for key, value in config.items()}
            content[f"{step}.config"] = ConfigRecord(merged)
        else:
            content[options["arrays"]] = arrays
            content.update({key: ConfigRecord(config) for key, config in configs.items()})
        return message_to(node_id(shard), content, options["type"])

    def _metrics(self, content: RecordDict) -> tuple[str, dict[str, Any]]:
        if len(content.metric_records) != 1:
            raise ValueError("the reply needs exactly one MetricRecord")
        ((key, record),) = content.metric_records.items()
        return key, dict(record)

    def _legacy_metrics(self, content: RecordDict) -> tuple[str, dict[str, Any]]:
        step = "fitres" if self._work.length else "evaluateres"
        status = content.config_records[f"{step}.status"]
        if status["code"] != 0:
            raise RuntimeError(f"the client answered: {status['message']!r}")
        given = content.config_records[f"{step}.metrics"]
        metrics: dict[str, Any] = {k: v for k, v in given.items() if type(v) in (int, float)}
        metrics.update(content.metric_records.get(f"{step}.loss", {}))
        count = content.metric_records[f"{step}.num_examples"]["num_examples"]
        return "metrics", {**metrics, self._options["weight"]: count}

    def _fill(self, vector: Vector, content: RecordDict) -> None:
        if len(content.array_records) != 1:
            raise ValueError("the reply needs exactly one ArrayRecord")
        trained: Any = next(iter(content.array_records.values()))
        if self._legacy and len(trained) == len(self._arrays):
            trained = dict(zip(self._arrays, trained.values()))
        if set(trained) != set(self._arrays):
            odd = sorted(set(trained) ^ set(self._arrays))[:3]
            raise ValueError(f"the reply must have the arrays that were sent; it differs in {odd}")
        for name, span in spans(self._arrays).items():
            old, new = self._arrays[name], trained[name].numpy()
            if new.shape != old.shape:
                raise ValueError(f"array {name!r} has the shape {new.shape}, not {old.shape}")
            exact = np.float32 if new.dtype == old.dtype == np.float32 else np.float64
            vector[span] = np.subtract(new, old, dtype=exact).reshape(-1)


def _seed(*key: int) -> None:
    seed = int(np.random.SeedSequence(key).generate_state(1)[0])
    random.seed(seed)
    np.random.seed(seed)
    if torch := sys.modules.get("torch"):
        torch.manual_seed(seed)
