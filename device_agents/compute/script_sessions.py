"""Brings each client's script to the `start_client` that belongs to the server's `start_server`.

A *session* is one call of `start_server`. As under Flower, each meets a client's next call of
`start_client`. A script that has run to its end is started again for the next session, as a shell's
loop would do. One that starts late, as after its board has died, is taken through the sessions that
it has missed: there, `start_client` returns at once.
"""

from __future__ import annotations

from typing import Any
from weakref import WeakKeyDictionary

from device_agents.compute.app_messages import (
    APP_RAISED,
    LAST_SESSION,
    SCRIPT_START_S,
    Answer,
)
from device_agents.compute.processes.pool import Pool
from device_agents.compute.processes.process import Process

_NO_RECORDS = "[]"


class ScriptFailed(Exception):
    """A client's script has failed before it reached `start_client`. The message says how."""


class ScriptSessions:
    """Knows in which session each partition's script is. `worker` is this worker's name."""

    def __init__(self, pool: Pool, worker: str) -> None:
        self._pool, self._worker = pool, worker
        self._first_sessions: dict[int, int] = {}
        """For each partition, the session that its script's first `start_client` is for."""
        self._sessions: WeakKeyDictionary[Process, int] = WeakKeyDictionary()

    def connected(
        self, partition: int, round_: int, session: int, start: dict[str, Any]
    ) -> Process:
        """Return the process in which a partition's client waits for the calls of `session`.

        `start` is what a script needs in order to start. Raise `ScriptFailed` if it does not.
        """
        while True:
            process = self._pool.process_of(partition, round_)
            if self._sessions.get(process) == session:
                return process
            try:
                self._advance(process, partition, session, start, SCRIPT_START_S)
            except TimeoutError:
                text = f"the script has not called start_client within {SCRIPT_START_S:.0f} s"
                raise ScriptFailed(text) from None
            if process.open:
                return process

    def disconnect(self, partition: int, session: int, limit_s: float) -> Answer:
        """End a session for a partition's script, and return the answer to that `DISCONNECT`.

        The script has `limit_s` to reach its next `start_client`, or its end. A client that is
        still in a call which has timed out is ended, since Flower would have dropped it.
        """
        answer, process = Answer(self._worker, records=_NO_RECORDS), self._pool.living(partition)
        if process and process.overdue:
            process.close()
        elif process and process in self._sessions:
            following = session if session == LAST_SESSION else session + 1
            try:
                answer.client = self._advance(process, partition, following, {}, limit_s)
            except ScriptFailed as failure:
                return Answer(self._worker, "ended", code=APP_RAISED, reason=str(failure))
            answer.finished = not process.open
        return answer

    def _advance(
        self, process: Process, partition: int, session: int, start: dict[str, Any], limit_s: float
    ) -> str:
        """Run a script up to the `start_client` of `session`, and return its client's name.

        If it comes to its end instead, the process is closed, and the name is empty.
        """
        first = self._first_sessions.get(partition, 1)
        calls = None if session == LAST_SESSION else max(session - first + 1, 1)
        report, _ = process.call({**start, "first_session": first, "calls": calls}, [], limit_s)
        if report["failure"]:
            raise ScriptFailed(report["failure"])
        if report["spent"]:
            self._first_sessions[partition] = first + report["calls"]
            return ""
        self._sessions[process] = session
        return str(report["client"])
