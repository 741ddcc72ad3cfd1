"""What the benchmarks share: a row of the table, and runs that several of them read."""

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from hgc_fl import HierarchicalCode
from hgc_fl.coding.allocation import Group
from hgc_fl.coding.layer import Layer
from hgc_fl.fleet import load_fleet
from hgc_fl.planning.model.delays import sample_delays
from hgc_fl.planning.model.plan import Plan
from hgc_fl.planning.model.rounds import round_ms
from tests.harness.release import unpack_release
from tests.harness.runs import ROOT, Run

PAPER_MNIST = ROOT / "examples" / "paper-mnist.toml"
BROKERS = ("mosquitto", "embedded")


@dataclass(frozen=True)
class Row:
    """A row of the printed table: our figure, the figure beside it, their ratio, and our target.

    `ours / beside` should be at most `limit`. With `faster`, `beside / ours` should be at least
    that, and with `at_least`, `ours / beside` should. Where `ours` is a steady round, `whole` is
    the mean from round 1 on.
    """

    measure: str
    ours: float
    beside: float
    unit: str
    limit: float | None = None
    faster: bool = False
    at_least: bool = False
    whole: float | None = None

    def __str__(self):
        ratio = self.beside / self.ours if self.faster else self.ours / self.beside
        target = ""
        if self.limit is not None:
            is_floor = self.faster or self.at_least
            met = ratio >= self.limit if is_floor else ratio <= self.limit
            target = f"{'>=' if is_floor else '<='} {self.limit:g}{'' if met else ', MISSED'}"
        cells = [f"{_short(value)} {self.unit}".strip() for value in (self.ours, self.beside)]
        if self.whole is not None:
            cells[0] += f" ({_short(self.whole)} from round 1)"
        shown = f"{_short(ratio)} x{' faster' if self.faster else ''}"
        return f"| {' | '.join([self.measure, *cells, shown, target])} |"


def _short(value):
    return f"{value:.0f}" if value >= 100 else f"{value:.1f}" if value >= 10 else f"{value:.2f}"


def memory_mb(pid, field):
    """Return a figure of a process's memory, by its `field` in /proc/PID/status."""
    status = Path(f"/proc/{pid}/status").read_text()
    return int(re.search(rf"{field}:\s*(\d+)", status)[1]) * 1024e-6


def peak_mb(pid):
    return memory_mb(pid, "VmHWM")


@dataclass
class Bench:
    """What each benchmark is given: a scratch folder, MNIST's folder, and the runs so far.

    `code` is a folder whose packages `emulate` runs in place of the installed ones.
    """

    scratch: Path
    data_dir: str | None
    code: Path | None = None
    _runs: dict = field(default_factory=dict)

    @property
    def mnist(self):
        """The flags that select MNIST."""
        return ("--dataset", "mnist", *(("--data-dir", self.data_dir) if self.data_dir else ()))

    def paper_fleet(self, **overrides):
        return load_fleet(PAPER_MNIST, {"data_dir": self.data_dir, **overrides})

    def write(self, name, text):
        """Write a fleet file into the scratch folder, and return its path."""
        path = self.scratch / f"{name}.toml"
        path.write_text(text)
        return path

    def with_code(self, code):
        """Return a bench that emulates with the packages in `code`, and remembers no run yet."""
        return Bench(self.scratch, self.data_dir, code)

    def new_run(self):
        return Run(self.scratch / f"run-{len(list(self.scratch.glob('run-*.log')))}")

    def emulate(self, *arguments, broker="mosquitto"):
        """Return the finished `Run` of an emulation. The same arguments are run only once."""
        if (key := (broker, *arguments)) not in self._runs:
            env = {"HGC_BROKER": broker}
            if self.code:
                env |= {"PYTHONPATH": str(self.code), "PYTHONSAFEPATH": "1"}
            self._runs[key] = self.new_run().complete("emulate", *arguments, env=env)
        return self._runs[key]

    def paper_run(self, scheme):
        """Return a run of 250 rounds of MNIST on the paper's fleet."""
        flags = ("--scheme", scheme, "--rounds", 250)
        return self.emulate(PAPER_MNIST, *self.mnist, *flags)


def released(bench, version="0.1.0"):
    """Return a folder with the files of a release."""
    if not (folder := bench.scratch / f"release-{version}").exists():
        unpack_release(version, folder)
    return folder


def modelled_ms(document, profile):
    """Return the runtime model's mean round for a plan's JSON, on devices as in `profile`."""

    def layer(shards, nodes):
        rows = [node["shards"] for node in nodes]
        matrix = np.array([np.isin(shards, row) for row in rows], float).reshape(len(rows), -1)
        busy, replicas = (
            np.flatnonzero(matrix.any(axis=1)),
            int(matrix.sum()) // max(len(shards), 1),
        )
        groups = [busy.tolist()] if len(busy) else []
        if document["code"] == "repetition":
            groups = _disjoint_covers(busy.tolist(), matrix)
        each = replicas // max(len(groups), 1)
        laid = tuple(Group(tuple(g), tuple(len(rows[n]) for n in g), each) for g in groups)
        return Layer(tuple(shards), matrix, laid, max(replicas - 1, 0))

    gateways, standby = document["gateways"], {}
    for gateway in gateways:
        standby[gateway["name"]] = gateway["standby"]
        standby |= {f"{gateway['name']}/{w['name']}": w["standby"] for w in gateway["workers"]}
    sites = tuple(layer(gateway["shards"], gateway["workers"]) for gateway in gateways)
    code = HierarchicalCode(layer(range(document["shards"]), gateways), sites)
    uses_backups = document["scheme"] == "auto"
    plan = Plan("", document["code"], profile, code, uses_backups=uses_backups, standby=standby)
    return float(round_ms(plan, sample_delays(profile, seed=99)).mean())


def _disjoint_covers(nodes, matrix):
    """Split the `nodes` of a repetition code into groups that each hold every shard once.

    Within a group, a node's shards begin where those of the node before it end.
    """
    groups = []
    for node in sorted(nodes, key=lambda node: matrix[node].argmax()):
        follows = (g for g in groups if matrix[g].sum() == matrix[node].argmax())
        if group := next(follows, None):
            group.append(node)
        else:
            groups.append([node])
    return groups
