"""Installs and removes kits on many boards in parallel, over ssh.

Each board is first asked what it runs, so a deployment can be repeated safely.
"""

from collections.abc import Callable, Collection, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass, field
from pathlib import Path

from device_agents.kit.manifest import MANIFEST_FILE, Manifest, file_digest, path_of, some
from hgc_fl.provisioning.boards.places import Place
from hgc_fl.provisioning.files import render
from hgc_fl.provisioning.project import UNMARKED
from hgc_fl.provisioning.ssh import BoardError, Ssh

INSTALLED, UNCHANGED, REMOVED, FAILED = "installed", "unchanged", "removed", "failed"
UNREACHED = "unreached"
"""The state of a device's former board that did not answer. It may be off for good, so that is no
failure."""

_PROGRESS = "installing "
"""How those lines of `install.sh` begin that are shown as they come."""

_MAX_PARALLEL_BOARDS = 64
_REMINDER_S = 30.0
_DESCRIBE_S = 300.0
_INSTALL_S = 3 * 3600.0
"""pip may have to fetch torch over a site's one link, for all of its boards."""


@dataclass(frozen=True)
class BoardResult:
    """How a deployment ended for one device. `state` is `INSTALLED`, `FAILED` and so on."""

    state: str
    problem: str = ""


@dataclass
class _Board:
    """What a board said of itself.

    For each role that is installed, `roles` has the manifest's digest and the device's name, and
    `projects` the mark of the project that installed it.
    """

    identity: str = ""
    roles: dict[str, tuple[str, str]] = field(default_factory=dict)
    projects: dict[str, str] = field(default_factory=dict)

    def hear(self, line: str) -> None:
        """Parse one line of the board's answer to `describe` in `session.sh`."""
        if line.startswith("hgc-fl board "):
            self.identity = line
        elif line.startswith("hgc-fl project "):
            role, mark = line.split()[2:4]
            self.projects[role] = mark
        elif line.startswith("hgc-fl role "):
            role, digest, device = f"{line} ".split(" ", 4)[2:]
            self.roles[role] = digest, device.rstrip()


class Deployment:
    """One pass over a project's boards. It leaves each device's result in `outcomes`.

    `tell` prints progress. `recorded` are the places of this project's earlier deployments. With
    `take_over`, what another project has on a board is deleted. Without, it is left alone.
    """

    def __init__(
        self, tell: Callable[[str], None], recorded: Collection[Place], take_over: bool
    ) -> None:
        self.outcomes: dict[Place, BoardResult] = {}
        self.vacated: set[Place] = set()
        """Former places whose device has gone already, or is being replaced by another."""
        self.foreign: set[Place] = set()
        """Places where another project's device runs."""
        self.marks: Collection[str] = ()
        """What a board may call this project."""
        self._tell, self._recorded, self._take_over = tell, recorded, take_over
        self._former: Collection[Place] = ()
        self._ssh = Ssh()
        self._boards: dict[str, _Board] = {}

    def reached(self, place: Place) -> bool:
        """Return whether the board of `place` has answered."""
        return place.ssh in self._boards

    def update(self, kits: Mapping[Place, Path], former: Collection[Place]) -> None:
        """Install `kits` where they differ, and uninstall from the `former` places of devices."""
        self._former = former
        self._describe([*kits, *former])
        self._find_foreign(kits)
        self._forget_old_addresses(kits)
        claimed: dict[tuple[str, str], Place] = {}
        for place in self._undecided(kits):
            other = claimed.setdefault((self._boards[place.ssh].identity, place.role), place)
            if other != place:
                problem = f"{other.device} and {place.device} are on one board; "
                problem += "correct `ssh` for one of them in the fleet file"
                self._fail([other, place], BoardError(problem))
        for place in self._undecided(kits):
            digest, _ = self._boards[place.ssh].roles.get(place.role, ("", ""))
            if digest == file_digest(kits[place] / MANIFEST_FILE):
                self._succeed(place, UNCHANGED)
        # A new ssh that does not answer may be a misspelling of the device's former one.
        unreached = {place.device for place in kits if not self.reached(place)}
        leaving = [p for p in self._still_occupied(former, claimed) if p.device not in unreached]
        self._install_or_uninstall([*leaving, *self._undecided(kits)], kits)

    def remove(self, places: Collection[Place], former: Collection[Place]) -> None:
        """Uninstall from `places`, and from those of `former` that still run their device."""
        self._former = former
        self._describe([*places, *former])
        self._find_foreign(places)
        self._install_or_uninstall(
            [*self._still_occupied(former, ()), *self._undecided(places)], {}
        )

    def _forget_old_addresses(self, places: Iterable[Place]) -> None:
        """Drop a silent former address of each device that already runs at its new address.

        The board has only changed its address, so there is nothing to uninstall.
        """
        new = [place for place in self._undecided(places) if place not in self._recorded]
        moved = {place.device for place in new if self._runs_own_device(place)}
        for place in self._former:
            if place.device in moved and not self.reached(place):
                self.vacated.add(place)
                del self.outcomes[place]

    def _is_foreign(self, place: Place) -> bool:
        """Return whether another project has installed this role on the board."""
        mark = self._boards[place.ssh].projects.get(place.role)
        if mark == UNMARKED:
            return not any((p.ssh, p.role) == (place.ssh, place.role) for p in self._recorded)
        return mark is not None and mark not in self.marks

    def _runs_own_device(self, place: Place) -> bool:
        """Return whether the board has this project's device of that name."""
        _, device = self._boards[place.ssh].roles.get(place.role, ("", ""))
        return device == place.device and not self._is_foreign(place)

    def _find_foreign(self, places: Iterable[Place]) -> None:
        """Note the places that another project has, and fail them unless they are taken over."""
        for place in filter(self._is_foreign, self._undecided(places)):
            self.foreign.add(place)
            if not self._take_over:
                _, device = self._boards[place.ssh].roles.get(place.role, ("", ""))
                problem = (
                    f"{place.ssh} runs {device or 'a ' + place.role} of another project, or of "
                    "another folder of kits; add --take-over to delete that, with all its data"
                )
                self._fail([place], BoardError(problem))

    def _still_occupied(
        self, former: Iterable[Place], claimed: Collection[tuple[str, str]]
    ) -> list[Place]:
        """Return the `former` places that still run their device, and mark the rest as vacated.

        A place is also vacated if its board and role are `claimed` by a kit that will replace it.
        """
        reached = [place for place in former if self.reached(place)]
        for place in reached:
            if (
                not self._runs_own_device(place)
                or (self._boards[place.ssh].identity, place.role) in claimed
            ):
                self.vacated.add(place)
        return [place for place in reached if place not in self.vacated]

    def _describe(self, places: Iterable[Place]) -> None:
        """Ask each board what it runs, and keep the answers."""

        def describe(target: str, _: list[Place]) -> None:
            board = _Board()
            self._ssh.run(target, {"request": b"describe\n"}, board.hear, _DESCRIBE_S)
            if not board.identity:
                raise BoardError(f"{target} does not run commands; check that it gives a shell")
            self._boards[target] = board

        self._on_each_board(places, describe)

    def _install_or_uninstall(self, places: Iterable[Place], kits: Mapping[Place, Path]) -> None:
        """Install at the `places` that are in `kits`, and uninstall from the others."""

        def change(target: str, own: list[Place]) -> None:
            # Both roles run as one user, so all that is foreign goes before any new key comes.
            for place in self.foreign.intersection(own).intersection(kits):
                self._tell(f"{place.device}: clearing another project's {place.role} from {target}")
                self._run_uninstall_script(place)
            for place in own:
                try:
                    if place in kits:
                        self._install(place, kits[place])
                    else:
                        self._uninstall(place)
                except BoardError as error:
                    self._fail([place], error)

        self._on_each_board(places, change)

    def _install(self, place: Place, kit: Path) -> None:
        """Send a kit to its board, and run its `install.sh`."""

        def hear(line: str) -> None:
            if line.startswith(_PROGRESS):
                self._tell(f"{place.device}: {line}")

        manifest = Manifest.read(kit)
        assert manifest
        paths = [path_of(kit, name) for name in (*manifest.files, MANIFEST_FILE)]
        size_mb = sum(path.stat().st_size for path in paths) / 1e6
        self._tell(f"{place.device}: sending its kit of {size_mb:.1f} MB to {place.ssh}")
        files = {f"kit/{path.relative_to(kit)}": path for path in paths}
        self._ssh.run(place.ssh, {"request": b"install\n", **files}, hear, _INSTALL_S)
        self._succeed(place, INSTALLED)

    def _uninstall(self, place: Place) -> None:
        self._run_uninstall_script(place)
        self._succeed(place, REMOVED)

    def _run_uninstall_script(self, place: Place) -> None:
        """Delete this role from the board, with all its data, whichever project it is of."""
        script = render("uninstall.sh", role=place.role)
        payload = {"request": b"uninstall\n", "kit/uninstall.sh": script}
        self._ssh.run(place.ssh, payload, lambda _: None, _INSTALL_S)
        self.foreign.discard(place)

    def _on_each_board(
        self, places: Iterable[Place], work: Callable[[str, list[Place]], None]
    ) -> None:
        """Call `work` with each ssh target and its places, in parallel, and wait for all.

        A `BoardError` fails the places of that board alone.
        """
        boards: dict[str, list[Place]] = {}
        for place in places:
            boards.setdefault(place.ssh, []).append(place)

        def attempt(target: str) -> None:
            try:
                work(target, boards[target])
            except BoardError as error:
                self._fail(boards[target], error)

        with ThreadPoolExecutor(_MAX_PARALLEL_BOARDS) as pool:
            try:
                jobs = {pool.submit(attempt, target): target for target in boards}
                while pending := wait(jobs, _REMINDER_S).not_done:
                    self._tell(f"waiting for {some(sorted(jobs[job] for job in pending))}")
                for job in jobs:
                    job.result()
            except BaseException:
                self._ssh.close()
                raise

    def _undecided(self, places: Iterable[Place]) -> list[Place]:
        """Return those of `places` that have no outcome yet."""
        return [place for place in places if place not in self.outcomes]

    def _succeed(self, place: Place, state: str) -> None:
        """Record and print that a place has ended in `state`."""
        self.outcomes[place] = BoardResult(state)
        words = {INSTALLED: "installed, and running", REMOVED: f"removed from {place.ssh}"}
        self._tell(f"{place.device}: {words.get(state, 'up to date')}")

    def _fail(self, places: Iterable[Place], error: BoardError) -> None:
        """Record and print `error` for each place. A silent former board is only `UNREACHED`."""
        for place in places:
            if place in self._former and not self.reached(place):
                self.outcomes[place] = BoardResult(UNREACHED, str(error))
                continue
            self.outcomes[place] = BoardResult(FAILED, str(error))
            for line in error.said:
                if not line.startswith(_PROGRESS):
                    self._tell(f"{place.device}: | {line}")
            self._tell(f"{place.device}: FAILED: {error}")


def show_log(place: Place, lines: int, follow: bool, show: Callable[[str], None]) -> None:
    """Give `show` the last `lines` of a device's log, and with `follow` each new one.

    A gateway's log has its broker's lines too. This raises `BoardError`.
    """
    request = f"logs {place.role} {lines} {'--follow' if follow else ''}\n"
    Ssh().run(place.ssh, {"request": request.encode()}, show, None if follow else _DESCRIBE_S)
