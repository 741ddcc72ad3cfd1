"""Data that lives on the devices: memory while it is copied, and healthy rounds afterwards."""

import re
import zipfile
from contextlib import suppress

import numpy as np
import psutil

from benchmarks.bench import Row
from benchmarks.lab import fleet_file, healthy
from tests.harness import forecasts, sensors
from tests.harness.runs import fleet_text, wait_until

_WIDTH = 250
_SITE = """
[training]
rounds = 20
[[gateway]]
name = "site"
worker = [{{ name = "home", data = "{data}", share = "site" }}, {{ name = "pi", count = 2 }}]
"""


def _archive(path, megabytes):
    """Write an .npz of random samples a megabyte at a time, and return its path."""
    rng = np.random.default_rng(0)
    header = {"descr": "<f4", "fortran_order": False, "shape": (1000 * megabytes, _WIDTH)}
    with zipfile.ZipFile(path, "w") as archive:
        with archive.open("x.npy", "w", force_zip64=True) as member:
            np.lib.format.write_array_header_1_0(member, header)
            for _ in range(megabytes):
                member.write(rng.random((1000, _WIDTH), np.float32).tobytes())
        with archive.open("y.npy", "w") as member:
            np.lib.format.write_array(member, rng.integers(3, size=1000 * megabytes))
    return path


def _peak_mb(bench, megabytes):
    """Train on a device's data of that size. Return each process's peak memory, by device.

    Also return how many lines of progress were shown.
    """
    data = _archive(bench.scratch / "data.npz", megabytes)
    peaks, run = _peaks_of(bench, bench.write("site", _SITE.format(data=data)))
    data.unlink()
    return peaks, len(re.findall("reading file|copying to|to be copied", run.output))


def _peaks_of(bench, *arguments):
    """Run `emulate`. Return each process's peak memory in MB, by device, and the run."""
    peaks, run = {}, bench.new_run()
    with run.running("emulate", *arguments):

        def ended():
            for device, pids in {"server": [run.process.pid], **run.processes()}.items():
                with suppress(psutil.Error):
                    rss = psutil.Process(pids[-1]).memory_info().rss / 1e6
                    peaks[device] = max(rss, peaks.get(device, 0))
            return run.process.poll() is not None

        wait_until(ended, "the run to end", 900)
        run.wait()
    return peaks, run


def copying(bench):
    """Measure whether memory grows with the size of the data that devices read and copy."""
    (small, _), (large, lines) = _peak_mb(bench, 100), _peak_mb(bench, 1000)
    for device in ("site/home", "site", "site/pi-1", "server"):
        yield Row(
            f"Peak memory of {device} with 1 GB, beside 100 MB",
            large[device],
            small[device],
            "MB",
            1.2,
        )
    yield Row("Lines of progress while 1 GB is read and copied, beside one", lines, 1, "")


def windows(bench):
    """Measure memory on a log of a million rows, with a window of 100 beside none."""
    log, rng = bench.scratch / "million.csv", np.random.default_rng(0)
    rows = np.column_stack([1.7e9 + np.arange(1e6), rng.normal(size=(1_000_000, 8))])
    names = ",".join(["time", *"abcdefgh"])
    np.savetxt(log, rows, ["%d", *["%.3f"] * 8], ",", header=names, comments="")
    fleets = {
        "on a board": (bench.write("board", fleet_text(1, 1, worker_keys=f'data = "{log}"')),),
        "at the server": (bench.write("server", fleet_text(1, 2)), "--dataset", log),
    }
    for where, fleet in fleets.items():
        usual = (*fleet, "--task", "linear", "--rounds", 200)
        plain, _ = _peaks_of(bench, *usual)
        windowed, _ = _peaks_of(bench, *usual, "--window", 100, "--test-fraction", 0.2)
        for device in ("server", next(name for name in plain if "/" in name)):
            measure = f"Peak memory of {device}, with windows of a log {where}, beside none"
            yield Row(measure, windowed[device], plain[device], "MB", 1.25)


def tests_beside_rounds(bench):
    """Measure what testing on the devices, every ten rounds, adds to a round."""
    logs = {
        f"g/w-{n}": forecasts.write_log(bench.scratch / f"{n}.csv", 50_000, n) for n in range(3)
    }
    text = forecasts.fleet_of(logs).replace('"device"', '"device", shard-ms = 20, transfer-ms = 2')
    usual = (bench.write("tested", text), "--batch-size", 64, "--rounds", 300)
    tested, untested = (
        bench.new_run().complete("emulate", *usual, "--evaluate-every", every) for every in (10, 0)
    )
    yield Row("A round with tests, beside none", tested.mean_ms(), untested.mean_ms(), "ms", 1.1)


def local_rounds(bench):
    """Measure healthy rounds on data that lives on the gateways."""
    text = fleet_file(bench, "rack").read_text()
    for number in (1, 2, 3):
        table = sensors.write_table(bench.scratch / f"g{number}.csv", 1000 * number, seed=number)
        text = text.replace(f'name = "g{number}"', f'name = "g{number}"\ndata = "{table}"')
    path = bench.write("rack-with-data", text)
    uncoded_ms = bench.emulate(path, "--scheme", "uncoded").mean_ms(2)
    yield from healthy("rack, with a table on each gateway", bench.emulate(path), uncoded_ms)
