"""A real app with real training, beside the same app in stock Flower's simulation engine.

It needs the extra `benchmarks`, and root: Ray opens ports on every interface, so both sides run in
a network namespace.
"""

import os
import re
import sys
import time
from pathlib import Path

import numpy as np

from benchmarks.bench import Row
from hgc_fl.data.public.formats import read
from tests.harness.namespaces import Network
from tests.harness.runs import HGC_FL, fleet_text, started

APP = Path(__file__).with_name("cnn_app")
_PARTITIONS, _FIRST_STEADY, _TURNS = 100, 6, 3
_STOCK = f"""
from flwr.simulation import run_simulation
from cnn_app import client_app, server_app
one_core_each = dict(client_resources=dict(num_cpus=1, num_gpus=0))
run_simulation(server_app.app, client_app.app, {_PARTITIONS}, backend_config=one_core_each)
"""


def _write_mnist(data_dir, folder):
    """Save MNIST's training part as a Hugging Face dataset of images."""
    from datasets import Dataset, disable_progress_bars
    from PIL import Image

    disable_progress_bars()
    (images, labels), _ = read("mnist", data_dir)
    columns = {"image": [Image.fromarray(image[0]) for image in images], "label": labels}
    Dataset.from_dict(columns).save_to_disk(folder)


def _measure(command, log, environment):
    """Run a command. Return its seconds, its mean rounds' in ms, and its accuracy in percent."""
    for cached in Path(environment["MNIST_ON_DISK"]).glob("cache-*"):  # From the side before.
        cached.unlink()
    with Network(["host"]) as network:
        began = time.monotonic()
        with started([*network.on("host"), *command], log, environment) as process:
            if process.wait(1800):
                raise RuntimeError(log.read_text()[-3000:])
            whole_s = time.monotonic() - began
    text = log.read_text()
    rounds_ms = 1e3 * np.diff([float(at) for at in re.findall(r"round ended at (\S+)", text)])
    accuracy = 100 * float(re.search(r"last accuracy (\S+)", text)[1])
    return whole_s, rounds_ms.mean(), rounds_ms[_FIRST_STEADY - 1 :].mean(), accuracy


def cnn_app(bench):
    """Compare whole runs of 20 rounds, each of 10 of 100 partitions, with start-up and report.

    Stock Flower runs one client on each core. So does the first fleet, and the two take turns, of
    which the mean counts. The second fleet is a rack.
    """
    _write_mnist(bench.data_dir, folder := bench.scratch / "mnist-on-disk")
    environment = {"MNIST_ON_DISK": str(folder), "HF_HOME": str(bench.scratch / "hf")}
    environment |= {"HF_HUB_OFFLINE": "1", "RAY_USAGE_STATS_ENABLED": "0"}

    def stock():
        log, variables = bench.new_run().log, environment | {"PYTHONPATH": str(APP)}
        return _measure([sys.executable, "-c", _STOCK], log, variables)

    def ours(sites, workers):
        text, run = (
            fleet_text(sites, workers, f"[training]\nshards = {_PARTITIONS}"),
            bench.new_run(),
        )
        command = [*HGC_FL, "emulate", bench.write("cnn", text), "--app", APP, "--out", run.out]
        return _measure(command, run.log, environment)

    cores = len(os.sched_getaffinity(0))
    theirs, same_cores = np.mean([(stock(), ours(1, cores)) for _ in range(_TURNS)], axis=0)
    for fleet, found, limit in ((f"1 x {cores}", same_cores, 1), ("3 x 4", ours(3, 4), None)):
        measures = [("whole run", "s", limit), ("from round 1", "ms"), ("steady round", "ms")]
        measures.append(("last accuracy", "%"))
        for (what, *rest), *pair in zip(measures, found, theirs, strict=True):
            yield Row(f"Torch CNN, {fleet}: {what}, beside stock Flower", *pair, *rest)
