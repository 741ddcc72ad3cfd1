"""What the last run of a job measured, kept in the server's kit for the first plan of the next."""

import hashlib
import json
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Self

from pydantic import TypeAdapter

from device_agents.protocol.messages import USUAL_BITS, Job
from device_agents.stored import require_known, write_text
from hgc_fl.planning.model.profile import Profile

FORMAT_VERSION = 1


@dataclass(frozen=True)
class SavedTimings:
    """The file with one job's timings. It only saves a few rounds, so its errors are ignored."""

    path: Path

    @classmethod
    def of(cls, folder: Path, job: Job, bits: int = USUAL_BITS) -> Self:
        """Return the file in `folder` for this job.

        Jobs share a file if they differ only in what leaves their times alone, like the seed. Each
        number of `bits` for an element has its own file.
        """
        key = job.task, job.shards, job.batch_size, job.input_shape, job.fingerprint
        name = hashlib.sha256(repr(key).encode()).hexdigest()[:16]
        return cls(folder / (f"{name}.json" if bits == USUAL_BITS else f"{name}-{bits}.json"))

    def load(self, fleet: Profile) -> Profile | None:
        """Return `fleet` with the saved timings, or None if there are none.

        A device that is new gets the timings of the slowest saved one.
        """
        try:
            document = json.loads(self.path.read_bytes())
            stored = TypeAdapter(Profile).validate_python(document["profile"])
            require_known(document["version"], FORMAT_VERSION, self.path, ValueError)
            slowest_site = max(stored, key=lambda gateway: gateway.transfer_ms)
            slowest = max((w for g in stored for w in g.workers), key=lambda w: w.shard_ms)
        except (OSError, ValueError, KeyError, TypeError):
            return None
        sites = []
        for gateway in fleet:
            site = next((g for g in stored if g.name == gateway.name), slowest_site)
            known = {worker.name: worker for worker in site.workers if site.name == gateway.name}
            workers = tuple(
                replace(known.get(w.name, slowest), name=w.name, max_shards=w.max_shards)
                for w in gateway.workers
            )
            sites.append(replace(site, name=gateway.name, workers=workers))
        return tuple(sites)

    def save(self, profile: Profile) -> None:
        """Write the timings, for the next run of this job."""
        document = {"version": FORMAT_VERSION, "profile": [asdict(site) for site in profile]}
        with suppress(OSError):
            write_text(self.path, json.dumps(document) + "\n")
