"""Rules for the source as a whole."""

import ast
from collections import defaultdict

from rehearsals.runs import ROOT


def test_no_two_classes_share_a_name():
    homes = defaultdict(list)
    for package in ("broker", "device_agents", "hgc_fl"):
        for path in (ROOT / package).rglob("*.py"):
            for node in ast.walk(ast.parse(path.read_bytes())):
                if isinstance(node, ast.ClassDef):
                    homes[node.name].append(str(path.relative_to(ROOT)))
    assert homes["Link"] == ["device_agents/mqtt/link.py"]
    assert {name: paths for name, paths in homes.items() if len(paths) > 1} == {}
