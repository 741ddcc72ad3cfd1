"""The main loop of a partition's process: imports the app, and answers the agent's messages."""

from __future__ import annotations

import faulthandler
import os
import re
import sys
import threading
import time
import traceback
from collections.abc import Iterator, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NoReturn

from flwr.app import Array, ArrayRecord, Context, Message, RecordDict

from device_agents.compute.app_messages import (
    APP_RAISED,
    NEW_PROCESS_NOTE,
    Answer,
    Parcel,
    Terms,
    split,
)
from device_agents.compute.app_project import AppProject, from_text, to_text
from device_agents.compute.partition import older_forms, records
from device_agents.compute.partition.client_script import ClientScript, ScriptEnded
from device_agents.compute.partition.files import FileWatcher, state_files_in
from device_agents.compute.partition.frozen import FrozenBlobs
from device_agents.compute.partition.leftovers import Leftover
from device_agents.compute.partition.loaded_app import LoadedApp
from device_agents.compute.partition.update import (
    Diverged,
    NotSummable,
    Update,
    first_not_finite,
    update_of,
    without_summed,
)
from device_agents.compute.processes.import_watcher import ImportWatcher
from device_agents.compute.processes.libraries import unsafe_import
from device_agents.compute.processes.memory import anonymous_bytes, keep_small_blocks
from device_agents.compute.processes.pipe import Pipe
from device_agents.compute.processes.pool import IDLE_S
from device_agents.protocol.messages import Body

_UNHANDLED = re.compile(r"No \w+ function registered|does not implement `evaluate`")
_OUT_OF_MEMORY = re.compile(
    r"MemoryError|out of memory|can(no|')t allocate memory|bad_alloc|ResourceExhausted"
    r"|STATUS_\w*ALLOC(ATION)?_FAILED|NVML_SUCCESS == r.*CUDACachingAllocator",
    re.IGNORECASE,
)
"""On a Jetson, torch reports a full GPU as a failed assertion in its allocator."""

_NO_UPDATE = Update(0.0, "", {}, [])
_PREDICTABLE_NOISE = (
    "the app's random generators are seeded, so whoever knows the seed can work out the noise that "
    'it adds for privacy; leave out `seed` and code = "roots"'
)
_SECAGG_STATE = "secaggplus_state"
_KEYS_IN_STATE = (
    "secure aggregation keeps its private keys in context.state, which travels with its partition; "
    "it does not hide an update from the devices that the state passes, the server included"
)
_STATE_CANNOT_MOVE = (
    "the ClientApp keeps data in context.state, which cannot follow its partition while a kit of "
    "release 0.1.0 takes part; provision again, and install the new kits"
)


class _NodeConfig(dict):  # type: ignore[type-arg]
    """A `context.node_config` whose error for a missing key says where to add the key."""

    def __missing__(self, key: str) -> NoReturn:
        raise _MissingKey(key)


class _MissingKey(KeyError):
    """The app has read a key that the node config does not have."""

    def __str__(self) -> str:
        return (
            f"the node config has no {self.args[0]!r}; add it to the fleet file, under [training], "
            f'as node-config = {{ {self.args[0]} = "..." }}'
        )


@dataclass
class _Result:
    """What one message gives the agent: its update for the sum, and its `Answer` as bytes."""

    update: Update = _NO_UPDATE
    attachment: Body = b""
    report: dict[str, Any] = field(default_factory=dict)
    """Keys that override those of the usual report."""


class _Partition:
    """The app in this process, and all that the process keeps from one message to the next."""

    def __init__(self, project: AppProject, setup: dict[str, Any], imports: ImportWatcher) -> None:
        """Load the app, or the client's script, in this process.

        `setup` has the worker's name, and the run's config, seed and starting time. `imports`
        records what the app imports.
        """
        self._at_fork_bytes = anonymous_bytes()
        self._project = project
        self._worker, self._seed = setup["worker"], setup["seed"]
        self._run_config = {**self._project.config, **from_text(setup["run_config"])}
        os.chdir(self._project.folder)
        self._imports, self._files = imports, FileWatcher(setup["began_ns"])
        self.script = ClientScript(self._project) if self._project.client_scripts else None
        self._app = self.script or LoadedApp(self._project, imports)
        self._leftover: Leftover | None = None
        self._messages_since_fill = 0
        """The messages that have been answered with a cache in place."""
        self._local_state = RecordDict()
        self._frozen = FrozenBlobs()
        self._failure = ""

    def serve(self, pipe: Pipe) -> None:
        """Read one message from the agent's pipe, run it, and send back a report and the result.

        In the report, "spent" says that this process must not be reused. "spoiled" describes state
        of an earlier message that this one has seen, and "earlier" says that other replies may have
        seen it too. A request without buffers is no message, but moves a script on.
        """
        call, buffers = pipe.receive()
        if self.script and not buffers:
            report = self.script.advance(call)
            _flush_output()
            pipe.send({**report, "memory": self._memory_bytes()})
            return
        options, body, request = buffers
        self._partition, self._round, length, node_config, self._data, keep_cache, notes = call
        terms = Terms.from_text(text := str(options, "utf-8"))
        node, run_id = records.node_id(self._partition), terms.run_id if terms else 1
        records.claim_identity(node, run_id)
        configs = _NodeConfig(node_config), RecordDict(), dict(self._run_config)
        context = Context(run_id, node, *configs)
        self._messages_since_fill += self._app.has_cache
        if terms:
            result = self._answer(terms, split(body), request, context, notes)
        else:
            result = self._answer_first_release(text, body, length, context)
        _flush_output()
        changes, left = result.update.changes, self._leftover
        unwanted = self._project.process_per_message or (self._app.has_cache and not keep_cache)
        report = {
            "weight": result.update.weight,
            "starts": list(changes),
            "metrics": "",
            "warning": "",
            "memory": self._memory_bytes(),
            "imported": self._imports.take_new(),
            "import_s": self._imports.take_seconds(),
            "failed": bool(self._failure),
            "spent": bool(self._failure or left or unwanted),
            "leftover": bool(left),
            "spoiled": left.what if left and left.spoiled else "",
            "earlier": self._messages_since_fill > 1,
            "out_of_memory": bool(_OUT_OF_MEMORY.search(self._failure)),
            **result.report,
        }
        pipe.send(report, result.attachment, *(c.view("u1").data for c in changes.values()))

    def _memory_bytes(self) -> int:
        return max(0, anonymous_bytes() - self._at_fork_bytes)

    def _answer(
        self, terms: Terms, shared: Sequence[Body], data: Body, context: Context, notes: list[str]
    ) -> _Result:
        """Build this partition's Flower message, run it, and return the update and the `Answer`.

        `terms` are the settings that all partitions share, and `shared` the bytes of the arrays
        that they share. `data` has the partition's own message and state, and may be empty. The
        answer also gets the new `context.state`, the app's log lines, any warnings, and the
        agent's `notes` for the user.
        """
        request = Parcel.from_bytes(data) if data else Parcel()
        instruction, answer = request.instruction or terms.common, Answer(self._worker)
        update = _NO_UPDATE
        if instruction:
            own = iter(request.blobs)
            blobs = [shared[place] if place >= 0 else next(own) for place in instruction.blobs]
            message = records.new_message(
                records.rebuild(instruction.records, self._frozen.reuse(blobs)),
                instruction.message_type,
                records.SERVER_NODE,
                context.node_id,
                message_id=f"{instruction.series}-{context.node_id}",
                group_id=instruction.group_id,
                ttl=instruction.ttl,
                run_id=context.run_id,
            )
            context.state = records.state_from_bytes(request.state)
            answer.client = self.script.name if self.script else ""
            with self._files.watching() as opened:
                update = self._run_and_fill_answer(message, context, terms, answer)
            if opened:
                answer.read_file, answer.left_file = state_files_in(opened, self._data)
            if self._leftover:
                notes.append(NEW_PROCESS_NOTE.format(self._leftover.what))
            if context.state or request.state:
                state = records.state_to_bytes(context.state)
                answer.state = b"" if state == bytes(request.state) else state
        if not instruction or (not data and self._partition in terms.attached):
            answer = Answer(self._worker, "no request")  # A probe, which is only timed.
        answer.lines, answer.notes = self._app.take_lines() or (), notes or ()
        if terms.seeded and self._app.adds_noise:
            answer.warnings = [_PREDICTABLE_NOISE]
        if _SECAGG_STATE in context.state:
            answer.warnings = [*answer.warnings, _KEYS_IN_STATE]
        return _Result(update, answer.to_bytes())

    def _run_and_fill_answer(
        self, message: Message, context: Context, terms: Terms, answer: Answer
    ) -> Update:
        """Run the app, put its reply or its error into `answer`, and return its update for the sum.

        `terms` say whether to sum, and which metric is the weight. Arrays that go into the sum are
        left out of the answer. The update is empty if none do.
        """
        summing, update = terms.summing, _NO_UPDATE
        sent = self._sent = _copy_arrays(message)
        # A client that stays in one process was seeded at its start, and may have seeds of its own.
        seeded = terms.seeded and (terms.moves or not self.script)
        try:
            reply = self._call_app(message, context, seeded, terms.weight_key)
            if reply.has_error():
                answer.outcome, answer.code = "error", reply.error.code
                answer.reason = reply.error.reason or ""
                return update
            content = reply.content
            if summing:
                try:
                    update = update_of(
                        content, sent[summing.record], terms.weight_key, summing.floats_only
                    )
                    answer.summed, answer.dtypes = update.record, update.dtypes or ()
                    content = without_summed(content, update.record, summing.floats_only)
                except NotSummable as reason:
                    answer.unsuited, answer.finite = str(reason), not isinstance(reason, Diverged)
            found = first_not_finite(content)
            if found and not any(first_not_finite({"": ArrayRecord(a)}) for a in sent.values()):
                answer.not_finite = found
            answer.records, answer.blobs = records.flatten(content)
        except ScriptEnded as ending:
            self._failure = answer.reason = str(ending)
            answer.outcome, answer.code = "ended", APP_RAISED
            return _NO_UPDATE
        except BaseException as error:
            kind = KeyError if isinstance(error, _MissingKey) else type(error)
            answer.outcome, answer.code, answer.summed = "unhandled", APP_RAISED, None
            answer.reason = f"{kind}:<'{error}'>"  # As a SuperNode words it.
            if not _UNHANDLED.search(answer.reason):
                answer.outcome, answer.trace = "failure", self._record_failure(error)
                if self.script:  # Its client is still there, with all that it holds.
                    self._failure = ""
            return _NO_UPDATE
        return update

    def _answer_first_release(
        self, text: str, body: Body, length: int, context: Context
    ) -> _Result:
        """Run a message from work in release 0.1.0's format, and return the update and the metrics.

        That format has no attachments, so `context.state` stays in this process. `text` is the
        work's options, and `length` the number of elements to sum, which is 0 for an evaluation.
        """
        message, options = older_forms.first_release_message(text, body, self._partition)
        self._sent = _copy_arrays(message)
        sent, weight_key = self._sent[options["arrays"]], options["weight"]
        context.state = self._local_state
        try:
            reply = self._call_app(message, context, options.get("seeded", True), weight_key)
            if reply.has_error():
                raise RuntimeError(f"the ClientApp replied with an error: {reply.error.reason}")
            if len(reply.content.metric_records) != 1:
                raise ValueError("the reply needs exactly one MetricRecord")
            ((key, metrics),) = reply.content.metric_records.items()
            update = _NO_UPDATE._replace(weight=1.0)
            if length:
                update = update_of(reply.content, sent, weight_key, strict=False)
        except BaseException as error:
            if not length and _UNHANDLED.search(str(error)):
                return _Result()
            trace = self._record_failure(error)
            return _Result(report={"error": f"{self._failure}\n{trace}"})
        self._local_state = context.state
        warning = _STATE_CANNOT_MOVE if context.state else ""
        return _Result(update, b"", {"metrics": to_text([key, dict(metrics)]), "warning": warning})

    def _call_app(
        self, message: Message, context: Context, seeded: bool, weight_key: str
    ) -> Message:
        """Call the app and return its reply. Then check what the call has left in this process.

        With `seeded`, the random generators are first seeded from the seed, round and partition.
        `weight_key` names the metric for an older client's number of examples.
        """
        kind = message.metadata.message_type
        key = (self._seed, self._round, self._partition) if seeded else None
        reply = None
        try:
            with self._app.message(kind, key):
                reply = older_forms.call_app(self._app.app, message, context, weight_key)
        finally:  # An app that has no function for a message may have run some code all the same.
            if not self._project.process_per_message:
                self._leftover = self._app.leftover(
                    kind, _arrays_sent_and_replied(self._sent, reply), seeded
                )
        if not isinstance(reply, Message):
            raise TypeError(f"the ClientApp returned {type(reply).__name__}, and not a Message")
        return reply

    def _record_failure(self, error: BaseException) -> str:
        """Log and return the current traceback, and mark this process as not to be reused.

        The app's globals may be half set.
        """
        self._failure = f"{type(error).__name__}: {error}"
        trace = traceback.format_exc()
        print(f"partition {self._partition}: {trace}", end="", file=sys.stderr)
        return trace


def _flush_output() -> None:
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError, ValueError):
            stream.flush()


def _copy_arrays(message: Message) -> dict[str, dict[str, Array]]:
    """Return shallow copies of a message's arrays, by record and name.

    The app may change the message's own. Their bytes cannot change, and are shared.
    """
    found = message.content.items() if message.has_content() else ()
    return {
        key: {name: copy(array) for name, array in record.items()}
        for key, record in found
        if isinstance(record, ArrayRecord)
    }


def _arrays_sent_and_replied(sent: dict[str, dict[str, Array]], reply: object) -> Iterator[Array]:
    """Yield every array that was `sent`, and every array of `reply` if that is a message."""
    replied = _copy_arrays(reply) if isinstance(reply, Message) else {}
    for record in (*sent.values(), *replied.values()):
        yield from record.values()


def main(pipe: Pipe) -> None:
    """Run a partition's process: load the app, report how that went, and answer messages.

    It ends when the pipe is closed, or, unless it runs a script, after `IDLE_S` without a message.
    """
    started = time.monotonic()
    os.register_at_fork(after_in_child=pipe.socket.close)  # Else a pool would hide a crash.
    with suppress(OSError):  # If memory runs out, the kernel is to kill this and not the agent.
        Path("/proc/self/oom_score_adj").write_bytes(b"1000")
    faulthandler.enable()
    keep_small_blocks()
    with suppress(EOFError, ConnectionError):
        setup = pipe.receive()[0]
        if unsafe_import()[0] in setup["shareable"]:
            pipe.send({"unsafe": unsafe_import()})
            return
        project = AppProject.on_worker(Path(setup["folder"]), setup["scripts"])
        imports = ImportWatcher(setup["shareable"], project.has_package)
        try:
            partition = _Partition(project, setup, imports)
        except BaseException as error:
            text = f"{type(error).__name__}: {error}\n{traceback.format_exc()}"
            pipe.send({"instead": imports.correction(), "error": text})
            return
        seconds = time.monotonic() - started
        pipe.send({"instead": imports.correction(), "pid": os.getpid(), "seconds": seconds})
        if partition.script:
            thread = threading.Thread(target=_serve_script, args=(partition, pipe), daemon=True)
            thread.start()
            partition.script.run()
            thread.join()
        while pipe.wait(IDLE_S):
            partition.serve(pipe)


def _serve_script(partition: _Partition, pipe: Pipe) -> NoReturn:
    """Answer messages for a client's script until the pipe is closed, and then end the process.

    There is no idle limit, since the client's memory could not be made again.
    """
    try:
        while True:
            partition.serve(pipe)
    except (EOFError, ConnectionError):
        os._exit(0)
    except BaseException:
        traceback.print_exc()
        os._exit(1)
