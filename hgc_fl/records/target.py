"""`target.json`: the number of rounds that a command asked for, so that `--resume` goes on to it.

That is `rounds`, or for a Flower app the keys of its run config with such a name.
"""

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from device_agents.stored import require_known, write_text
from hgc_fl.errors import InputError
from hgc_fl.records.history import EVENTS, Line, read_lines

FORMAT_VERSION = 1
_FILE = "target.json"
_ROUNDS_KEY = re.compile(r"(?i)(.*[-_.])?rounds")


@dataclass(frozen=True)
class Target:
    """The number of rounds that the run in the folder `out` was asked to reach.

    `written` is the settings as the user's files have them, without the command's flags.
    """

    out: Path
    written: Mapping[str, Any]

    def recall(self) -> dict[str, int]:
        """Return the rounds that a flag asked for, by key, for a resumed run to go on to.

        A key is left out if its value in the user's file has changed since. All are left out if the
        run has finished, since resuming it can only mean going further, to the file's number.
        """
        path, events = self.out / _FILE, read_lines(self.out / EVENTS)
        if events and events[-1].get("status") == "finished":
            return {}
        if not (found := read_lines(path)):
            return self._of_earlier_release(events)
        require_known(found[0].get("version", 0), FORMAT_VERSION, path, InputError)
        asked, written = found[0].get("asked", {}), found[0].get("written", {})
        return {
            key: rounds
            for key, rounds in asked.items()
            if key in self.written and self.written[key] == written.get(key) != rounds
        }

    def keep(self, used: Mapping[str, Any]) -> None:
        """Save the numbers of rounds among the settings `used`, beside those in the files."""
        asked = {k: v for k, v in used.items() if _ROUNDS_KEY.fullmatch(k) and type(v) is int}
        written = {key: self.written[key] for key in asked}
        document = {"version": FORMAT_VERSION, "asked": asked, "written": written}
        write_text(self.out / _FILE, json.dumps(document) + "\n")

    def _of_earlier_release(self, events: list[Line]) -> dict[str, int]:
        """Return the rounds to resume to, for a folder without `target.json`.

        Such a folder does not say whether a flag or the file gave the rounds, so the larger counts.
        """
        starts = [line for line in events if line["event"] == "RunStarted"]
        if starts and self.written.keys() == {"rounds"}:
            return {"rounds": max(starts[-1]["rounds"], self.written["rounds"])}
        return {}
