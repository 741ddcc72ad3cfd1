"""Says which release of Flower last had a module or a name that a project fails to import."""

import re
from importlib.metadata import version
from pathlib import Path

from packaging.version import Version

from hgc_fl.provisioning.kits.requirements import OLDEST_FLWR

_PYTHONS_ERRORS = (
    re.compile(r"No module named '(?P<module>flwr\.[\w.]+)'"),
    re.compile(r"cannot import name '(?P<name>\w+)' from '(?P<module>flwr[\w.]*)'"),
    re.compile(r"module '(?P<module>flwr[\w.]*)' has no attribute '(?P<name>\w+)'"),
)


def old_flower_advice(error: str) -> str:
    """Return advice if an `error` names something that only an older flwr has, or else ""."""
    for found in filter(None, (pattern.search(error) for pattern in _PYTHONS_ERRORS)):
        name = ".".join(filter(None, (found["module"], found.groupdict().get("name"))))
        lines = Path(__file__).with_suffix(".txt").read_text().splitlines()
        last = dict(line.split() for line in lines if not line.startswith("#")).get(name)
        if not last or Version(last) >= Version(version("flwr")):
            continue
        text = f"the last flwr that has {name} is {last}"
        if Version(last) >= Version(OLDEST_FLWR):
            return f"{text}; run `pip install flwr=={last}`, and deploy any boards again"
        return f"{text}, and hgc-fl needs {OLDEST_FLWR} or later, so port the code that uses it"
    return ""
