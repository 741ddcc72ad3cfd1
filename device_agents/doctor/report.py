"""The doctor's report on one device, and how it is printed."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

_COLUMNS = 80
_WORD = re.compile(r"(?:`[^`]*`|[^ ])+")
"""A word, or a command in backticks, which stays whole so that it can be copied."""


@dataclass(frozen=True)
class Check:
    """The outcome of one check. It has failed if it has a `fix`. With `advice` it is a warning."""

    name: str
    found: str
    fix: str = ""
    advice: str = ""


@dataclass(frozen=True)
class Report:
    """All checks of one device, with `facts` such as its board and its versions."""

    device: str
    version: str
    protocol: int
    facts: dict[str, str]
    checks: list[Check]
    kit: dict[str, str] = field(default_factory=dict)
    """The digests of the parts of its kit. An agent of release 0.1.0 gives none."""

    @classmethod
    def from_json(cls, device: str, document: Any) -> Report:
        """Parse a report from `device`. The sender is known by its topic, not by what it says."""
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
        """Yield the report as lines for a terminal. Without `passed`, omit checks that passed."""
        facts = [f"hgc-fl {self.version}, protocol {self.protocol}"] if self.version else []
        facts += [f"{key} {value}" for key, value in self.facts.items()]
        heading = f"{'ok  ' if self.healthy else 'FAIL'} {self.device}{':' if facts else ''}"
        yield from _wrap(heading, [f"{fact}," for fact in facts[:-1]] + facts[-1:], indent=10)
        for check in self.checks:
            fix = check.fix or check.advice
            if fix or passed:
                mark = "FAIL" if check.fix else "warn" if fix else "ok  "
                yield from _wrap(
                    f"     {mark} {check.name}:", _WORD.findall(check.found), indent=10
                )
            if fix:
                yield from _wrap("          fix:", _WORD.findall(fix), indent=15)


def _wrap(start: str, words: Sequence[str], indent: int) -> Iterator[str]:
    """Yield `start` and `words` in lines of 80 columns, which only a longer word overruns."""
    line = start
    for number, word in enumerate(words):
        may_break = number or len(start) > _COLUMNS // 2  # A long name gets a line to itself.
        if may_break and len(line) + 1 + len(word) > _COLUMNS:
            yield line
            line = " " * indent + word
        else:
            line += f" {word}"
    yield line
