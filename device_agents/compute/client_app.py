"""Runs an unchanged Flower ClientApp for each shard, as the node of that partition.

The app runs in other processes (`processes`), so nothing that it does can end the agent. A failure
is an ordinary result of weight 0, for which the server may ask another holder.
"""

from __future__ import annotations

import math
import time
import weakref
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from device_agents.compute.app_folder import link_stored_files
from device_agents.compute.app_messages import (
    APP_CRASHED,
    NEW_PROCESS_NOTE,
    SCRIPT_START_S,
    Answer,
    Parcel,
    Terms,
)
from device_agents.compute.app_project import from_text
from device_agents.compute.processes.pool import Pool
from device_agents.compute.processes.process import ProcessEnded
from device_agents.compute.states import is_reference
from device_agents.protocol.messages import Job, Work
from device_agents.sums.encoding import Contribution
from device_agents.sums.form import Vector

_STALE_MEMORY_WARNING = (
    "{}. It was kept in memory as if it were a cache of data, which a SuperNode would not do, so "
    "{} may differ from Flower's. Keep it in context.state, or set process-per-message = true in "
    "[tool.hgc-fl]"
)


class AppError(Exception):
    """The app does not load, or it failed on work whose format has no error replies."""


class ClientAppComputation:
    """The worker's `Computation` for a Flower app: each shard is one partition's message."""

    def __init__(
        self, folder: Path, job: Job, worker: str = "", client_script: Sequence[str] = ()
    ) -> None:
        """Start the app's processes, and raise `AppError` unless the app in `folder` loads.

        `job` has the run's seed and run config. `worker` is this worker's name in the fleet.
        `client_script` is the command of a client that is a script. Call `close` to end the
        processes.
        """
        self._job, self._worker, self._is_script = job, worker, bool(client_script)
        self.local: dict[int, tuple[Path, dict[str, Any]]] = {}
        """The local path and own node config of each partition that is a device's own data."""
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
        self.limit_s = math.inf
        """How long the latest message was allowed to run."""
        self._pool = Pool(setup)
        self.close = weakref.finalize(self, self._pool.close)
        try:
            self._pool.await_spare(for_work=False)
        except ProcessEnded as error:
            self.close()
            raise AppError(str(error)) from None

    def load(self, work: Work) -> None:
        """Take the work whose messages the next calls of `contribute` will run."""
        self._work, self._options = work, work.options.encode()
        self._terms = Terms.from_text(work.options)
        self._pool.keeps_all = self._is_script and not (self._terms and self._terms.moves)

    def contribute(self, shard: int, vector: Vector) -> Contribution:
        """Run a partition's message, and return its weight, with its `Answer` as the attachment.

        `vector` is filled with the partition's change to the model, or with zeros if there is none
        to sum. A timeout or a crash gives a contribution of weight 0.
        """
        vector.fill(0)
        try:
            report, (attachment, *changes) = self._run_partition(shard)
        except TimeoutError:
            return self.timed_out()
        except ProcessEnded as error:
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

    def timed_out(self) -> Contribution:
        """Return the contribution of a message that was stopped at its `limit_s`."""
        return Contribution(0.0, attachment=Answer(self._worker, "late").to_bytes())

    def node_config(self, shard: int) -> dict[str, Any]:
        """Return the partition's node config, with `{partition}` and `{data}` filled in."""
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

    def _run_partition(self, shard: int) -> tuple[Any, list[memoryview]]:
        """Run a partition's message, again in a new process if it saw an earlier one's globals.

        Return the process's report, a dict of the reply's weight and the process's condition, and
        its buffers: the `Answer`, and then the update to each summed array that has changed.

        Once a message has seen such globals, no cached data is kept between messages. It runs again
        only if partitions may move, and the answer warns of any reply that may still be wrong.
        """
        may_repeat = not self._terms or self._terms.moves
        report, buffers = (
            self._call_retrying_on_low_memory(shard) if may_repeat else self._call_process(shard)
        )
        if not (what := report["spoiled"]):
            return report, buffers
        self._keep_caches, earlier = False, report["earlier"]
        self._pool.end_partition_processes()
        if may_repeat:
            report, buffers = self._call_retrying_on_low_memory(shard)
        if self._terms:
            answer = Answer.from_bytes(buffers[0])
            if not report["leftover"]:  # Else the answer has such a note already.
                answer.notes = [*answer.notes, NEW_PROCESS_NOTE.format(what)]
            if earlier or not may_repeat:
                which = "the replies since it was set" if may_repeat else "this reply"
                answer.warnings = [*answer.warnings, _STALE_MEMORY_WARNING.format(what, which)]
            buffers[0] = memoryview(answer.to_bytes())
        return report, buffers

    def _call_retrying_on_low_memory(self, shard: int) -> tuple[Any, list[memoryview]]:
        """Run a partition's message. If memory runs out, end idle processes and try once more.

        Return the process's report, a dict of the reply's weight and the process's condition, and
        its buffers: the `Answer`, and then the update to each summed array that has changed.
        """
        try:
            report, buffers = self._call_process(shard)
            if not (report["out_of_memory"] and self._pool.shrink()):
                return report, buffers
        except ProcessEnded as error:
            if not (error.killed and self._pool.shrink()):
                raise
        return self._call_process(shard)

    def _call_process(self, shard: int) -> tuple[Any, list[memoryview]]:
        """Send a partition's message to the process that runs its ClientApp, and wait.

        Return the process's report, a dict of the reply's weight and the process's condition, and
        its buffers: the `Answer`, and then the update to each summed array that has changed.
        """
        work, terms = self._work, self._terms
        request = work.attachments.get(shard, b"")
        own, state, _ = Parcel.from_bytes(request) if request else Parcel()
        if is_reference(state):
            raise AppError(
                f"context.state of partition {shard} is no longer kept with its data: the device "
                "that stored it has lost it; start a new run"
            )
        data = [str(self.local[shard][0].absolute())] if shard in self.local else []
        node_config, notes = self.node_config(shard), self._pool.sharing.notes()
        call = [shard, work.round, work.length, node_config, data, self._keep_caches, notes]
        process = self._pool.process_of(shard, work.round)
        instruction = own or (terms.common if terms else None)
        self.limit_s = instruction.limit_s if instruction else math.inf
        if self._is_script and not process.has_answered:
            self.limit_s += SCRIPT_START_S
        sent = [self._options, work.body, request]
        report, buffers = process.call(call, sent, self.limit_s, self._pool.prepare_next)
        self._pool.after_message(process, report)
        return report, buffers
