"""Brings each client's script to the `start_client` that belongs to the server's `start_server`.

A *session* is one call of `start_server`. As under Flower, each meets a client's next call of
`start_client`. A script that has run to its end is started again for the next session, as a shell's
loop would do. One that starts late, as after its board has died, is taken through the sessions that
it has missed: there, `start_client` returns at once.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

from device_agents.compute.app_messages import (
    APP_RAISED,
    LAST_SESSION,
    SCRIPT_START_S,
    Answer,
    Terms,
)
from device_agents.compute.processes.pool import Pool
from device_agents.compute.processes.process import Process, ProcessEnded

_NO_RECORDS = "[]"


class ScriptFailed(Exception):
    """A client's script has failed before it reached `start_client`. The message says how."""


@dataclass
class _Place:
    """How far one run of a script has come. It began with the session `first`."""

    first: int
    calls: int = 0
    """Of `start_client`."""
    client: str = ""

    @property
    def session(self) -> int:
        return self.first + self.calls - 1


class ScriptSessions:
    """Knows in which session each partition's script is. `worker` is this worker's name."""

    def __init__(self, pool: Pool, worker: str) -> None:
        self._pool, self._worker = pool, worker
        self._first_sessions: dict[int, int] = {}
        """For each partition, the session that a new run of its script would begin with."""
        self._places: WeakKeyDictionary[Process, _Place] = WeakKeyDictionary()

    def connected(
        self, partition: int, round_: int, terms: Terms, start: dict[str, Any]
    ) -> Process:
        """Return the process in which a partition's client waits for the session of `terms`.

        `start` is what a script needs in order to start. Raise `ScriptFailed` if it does not.
        """
        while True:
            process = self._pool.process_of(partition, round_)
            told = dict(terms.first_sessions).get(partition, 1)
            first = max(told, self._first_sessions.get(partition, 1))
            place = self._places.setdefault(process, _Place(first))
            try:
                while process.open and (not place.calls or place.session < terms.session):
                    self._advance(process, partition, start, SCRIPT_START_S)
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
        elif process and (place := self._places.get(process)) and place.calls:
            try:
                while process.open and (session == LAST_SESSION or place.session <= session):
                    self._advance(process, partition, {}, limit_s, ends=session == LAST_SESSION)
            except ScriptFailed as failure:
                return Answer(self._worker, "ended", code=APP_RAISED, reason=str(failure))
            if process.open:
                answer.client = place.client
            else:
                answer.first_session = self._first_sessions[partition]
        return answer

    def _advance(
        self,
        process: Process,
        partition: int,
        start: dict[str, Any],
        limit_s: float,
        ends: bool = False,
    ) -> None:
        """Run a script to its next `start_client`, or else to its end, which closes the process.

        If it `ends`, that call raises `SystemExit`, as no server would ever answer it.
        """
        place = self._places[process]
        request = {**start, "first_session": place.first, "call": None if ends else place.calls + 1}
        try:
            report, _ = process.call(request, [], limit_s)
        except ProcessEnded as ended:
            if ended.killed:
                raise
            failure = "" if ended.status == 0 and place.calls else str(ended)  # As by `os._exit`.
            report = {"failure": failure, "spent": True}
        if report["failure"]:
            raise ScriptFailed(report["failure"])
        if report["spent"]:
            self._first_sessions[partition] = place.session + 1
        else:
            place.calls, place.client = place.calls + 1, report["client"]
