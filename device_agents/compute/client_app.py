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
    APP_RAISED,
    DISCONNECT,
    NEW_PROCESS_NOTE,
    Answer,
    Instruction,
    Parcel,
    Terms,
)
from device_agents.compute.app_project import Command, from_text
from device_agents.compute.at_most_once import KeptResults, Result
from device_agents.compute.processes.pool import Pool
from device_agents.compute.processes.process import ProcessEnded
from device_agents.compute.script_sessions import ScriptFailed, ScriptSessions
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
        self, folder: Path, job: Job, worker: str = "", scripts: Sequence[Command] = ()
    ) -> None:
        """Start the app's processes, and raise `AppError` unless the app in `folder` loads.

        `job` has the run's seed and run config. `worker` is this worker's name in the fleet.
        `scripts` are the commands of clients that are scripts: one for all, or one for each. Call
        `close` to end the processes.
        """
        self._job, self._worker = job, worker
        self.local: dict[int, tuple[Path, dict[str, Any]]] = {}
        """The local path and own node config of each partition that is a device's own data."""
        setup = {
            "folder": str(folder.absolute()),
            "scripts": scripts,
            "worker": worker,
            "run_config": job.run_config,
            "seed": job.seed,
            "began_ns": time.time_ns(),
        }
        link_stored_files(folder.absolute())
        self._keep_caches = True
        self.limit_s = math.inf
        """How long the latest message was allowed to take, with the start of its script."""
        self._pool, self._kept = Pool(setup), KeptResults()
        self._scripts = ScriptSessions(self._pool, worker) if scripts else None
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
        self._pool.keeps_all = bool(self._scripts) and not (self._terms and self._terms.moves)
        self._kept.free_before(work.round)

    def contribute(self, shard: int, vector: Vector) -> Contribution:
        """Run a partition's message, and return its weight, with its `Answer` as the attachment.

        `vector` is filled with the partition's change to the model, or with zeros if there is none
        to sum. A timeout or a crash gives a contribution of weight 0.
        """
        instruction = self._instruction_for(shard)
        self.limit_s = instruction.limit_s if instruction else math.inf
        if instruction and self._terms and not self._terms.moves:
            result = self._run_at_most_once(shard, instruction)
        else:
            result = self._run(shard, instruction)
        vector.fill(0)
        for start, change in result.changes:
            vector[start : start + len(change) // 4] = np.frombuffer(change, np.float32)
        return result.contribution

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

    def _instruction_for(self, shard: int) -> Instruction | None:
        """Return the partition's message in the present work, or None in 0.1.0's format.

        Raise `AppError` if its `context.state` should have come from a device's store, and has not.
        """
        request = self._work.attachments.get(shard, b"")
        own, state, _ = Parcel.from_bytes(request) if request else Parcel()
        if is_reference(state):
            raise AppError(
                f"context.state of partition {shard} is no longer kept with its data: the device "
                "that stored it has lost it; start a new run"
            )
        return own or (self._terms.common if self._terms else None)

    def _run_at_most_once(self, shard: int, instruction: Instruction) -> Result:
        """Run a partition's message, or return its result of before if it has been run already."""
        call = instruction.series
        if not self._kept.begin(shard, call):
            lost = "the result of this call was lost, and it may not run twice"
            return self._kept.result_of(shard, call) or self._failure("failure", APP_CRASHED, lost)
        result = self._run(shard, instruction)
        self._kept.keep(shard, call, result, self._work)
        return result

    def _run(self, shard: int, instruction: Instruction | None) -> Result:
        """Run a partition's message. A timeout, a crash or a failed script gives a weight of 0."""
        try:
            if self._scripts and instruction and instruction.message_type == DISCONNECT:
                assert self._terms
                answer = self._scripts.disconnect(shard, self._terms.session, instruction.limit_s)
                return Result(Contribution(0.0, attachment=answer.to_bytes(), timed=False))
            report, (attachment, *changes) = self._run_partition(shard)
        except TimeoutError:
            return Result(self.timed_out())
        except ScriptFailed as failure:
            return self._failure("ended", APP_RAISED, str(failure))
        except ProcessEnded as error:
            if not self._terms:
                raise AppError(str(error)) from None
            return self._failure("failure", APP_CRASHED, str(error))
        if "error" in report:
            raise AppError(report["error"])
        # A view would keep the changes, which lie in the same buffer, until the round ends.
        kept = bytes(attachment) if changes else attachment
        timed = not (report["failed"] or self._pool.warming_up)
        facts = report["weight"], 0.0, report["metrics"], report["warning"], kept, timed
        return Result(Contribution(*facts), tuple(zip(report["starts"], changes)))

    def _failure(self, outcome: str, code: int, reason: str) -> Result:
        """Return the result of a call that its process has not answered."""
        answer = Answer(self._worker, outcome, code=code, reason=reason)
        return Result(Contribution(0.0, attachment=answer.to_bytes(), timed=False))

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
        work, pool, instruction = self._work, self._pool, self._instruction_for(shard)
        data = [str(self.local[shard][0].absolute())] if shard in self.local else []
        node_config, notes = self.node_config(shard), pool.sharing.notes()
        call = [shard, work.round, work.length, node_config, data, self._keep_caches, notes]
        limit_s, began = instruction.limit_s if instruction else math.inf, time.monotonic()
        if self._scripts and self._terms:
            start = {"partition": shard, "partitions": self._job.shards, "data": "".join(data)}
            start["seed"] = self._job.seed if self._terms.seeded else None
            process = self._scripts.connected(shard, work.round, self._terms, start)
            self.limit_s += time.monotonic() - began
        else:
            process = pool.process_of(shard, work.round)
        sent = [self._options, work.body, work.attachments.get(shard, b"")]
        report, buffers = process.call(call, sent, limit_s, pool.prepare_next, pool.keeps_all)
        pool.after_message(process, report)
        return report, buffers
