"""`seen.json` in the server's kit: when each device was last heard from, in seconds since 1970.

It only adds to what `status` shows, so a file that cannot be read or written is done without.
"""

import json
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from device_agents.stored import require_known, write_text

FORMAT_VERSION = 1
_FILE = "seen.json"


def note_silences(server: Path, silent_s: Mapping[str, float]) -> dict[str, float]:
    """Record that devices were heard so many seconds ago, and return all that is known."""
    seen: dict[str, float] = {}
    with suppress(OSError, ValueError, KeyError, TypeError, AttributeError):
        document = json.loads((server / _FILE).read_bytes())
        require_known(document["version"], FORMAT_VERSION, _FILE, ValueError)
        seen = {device: float(at) for device, at in document["devices"].items()}
    now = time.time()
    for device, seconds in silent_s.items():
        seen[device] = max(seen.get(device, 0.0), round(now - seconds, 1))
    with suppress(OSError):
        write_text(server / _FILE, json.dumps({"version": FORMAT_VERSION, "devices": seen}) + "\n")
    return seen
