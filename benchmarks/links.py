"""Rounds on links of limited rate, from real kits in network namespaces. It needs root."""

import math
import os
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from unittest import mock

import numpy as np

from benchmarks import bits as accuracy
from benchmarks import links_stock
from benchmarks.bench import Row, peak_mb, released
from hgc_fl.fleet import load_fleet
from tests.harness.limited import LimitedFleet
from tests.harness.runs import Run

APP = Path(__file__).with_name("links_app")
SITES, WORKERS, PARTITIONS, MBIT, SITE_MBIT = 2, 4, 8, 50, 100

_PAYLOAD = 1448 / 1514
"""The share of an Ethernet frame that is TCP's data."""
_FIRST_ROUND = 5
_CNN_TARGET = 90
"""In percent of MNIST's first thousand test images."""


def limit_s(megabytes, seconds):
    """Return the shortest round that the rates allow, with the best number of busy workers.

    Every byte is passed on as it comes, the workers are served in turn, and copying is free.
    """
    uplink_s, site_s = (8 * megabytes / _PAYLOAD / mbit for mbit in (MBIT, SITE_MBIT))
    best = math.inf
    for busy in range(1, WORKERS + 1):
        loads = map(len, np.array_split(range(PARTITIONS // SITES), busy))
        done = sorted(max(uplink_s, n * site_s) + k * seconds for n, k in enumerate(loads, 1))
        uploaded = max(end + (busy - n) * site_s for n, end in enumerate(done))
        best = min(best, max(uploaded, done[-1] + uplink_s))
    return best


@dataclass(frozen=True)
class Served:
    """A finished run on limited links, with its flags, its traffic and its agents' peak memory."""

    run: Run
    flags: tuple
    uplink_mb: tuple[float, float]
    """Down and up in a round, as the kernel counts them."""
    peaks_mb: dict[str, float]

    @property
    def round_s(self):
        return _round_s(self.run)

    def row(self, measure, beside_s, limit=None, faster=False):
        """Return the row of this run's steady round, with its mean from round 1."""
        whole_s = self.run.mean_ms() / 1e3
        return Row(measure, self.round_s, beside_s, "s", limit, faster, whole=whole_s)


def _round_s(run):
    return run.mean_ms(_FIRST_ROUND) / 1e3


@cache
def _serve(scratch, trained_mb, seconds, frozen_mb=0, rounds=10, more="", bits=32):
    """Serve the sleeping app on limited links, once for the same arguments.

    `seconds` is a partition's time, and `more` holds further keys of the run config.
    """
    config = f"trained-mb={trained_mb} frozen-mb={frozen_mb} seconds={seconds} rounds={rounds}"
    flags = ("--run-config", f"{config} {more}".strip(), *(("--bits", bits) if bits != 32 else ()))
    folder = scratch / f"links-{trained_mb}-{frozen_mb}-{seconds}{more}-{bits}"
    run = Run(folder / "run")
    with LimitedFleet(SITES, WORKERS, MBIT, SITE_MBIT) as fleet:
        fleet.start(folder, f"[training]\nshards = {PARTITIONS}", "--app", APP)
        with fleet.serving(run, *flags):
            counts = []
            for number in (_FIRST_ROUND - 1, rounds - 1):
                run.until_round(number, 900)
                counts.append(fleet.network.carried("g1"))
            peaks = {
                device: _agents_peak_mb(process.pid) for device, process in fleet.processes.items()
            }
            run.wait(timeout_s=900)
    carried = (np.diff(counts, axis=0)[0] / 1e6 / (rounds - _FIRST_ROUND)).tolist()
    return Served(run, flags, tuple(carried), peaks)


def _agents_peak_mb(pid):
    """Return the peak memory of the agent that `start.sh` runs, or has become."""
    children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
    agent = next(
        p for p in (pid, *children) if "agent.pyz" in Path(f"/proc/{p}/cmdline").read_text()
    )
    return peak_mb(agent)


def links(bench):
    """Measure a round of 5 MB, how well the links are measured, and how well they are emulated."""
    ours, limit = _serve(bench.scratch, 5, 2.0), limit_s(5, 2.0)
    yield ours.row("5 MB, partitions of 2 s, beside the limit", limit, 1.25)
    profile = load_fleet(ours.run.out / "profile.toml")
    for key, true in (("mbit", MBIT), ("site_mbit", SITE_MBIT)):
        rates = [getattr(gateway, key) or math.inf for gateway in profile.gateways]
        pair = max(
            (sorted((rate, true), reverse=True) for rate in rates), key=lambda p: p[0] / p[1]
        )
        yield Row(f"The higher of true and measured {key}, beside the lower", *pair, "Mbit/s", 1.15)
    devices = [device for gateway in profile.gateways for device in (gateway, *gateway.worker)]
    worst = max(device.failure_rate or 0.0 for device in devices)
    yield Row("The highest failure rate on these clean links, beside 0.1", worst, 0.1, "", 1)
    emulated = bench.emulate(ours.run.out / "profile.toml", "--app", APP, *ours.flags)
    pair = sorted((_round_s(emulated), ours.round_s), reverse=True)
    yield Row("The longer of emulated and real round, beside the shorter", *pair, "s", 1.15)


def links_stock_flower(bench):
    """Compare a round of 5 MB with stock Flower's on the same links."""
    with LimitedFleet(SITES, WORKERS, MBIT, SITE_MBIT) as fleet:
        theirs = links_stock.round_seconds(fleet, bench.scratch, 5, 2.0)
    ours = _serve(bench.scratch, 5, 2.0)
    yield ours.row("5 MB, partitions of 2 s, beside stock Flower", theirs, 1.6, faster=True)


def links_unwrapped(bench):
    """Measure what `CodedStrategy` gains on limited links."""
    wrapped, unwrapped = (
        _serve(bench.scratch, 5, 2.0),
        _serve(bench.scratch, 5, 2.0, more="wrapped=false"),
    )
    measure = "5 MB, partitions of 2 s, wrapped, beside unwrapped"
    yield wrapped.row(measure, unwrapped.round_s, faster=True)


def links_short(bench):
    """Measure a round whose partitions take little time beside its transfers."""
    ours = _serve(bench.scratch, 5, 0.1)
    yield ours.row("5 MB, partitions of 0.1 s, beside the limit", limit_s(5, 0.1), 1.3)


def links_release(bench):
    """Compare ten rounds of 5 MB with release 0.2.0's, also where each first call is slow."""
    environment = {"PYTHONPATH": str(released(bench, "0.2.0")), "PYTHONSAFEPATH": "1"}
    for what, more in (("", ""), (", first calls of 2 s", "loading-seconds=2.0")):
        ours = _serve(bench.scratch, 5, 0.1, more=more).run
        with mock.patch.dict(os.environ, environment):
            theirs = _serve(bench.scratch / "by-release", 5, 0.1, more=more).run
        for rounds, first in (("from round 1", 1), ("steady round", _FIRST_ROUND)):
            measure = f"5 MB, partitions of 0.1 s{what}: {rounds}, beside release 0.2.0"
            yield Row(measure, ours.mean_ms(first) / 1e3, theirs.mean_ms(first) / 1e3, "s", 1)


def links_bits(bench):
    """Compare rounds and traffic at 8, 16 and 64 bits with those at 32."""
    usual = _serve(bench.scratch, 5, 0.1)
    for bits, limit in ((8, 0.4), (16, 0.62), (64, None)):
        ours, measure = _serve(bench.scratch, 5, 0.1, bits=bits), f"{bits} bits, beside 32"
        yield ours.row(f"5 MB, partitions of 0.1 s, {measure}", usual.round_s, limit)
        pair = sum(ours.uplink_mb), sum(usual.uplink_mb)
        yield Row("Their bytes on an uplink, down and up", *pair, "MB")


def links_bits_large(bench):
    """Measure the round and the memory for a model of 45 MB at 8 bits."""
    ours = _serve(bench.scratch, 45, 2.0, rounds=7, bits=8)
    limit = limit_s(45 * 260 / 1024, 2.0)
    yield ours.row("45 MB, partitions of 2 s, 8 bits, beside the limit", limit)
    yield from _memory(ours)


def links_bits_cnn(bench):
    """Compare the time in which `cnn` reaches an accuracy with stock Flower's, at 32 and 8 bits.

    Stock Flower's clients sleep for a shard's time, and exchange as many bytes as `cnn` has. The
    time to the target is a round's, times the rounds that `simulate --train` needs. Stock Flower is
    given those of 32 bits.
    """
    keys = accuracy.settings("cnn", bench.data_dir) | {"rounds": 9, "evaluate-every": 0}
    del keys["scheme"]
    flags = [
        part for key, value in keys.items() if value is not None for part in (f"--{key}", value)
    ]
    folder, rounds_s = bench.scratch / "links-cnn", {}
    with LimitedFleet(SITES, WORKERS, MBIT, SITE_MBIT) as fleet:
        fleet.start(folder, '[training]\ntask = "cnn"')
        for bits in (32, 8):
            with fleet.serving(run := Run(folder / f"run-{bits}"), *flags, "--bits", bits):
                rounds_s[bits] = _round_s(run.wait(timeout_s=900))
    megabytes = sum(array.nbytes for array in run.model.values()) / 1e6
    sites = load_fleet(run.out / "profile.toml").gateways
    shard_s = min(worker.shard_ms for site in sites for worker in site.worker) / 1e3
    with LimitedFleet(SITES, WORKERS, MBIT, SITE_MBIT) as fleet:
        theirs = links_stock.round_seconds(fleet, folder, megabytes, shard_s)
    needed = {bits: _rounds_to_target(bits, bench.data_dir) for bits in rounds_s}
    for bits, ours in rounds_s.items():
        what = f"{bits} bits, beside stock Flower"
        yield Row(f"A round of cnn, {what}", ours, theirs, "s", faster=True)
        measure = f"Its time to {_CNN_TARGET}% (round {needed[bits]}), {what}"
        yield Row(measure, needed[bits] * ours, needed[32] * theirs, "s", faster=True)


def _rounds_to_target(bits, data_dir):
    curve = accuracy.curve("cnn", bits, 0, data_dir)
    return min(number for number, percent in curve.items() if percent >= _CNN_TARGET)


def links_evaluation(bench):
    """Measure what federated evaluation adds to a round and to its traffic."""
    ours = _serve(bench.scratch, 5, 2.0, more="evaluate=true")
    yield ours.row("5 MB with evaluation, beside the limit without", limit_s(5, 2.0))
    yield Row("Its bytes down an uplink, beside the model's", ours.uplink_mb[0], 5, "MB", 1.15)


def links_large(bench):
    """Measure the round and the memory for a model of 45 MB."""
    ours = _serve(bench.scratch, 45, 2.0, rounds=7)
    yield ours.row("45 MB, partitions of 2 s, beside the limit", limit_s(45, 2), 1.25)
    yield from _memory(ours)


def _memory(ours):
    """Yield the peak memory of gateways and of workers in a run of 45 MB."""
    for role, allowed in (("gateway", 60 + (WORKERS + 4) * 45), ("worker", 60 + 4 * 45)):
        peak = max(mb for name, mb in ours.peaks_mb.items() if ("/" in name) == (role == "worker"))
        yield Row(f"A {role}'s peak memory in it, beside its allowance", peak, allowed, "MB", 1)


def links_frozen(bench):
    """Measure a model that is mostly frozen, beside its trained part alone."""
    small, ours = _serve(bench.scratch, 1, 2.0), _serve(bench.scratch, 1, 2.0, frozen_mb=44)
    yield ours.row("1 MB trained of 45 MB, beside 1 MB", small.round_s, 1.2)
    pair = sum(ours.uplink_mb), sum(small.uplink_mb)
    yield Row("Their bytes on an uplink, down and up", *pair, "MB", 1.1)
