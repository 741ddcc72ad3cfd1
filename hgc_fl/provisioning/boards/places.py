"""Which device is on which board: by the fleet file, and by the record of earlier deployments."""

import json
import unicodedata
from collections.abc import Iterable, Sequence
from fnmatch import fnmatchcase
from pathlib import Path
from typing import NamedTuple

from device_agents.protocol.names import is_worker, worker_of
from device_agents.stored import require_known, write_text
from hgc_fl.errors import InputError
from hgc_fl.fleet import Fleet
from hgc_fl.fleet.tables import suggest
from hgc_fl.provisioning.ssh import arguments

FORMAT_VERSION = 1
RECORD_FILE = ".deployed.json"


class Place(NamedTuple):
    """A device, and the ssh target of the board that it is on."""

    device: str
    ssh: str

    @property
    def role(self) -> str:
        return "worker" if is_worker(self.device) else "gateway"


def places_of(fleet: Fleet) -> list[Place]:
    """Return a place for each device that has `ssh`.

    Raise `InputError` if a board would get two gateways, or two workers.
    """
    taken: dict[tuple[str, str], Place] = {}
    for device, table in fleet.boards.items():
        if table.ssh:
            place = Place(device, table.ssh)
            try:
                arguments(place.ssh)
            except InputError as error:
                raise InputError(f"{fleet.source}: {device}: {error}") from None
            if (other := taken.setdefault((place.ssh, place.role), place)) != place:
                raise InputError(
                    f"{fleet.source}: {other.device} and {device} both have ssh = {place.ssh!r}, "
                    f"and a board runs one {place.role}; give each its own, as with {{n}}"
                )
    return list(taken.values())


def find_place(fleet: Fleet, device: str) -> Place:
    """Return the place of the device that a user has named, or raise `InputError`.

    Case is ignored. A worker may go by its own name alone, if no other has it, and with or without
    a final "-1".
    """
    wanted = unicodedata.normalize("NFC", device).casefold()
    for names in ([wanted], [f"{wanted}-1", wanted.removesuffix("-1")]):
        found = [d for d in fleet.devices if d.casefold() in names]
        found = found or [d for d in fleet.devices if worker_of(d).casefold() in names]
        if len(found) == 1:
            for place in places_of(fleet):
                if place.device == found[0]:
                    return place
            raise InputError(
                f"{fleet.source}: {found[0]} has no ssh; add that key, "
                "or run journalctl on its board"
            )
    raise InputError(
        f"{fleet.source}: {device!r} is not the name of exactly one device; "
        f"{suggest(device, fleet.devices)}"
    )


def matches(names: Iterable[str], globs: Sequence[str]) -> bool:
    """Return whether any of `names` matches any of `globs`, ignoring case.

    Without globs everything matches. `*` also matches a slash, so `lab*` is a whole site.
    """
    folded = [unicodedata.normalize("NFC", glob).casefold() for glob in globs]
    return not globs or any(fnmatchcase(n.casefold(), glob) for n in names for glob in folded)


def read_deployed(out: Path) -> set[Place]:
    """Return the places to which the kits in the folder `out` have been deployed."""
    path = out / RECORD_FILE
    try:
        document = json.loads(path.read_bytes())
        require_known(document["version"], FORMAT_VERSION, path, InputError)
        return {Place(*map(str, place)) for place in document["places"]}
    except FileNotFoundError:
        return set()
    except InputError:
        raise
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path}: damaged ({error!r}); delete it, and deploy again") from None


def write_deployed(out: Path, places: Iterable[Place]) -> None:
    """Record the places to which the kits in `out` are deployed, if that folder exists."""
    if out.is_dir():
        document = {"version": FORMAT_VERSION, "places": sorted(places)}
        write_text(out / RECORD_FILE, json.dumps(document, indent=1))
