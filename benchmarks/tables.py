"""Whether loading a table takes time and memory in step with its size."""

import time
from multiprocessing import get_context
from pathlib import Path

import numpy as np

from benchmarks.bench import Row, peak_mb
from hgc_fl.data import load_dataset


def write(path: Path, rows: int) -> None:
    """Write a CSV file whose rows have a time, six numbers with decimal commas, and a class."""
    numbers = np.random.default_rng(0).normal(size=(1000, 6))
    lines = (";".join(f"{value:.4f}" for value in row).replace(".", ",") for row in numbers)
    block = "".join(f"10:00:{n % 60:02d};{line};c{n % 5}\n" for n, line in enumerate(lines))
    with path.open("w") as file:
        file.write("time;a;b;c;d;e;f;activity\n")
        file.writelines([block] * (rows // 1000))


def load(path: Path) -> tuple[float, float]:
    """Load a table. Return the processor's seconds, and the growth of the peak memory in MB."""
    before, started = peak_mb("self"), time.process_time()
    load_dataset(str(path))
    return time.process_time() - started, peak_mb("self") - before


def table(bench):
    """Compare loading a million rows with loading a quarter of them.

    The two sizes take turns, so that a change in the machine's speed reaches both.
    """
    paths = [bench.scratch / name for name in ("large.csv", "small.csv")]
    for path, rows in zip(paths, (1_000_000, 250_000), strict=True):
        write(path, rows)
    with get_context("spawn").Pool(1, maxtasksperchild=1) as fresh:
        turns = [[fresh.apply(load, [path]) for path in paths] for _ in range(3)]
    seconds, memory = np.median(turns, axis=0).T
    yield Row("Loading a million rows, beside a quarter of them", *seconds, "s", 5)
    yield Row("The memory that it takes, likewise", *memory, "MB", 5)
