"""Decides which libraries a worker's fork server imports, and tells of imports that cost time."""

from __future__ import annotations

from collections.abc import Mapping

from device_agents.compute.app_project import AppProject
from device_agents.compute.processes.guessing import guess
from device_agents.compute.processes.import_watcher import THE_APP
from device_agents.compute.processes.libraries import Libraries, shareable_for, top_package

_MAX_CORRECTIONS = 2
"""After this many wrong guesses at how the app imports its libraries, none is shared."""

_NOTED_S, _NOTED_SHARE = 1.0, 0.1
"""The user hears of a package once importing it again has cost this long, and this share of the
time of the app's calls."""

_SLOW_IMPORT = "workers spend much of their time importing {}, in each new process of a partition; "
_ADVICE_FOR_APP = "move what is slow there, such as loading data, into the functions that need it"
_ADVICE_TO_NAME = (
    'to import it once, add shared-libraries = ["{}"] to [tool.hgc-fl] in pyproject.toml'
)
_ADVICE_IF_UNSAFE = (
    "processes cannot share it, since importing it {}, so import it only where it is needed"
)
_ADVICE_IF_MISGUESSED = (
    "it cannot be shared while the app has its own copy of a library, or imports one under "
    "environment variables that differ from process to process"
)


class Sharing:
    """The `libraries` that a worker's fork server should import for an app.

    They begin as a guess, and follow what the partitions' processes report. `packages` are those
    that may be among them.
    """

    def __init__(self, project: AppProject) -> None:
        self.libraries, self.packages = guess(project), shareable_for(project)
        self._corrections = 0
        self._unsafe: dict[str, str] = {}
        """What the import of each package does that a fork cannot inherit."""
        self._repeated_s: dict[str, float] = {}
        """The time that has gone into importing each package, apart from its first import."""
        self._calls_s = 0.0

    def correct(self, libraries: Libraries) -> None:
        """Replace a wrong guess with the `libraries` as the app has imported them."""
        self._corrections += 1
        self.libraries = libraries if self._corrections < _MAX_CORRECTIONS else {}

    def exclude(self, package: str, reason: str) -> None:
        """Stop sharing a package. `reason` says what its import does, as in "starts a thread"."""
        self._unsafe[package] = reason
        self.packages -= {package}
        self.libraries = {k: v for k, v in self.libraries.items() if top_package(k) != package}

    def extend(self, imported: Libraries) -> Libraries:
        """Add the libraries that a process had to import itself. Return those that are new."""
        if self._corrections >= _MAX_CORRECTIONS:
            return {}
        new = {
            name: variables for name, variables in imported.items() if name not in self.libraries
        }
        self.libraries.update(new)
        return new

    def count(self, import_s: Mapping[str, float], call_s: float) -> None:
        """Record a call's time, and the time that its process has spent importing each package."""
        self._calls_s += call_s
        for package, seconds in import_s.items():
            is_repeat = package in self._repeated_s
            self._repeated_s[package] = self._repeated_s[package] + seconds if is_repeat else 0.0

    def notes(self) -> list[str]:
        """Return advice for the user on each package whose imports take much of the time."""
        least_s = max(_NOTED_S, _NOTED_SHARE * self._calls_s)
        slow = (package for package, seconds in self._repeated_s.items() if seconds > least_s)
        return [
            _SLOW_IMPORT.format(package or "the app's own modules") + self._advice(package)
            for package in slow
        ]

    def _advice(self, package: str) -> str:
        """Return what the user can do about a package that each new process imports."""
        if package == THE_APP:
            return _ADVICE_FOR_APP
        if package in self._unsafe:
            return _ADVICE_IF_UNSAFE.format(self._unsafe[package])
        if package in self.packages or self._corrections >= _MAX_CORRECTIONS:
            return _ADVICE_IF_MISGUESSED
        return _ADVICE_TO_NAME.format(package)
