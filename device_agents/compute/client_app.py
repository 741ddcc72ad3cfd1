"""Runs an unchanged Flower ClientApp for each shard, as that partition's node.

The app runs in other processes (`processes`), so nothing that it does can end the agent. A failure
is an ordinary result of weight 0, for which the server may ask another holder.
"""

from __future__ import annotations

import time
import weakref
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from device_agents.compute.app_folder import link_stored_files
from device_agents.compute.app_messages import (
    APP_CRASHED,
    NOT_KEPT,
    SCRIPT_START_S,
    Answer,
    Parcel,
    Terms,
)
from device_agents.compute.app_project import from_text
from device_agents.compute.processes.pool import Pool
from device_agents.compute.processes.process import Ended
from device_agents.compute.states import is_reference
from device_agents.protocol.messages import Job, Work
from device_agents.sums.encoding import Contribution
from device_agents.sums.form import Vector

_SPOILED = (
    "{}, which is no cache of data, and which a SuperNode would not have kept; so {} may differ "
    "from Flower's. Keep it in context.state, or set process-per-message = true in [tool.hgc-fl]"
)


class AppError(Exception):
    """The app does not load, or it failed on work whose format has no error replies."""


class ClientAppComputation:
    def __init__(
        self, folder: Path, job: Job, worker: str = "", client_script: Sequence[str] = ()
    ) -> None:
        """Raise `AppError` unless the app loads. `worker` is this one's name in the fleet."""
        self._job, self._worker, self._is_script = job, worker, bool(client_script)
        self.local: dict[int, tuple[Path, dict[str, Any]]] = {}
        """For a partition that was born on a device: where it is here, and its own node config."""
        setup = {
            "folder": str(folder.absolute()),
            "client_script": list(client_script),
            "worker": worker,
            "run_config": job.run_config,
            "seed": job.seed,
            "began_ns": time.time_ns(),
        }
        link_stored_files(folder.absolute())
        self._keep_caches = True
        self._pool = Pool(setup)
        self.close = weakref.finalize(self, self._pool.close)
        try:
            self._pool.ready_spare(for_work=False)
        except Ended as error:
            self.close()
            raise AppError(str(error)) from None

    def load(self, work: Work) -> None:
        self._work, self._options = work, work.options.encode()
        self._terms = Terms.from_text(work.options)
        self._pool.keeps_all = self._is_script and not (self._terms and self._terms.moves)

    def contribute(self, shard: int, vector: Vector) -> Contribution:
        vector.fill(0)
        try:
            report, (attachment, *changes) = self._run(shard)
        except TimeoutError:
            return Contribution(0.0, attachment=Answer(self._worker, "late").to_bytes())
        except Ended as error:
            if not self._terms:
                raise AppError(str(error)) from None
            answer = Answer(self._worker, "failure", code=APP_CRASHED, reason=str(error))
            return Contribution(0.0, attachment=answer.to_bytes(), timed=False)
        if "error" in report:
            raise AppError(report["error"])
        for start, change in zip(report["starts"], changes):
            vector[start : start + len(change) // 4] = np.frombuffer(change, np.float32)
        # A view would keep the changes, which lie in the same buffer, until the round ends.
        kept = bytes(attachment) if changes else attachment
        timed = not (report["failed"] or self._pool.warming_up)
        return Contribution(
            report["weight"], 0.0, report["metrics"], report["warning"], kept, timed
        )

    def node_config(self, shard: int) -> dict[str, Any]:
        """Return what `--node-config` would give this partition's SuperNode."""
        terms = self._terms
        given = terms.node_config if terms else from_text(self._work.options).get("node", {})
        path, own = self.local.get(shard, (None, {}))
        data = str(path.absolute()) if path else "{data}"
        filled = {
            key: value.replace("{partition}", str(shard)).replace("{data}", data)
            if isinstance(value, str)
            else value
            for key, value in {**given, **own}.items()
        }
        return {"partition-id": shard, "num-partitions": self._job.shards, **filled}

    def _run(self, shard: int) -> tuple[Any, list[memoryview]]:
        """Run a message, and again in a new process if its own has turned out to remember."""
        may_repeat = not self._terms or self._terms.moves
        report, buffers = self._call_with_room(shard) if may_repeat else self._call(shard)
        if not (what := report["spoiled"]):
            return report, buffers
        self._keep_caches, earlier = False, report["earlier"]
        self._pool.end_kept()
        if may_repeat:
            report, buffers = self._call_with_room(shard)
        if self._terms:
            answer = Answer.from_bytes(buffers[0])
            answer.notes = answer.notes or [NOT_KEPT.format(what)]
            if earlier or not may_repeat:
                which = "the replies since it was set" if may_repeat else "this reply"
                answer.warnings = [*answer.warnings, _SPOILED.format(what, which)]
            buffers[0] = memoryview(answer.to_bytes())
        return report, buffers

    def _call_with_room(self, shard: int) -> tuple[Any, list[memoryview]]:
        """If memory runs out while other partitions' processes hold some, try without those."""
        try:
            report, buffers = self._call(shard)
            if not (report["out_of_memory"] and self._pool.shrink()):
                return report, buffers
        except Ended as error:
            if not (error.killed and self._pool.shrink()):
                raise
        return self._call(shard)

    def _call(self, shard: int) -> tuple[Any, list[memoryview]]:
        work, terms = self._work, self._terms
        request = work.attachments.get(shard, b"")
        own, state, _ = Parcel.from_bytes(request) if request else Parcel()
        if is_reference(state):
            raise AppError(f"context.state of partition {shard} is no longer kept with its data")
        instruction = own or (terms.common if terms else None)
        data = [str(self.local[shard][0].absolute())] if shard in self.local else []
        call = [shard, work.round, work.length, self.node_config(shard), data, self._keep_caches]
        process = self._pool.process_of(shard, work.round)
        limit_s = instruction.limit_s if instruction else float("inf")
        if self._is_script and not process.has_answered:
            limit_s += SCRIPT_START_S
        sent = [self._options, work.body, request]
        report, buffers = process.call(call, sent, limit_s, self._pool.prepare_next)
        self._pool.after_message(process, report["imported"])
        return report, buffers
