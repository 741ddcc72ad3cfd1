"""What the doctor finds."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Check:
    """A check has failed if, and only if, it has a fix."""

    name: str
    found: str
    fix: str = ""


@dataclass(frozen=True)
class Report:
    device: str
    version: str
    protocol: int
    facts: dict[str, str]
    checks: list[Check]

    @classmethod
    def from_json(cls, device: str, document: Any) -> Report:
        """Read a device's own report. Who it is from is known by its topic, not by what it says."""
        facts = {str(key): str(value) for key, value in document["facts"].items()}
        checks = [Check(str(c["name"]), str(c["found"]), str(c["fix"])) for c in document["checks"]]
        return cls(device, str(document["version"]), int(document["protocol"]), facts, checks)

    @property
    def healthy(self) -> bool:
        return not any(check.fix for check in self.checks)

    def lines(self, passed: bool = True) -> Iterator[str]:
        facts = [f"hgc-fl {self.version}, protocol {self.protocol}"] if self.version else []
        facts += [f"{key} {value}" for key, value in self.facts.items()]
        yield f"{'ok  ' if self.healthy else 'FAIL'} {self.device}: {', '.join(facts)}".rstrip(": ")
        for check in self.checks:
            if check.fix or passed:
                yield f"     {'FAIL' if check.fix else 'ok  '} {check.name}: {check.found}"
            if check.fix:
                yield f"          fix: {check.fix}"
