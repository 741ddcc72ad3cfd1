"""What the doctor finds."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Check:
    """A check has failed if, and only if, it has a fix. One with `advice` is a warning."""

    name: str
    found: str
    fix: str = ""
    advice: str = ""


@dataclass(frozen=True)
class Report:
    device: str
    version: str
    protocol: int
    facts: dict[str, str]
    checks: list[Check]
    kit: dict[str, str] = field(default_factory=dict)
    """The digests of the parts of its kit. An agent of release 0.1.0 gives none."""

    @classmethod
    def from_json(cls, device: str, document: Any) -> Report:
        """Read a device's own report. Who it is from is known by its topic, not by what it says."""
        facts = {str(key): str(value) for key, value in document["facts"].items()}
        checks = [
            Check(str(c["name"]), str(c["found"]), str(c["fix"]), str(c.get("advice", "")))
            for c in document["checks"]
        ]
        kit = {str(key): str(value) for key, value in document.get("kit", {}).items()}
        version = str(document["version"])
        if version == "0.1.0" and kit:  # Release 0.2.0 calls itself so too.
            version = "0.2.0"
        return cls(device, version, int(document["protocol"]), facts, checks, kit)

    @property
    def healthy(self) -> bool:
        return not any(check.fix for check in self.checks)

    def lines(self, passed: bool = True) -> Iterator[str]:
        facts = [f"hgc-fl {self.version}, protocol {self.protocol}"] if self.version else []
        facts += [f"{key} {value}" for key, value in self.facts.items()]
        yield f"{'ok  ' if self.healthy else 'FAIL'} {self.device}: {', '.join(facts)}".rstrip(": ")
        for check in self.checks:
            fix = check.fix or check.advice
            if fix or passed:
                mark = "FAIL" if check.fix else "warn" if fix else "ok  "
                yield f"     {mark} {check.name}: {check.found}"
            if fix:
                yield f"          fix: {fix}"
