"""Memory, start-up time, and how both grow with the fleet. It reads Linux's /proc."""

import subprocess
import time
from contextlib import ExitStack, contextmanager
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import psutil

from benchmarks.bench import PAPER_MNIST, Row, memory_mb, peak_mb
from benchmarks.overhead import wide_fleet
from hgc_fl.fleet import load_fleet
from hgc_fl.training.problem import Problem
from tests.harness.kits import kit_of, on_loopback, start_device
from tests.harness.release import unpack_release
from tests.harness.runs import HGC_FL, ROOT, fleet_text, wait_until

_APP = ROOT / "benchmarks" / "links_app"
_IDLE_S = 20
_FOR_EVER = ("--rounds", 1_000_000)


def scale(bench):
    """Measure how the round and the server's memory grow from 20 workers to 200."""
    strong = "shard-ms = 10, jitter-ms = 10, transfer-ms = 50, failure-rate = 0.1"
    for delays, keys in (("no delays", ()), ("delays", (strong, "transfer-ms = 50"))):
        figures = []
        for gateways, workers in ((10, 20), (2, 10)):
            path = bench.write("scale", fleet_text(gateways, workers, "", *keys))
            with _after(bench, 80, path, *bench.mnist, "--scheme", "hgc") as run:
                figures.append((run.mean_ms(10, 80), peak_mb(run.process.pid)))
        times, memory = zip(*figures, strict=True)
        yield Row(f"A round with 10 x 20 workers and {delays}, beside 2 x 10", *times, "ms", 10)
    yield Row("The server's memory, likewise", *memory, "MB", 10)


def agents(bench):
    """Measure the peak memory of gateways and workers, for three sizes of model."""
    fleets = {
        "31 KB": (bench.paper_fleet(), PAPER_MNIST, *bench.mnist),
        "5 MB": (load_fleet(path := wide_fleet(bench, 5, 5, 1)), path),
        "45 MB": (load_fleet(path := wide_fleet(bench, 45, 2, 1)), path),
    }
    for size, (fleet, *arguments) in fleets.items():
        problem, found = Problem.of(fleet), {"worker": [], "gateway": []}
        model_mb, shard_mb = 4 * problem.length / 1e6, problem.shard(0)["x"].nbytes / 1e6
        with _after(bench, 15, *arguments, "--replan-every", 0) as run:
            peaks = {device: peak_mb(pids[-1]) for device, pids in run.processes().items()}
        for gateway in run.plans[-1]["plan"]["gateways"]:
            name, workers = gateway["name"], gateway["workers"]
            found["gateway"].append((peaks[name], 60 + (len(workers) + 4) * model_mb))
            for worker in workers:
                allowed = 60 + len(worker["shards"]) * shard_mb + 4 * model_mb
                found["worker"].append((peaks[f"{name}/{worker['name']}"], allowed))
        for role, pairs in found.items():
            worst = max(pairs, key=lambda pair: pair[0] / pair[1])
            yield Row(
                f"A {role}'s peak memory, {size} model, beside its allowance", *worst, "MB", 1
            )


def idle(bench):
    """Compare the processor time of idle agents with release 0.2.0's, side by side."""
    unpack_release("0.2.0", release := bench.scratch / "release-0.2.0")
    with ExitStack() as stack:
        sides = []
        for code in (ROOT, release):
            path = bench.write(f"idle-{len(sides)}", on_loopback(fleet_text(1, 4)))
            kits = path.with_suffix("")
            subprocess.run([*HGC_FL, "provision", path, "--out", kits], cwd=code, check=True)
            started = {
                d: stack.enter_context(start_device(kits, d)) for d in load_fleet(path).devices
            }
            for device in started:
                log = kit_of(kits, device) / "output.log"
                wait_until(
                    lambda log=log: "connected to" in log.read_text(), f"{device} to connect"
                )
            sides.append([psutil.Process(process.pid) for process in started.values()])
        before = [list(map(_processor_ms, side)) for side in sides]
        time.sleep(_IDLE_S)
        spent = (np.array([list(map(_processor_ms, side)) for side in sides]) - before) / _IDLE_S
    what = "processor time in a second, beside release 0.2.0"
    yield Row(f"An idle gateway's and its broker's {what}", *spent[:, 0], "ms", 1)
    yield Row(f"An idle worker's {what}", *spent[:, 1:].mean(axis=1), "ms", 1)


def _family(process):
    """Return a process and all its descendants."""
    return [process, *process.children(recursive=True)]


def _processor_ms(process):
    """Return the processor time of a process and its descendants.

    It is read from the kernel's scheduler, whose counters are finer than the usual ticks.
    """
    tasks = (Path(f"/proc/{each.pid}/task") for each in _family(process))
    threads = (path for folder in tasks for path in folder.iterdir())
    return sum(int((path / "schedstat").read_text().split()[0]) for path in threads) / 1e6


def per_device(bench):
    """Measure what an emulation has taken by the end of round 1, with 40 workers and 200."""
    totals = []
    for workers in (10, 50):
        path = bench.write("per-device", fleet_text(4, workers, "", "shard-ms = 2000"))
        with _after(bench, 1, path) as run:
            server = psutil.Process(run.process.pid)
            totals.append((_processor_ms(server), _family_mb(server)))
    few, many = np.array(totals)
    further, mean = (many - few) / 160, few / 40
    what = "of each further emulated worker, beside the mean of the first 40"
    yield Row(f"Processor time {what}", further[0], mean[0], "ms")
    yield Row(f"Memory {what}", further[1], mean[1], "MB")


def _family_mb(process):
    """Return the memory of a process and its descendants. A shared page counts once."""
    return sum(each.memory_full_info().pss for each in _family(process)) / 1e6


def growth(bench):
    """Measure whether memory grows from round 200 to round 2,000.

    Shards are mapped from disk and change with the plan, so only other memory counts.
    """
    with _after(bench, 200, "--delay-scale", 0.2, *bench.mnist) as run:
        server = psutil.Process(run.process.pid)
        groups = {
            "an agent": [psutil.Process(pids[-1]) for pids in run.processes().values()],
            "a broker": [child for child in server.children() if child.name() == "mosquitto"],
            "the server": [server],
        }
        early = {p: memory_mb(p.pid, "RssAnon") for group in groups.values() for p in group}
        run.until_round(2000, 900)
        for who, group in groups.items():
            pairs = [(memory_mb(process.pid, "RssAnon"), early[process]) for process in group]
            worst = max(pairs, key=lambda pair: pair[0] / pair[1])
            yield Row(f"Memory of {who} at round 2,000, beside round 200", *worst, "MB", 1.1)


def app_growth(bench):
    """Measure whether the server's memory grows under FedAdam, with a model of 1 MB."""
    config = "rounds=1000 trained-mb=1.0 seconds=0.0 adam=true"
    arguments = (bench.write("app-growth", fleet_text(3, 2)), "-c", config)
    with bench.new_run().running("emulate", *arguments, "--app", _APP) as run:
        sizes = []
        for number in (50, 400):
            run.until_round(number, 900)
            sizes.append(peak_mb(run.process.pid))
        run.stop()
    yield Row("The server's peak memory by round 400, beside round 50", *sizes[::-1], "MB", 1.1)


def start(bench):
    """Measure the time to the first round, and the memory of a whole emulation of `cnn`."""
    started = time.monotonic()
    with _after(bench, 1, PAPER_MNIST, *bench.mnist):
        seconds = time.monotonic() - started
    yield Row("From the command to round 1, 4 x 10, beside its allowance", seconds, 10, "s", 1)
    if not find_spec("torch"):
        return
    with _after(bench, 0, PAPER_MNIST, *bench.mnist, "--task", "cnn") as run:
        server, peak = psutil.Process(run.process.pid), 0

        def sample():
            nonlocal peak
            peak = max(peak, _family_mb(server))
            time.sleep(0.5)
            return run.done >= 3

        run.until(sample, "three rounds of the cnn", 900)
    yield Row("All processes of 4 x 10 with `cnn`, beside their allowance", peak / 1e3, 8, "GB", 1)


@contextmanager
def _after(bench, number, *arguments):
    """Yield an emulation that has finished round `number` and runs on, and end it afterwards."""
    env = {"HGC_BROKER": "mosquitto"}
    with bench.new_run().running("emulate", *arguments, *_FOR_EVER, env=env) as run:
        run.until_round(number, 900)
        yield run
        run.process.terminate()
        run.process.wait(120)
