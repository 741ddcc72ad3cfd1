"""Decides which boards one `hgc-fl deploy` is for, and remembers where devices were put."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from device_agents.kit.manifest import some
from device_agents.protocol.names import gateway_of
from hgc_fl.errors import InputError
from hgc_fl.fleet import Fleet
from hgc_fl.provisioning.boards.deployment import (
    FAILED,
    REMOVED,
    UNREACHED,
    BoardResult,
    Deployment,
)
from hgc_fl.provisioning.boards.places import (
    RECORD_FILE,
    Place,
    matches,
    places_of,
    read_deployed,
    write_deployed,
)
from hgc_fl.provisioning.kits.members import earlier_fleet, keep_names
from hgc_fl.provisioning.project import marks_of
from hgc_fl.provisioning.topology import SERVER


class Rollout:
    """One `hgc-fl deploy`: the devices that match the globs `only`, and their former boards.

    `out` is the folder of kits. Making a rollout checks the input, and changes nothing.
    """

    def __init__(
        self,
        fleet: Fleet,
        out: Path,
        only: Sequence[str],
        tell: Callable[[str], None],
        take_over: bool,
    ) -> None:
        fleet, kept = keep_names(fleet, earlier_fleet(out / SERVER))
        in_file = {name: listed for listed, name in kept.items()}

        def chosen(device: str, globs: Sequence[str] = only) -> bool:
            """Return whether `globs` match a device's name in its kit, or in the fleet file."""
            return matches([device, in_file.get(device, device)], globs)

        self._out, self._tell = out, tell
        self._recorded, listed = read_deployed(out), places_of(fleet)
        self._deployment = Deployment(tell, self._recorded, take_over)
        self._devices = list(filter(chosen, fleet.devices))
        self._places = [place for place in listed if chosen(place.device)]
        self._by_hand = set(fleet.devices).difference(place.device for place in listed)
        left = sorted(self._recorded.difference(listed))
        self._former = [p for p in left if chosen(p.device) and p.device not in self._by_hand]
        if not (listed or self._former):
            raise InputError(
                f'{fleet.source}: no device has ssh; add keys such as ssh = "pi@192.168.1.20", '
                "or use `hgc-fl provision` and install by hand"
            )
        for glob in only:
            if not any(chosen(place.device, [glob]) for place in (*listed, *self._former)):
                names = some([place.device for place in listed], 8)
                raise InputError(f"--only {glob} matches no device with ssh; choose from {names}")

    @property
    def outcomes(self) -> dict[Place, BoardResult]:
        """The result at each place. A former board is here only if something was done to it."""
        found = self._deployment.outcomes
        return {place: found[place] for place in (*self._places, *self._former) if place in found}

    @property
    def failed(self) -> list[str]:
        return [place.device for place, end in self.outcomes.items() if end.state == FAILED]

    @property
    def to_check(self) -> list[str]:
        """The devices that can answer the doctor, since neither they nor their gateway failed."""
        failed = set(self.failed)
        return [d for d in self._devices if not failed & {d, gateway_of(d)}]

    def update(self, kits: Mapping[str, Path]) -> None:
        """Install `kits`, which are folders by device, and uninstall from former boards."""
        if by_hand := [device for device in self._devices if device in self._by_hand]:
            self._tell(f"note: there is no ssh for {some(by_hand, 8)}; install those kits by hand")
        write_deployed(self._out, self._recorded.union(self._places))
        self._deployment.marks = marks_of(self._out)
        self._deployment.update({p: kits[p.device] for p in self._places}, self._former)
        self._record(self._recorded.union(self._places))

    def remove(self) -> None:
        """Uninstall the chosen devices from their boards."""
        self._deployment.marks = marks_of(self._out)
        self._deployment.remove(self._places, self._former)
        self._record(self._recorded)

    def _record(self, places: set[Place]) -> None:
        """Store those of `places` that may still hold our devices, and note silent former ones."""
        found = self._deployment.outcomes
        gone = {place for place, outcome in found.items() if outcome.state == REMOVED}
        never = {p for p in self._places if not self._deployment.reached(p)} - self._recorded
        write_deployed(
            self._out, places - gone - never - self._deployment.vacated - self._deployment.foreign
        )
        for place in self._former:
            if place in found and found[place].state == UNREACHED:
                self._tell(
                    f"note: {place.ssh} does not answer, and may still run {place.device}; each "
                    f"deploy tries it again, until you delete it from {self._out / RECORD_FILE}"
                )
