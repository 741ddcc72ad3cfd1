"""Loading a table takes time and memory in step with its size: `python -m benchmarks.tables`."""

import resource
import tempfile
import time
from multiprocessing import get_context
from pathlib import Path

import numpy as np

from hgc_fl.data import load_dataset

ROWS = (250_000, 1_000_000)


def write(path: Path, rows: int) -> None:
    """Write a time, six numbers with decimal commas, and a class."""
    numbers = np.random.default_rng(0).normal(size=(1000, 6))
    lines = (";".join(f"{value:.4f}" for value in row).replace(".", ",") for row in numbers)
    block = "".join(f"10:00:{n % 60:02d};{line};c{n % 5}\n" for n, line in enumerate(lines))
    with path.open("w") as file:
        file.write("time;a;b;c;d;e;f;activity\n")
        file.writelines([block] * (rows // 1000))


def load(path: Path) -> tuple[float, float]:
    """Return the processor's seconds, and the growth of the peak memory in MB."""
    before, started = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.process_time()
    load_dataset(str(path))
    grown = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
    return time.process_time() - started, grown / 1024


def main() -> None:
    for rows in ROWS:
        with tempfile.TemporaryDirectory() as folder, get_context("spawn").Pool(1) as fresh:
            write(path := Path(folder, "table.csv"), rows)
            seconds, peak_mb = fresh.apply(load, [path])
            size_mb = path.stat().st_size / 2**20
            print(f"{rows:,} rows, {size_mb:.0f} MB: {seconds:.1f} s, {peak_mb:.0f} MB")


if __name__ == "__main__":
    main()
