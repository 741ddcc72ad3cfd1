"""Sampled rounds of an app, beside a longest-first schedule that knows the true times."""

import logging
import multiprocessing
import os
import shutil
import signal
import threading
import time
from pathlib import Path
from statistics import fmean, median

import flwr
import numpy as np
import psutil

from benchmarks.bench import Row, released
from benchmarks.sampled_app.sampler import PARTITIONS, sample_of, seconds_of, slowdown_of
from broker.process import free_port, listening
from device_agents.protocol.names import is_worker
from hgc_fl.fleet import load_fleet
from hgc_fl.fleet.sources import reach_of
from hgc_fl.planning.model.profile import is_in_scope
from tests.harness.runs import ROOT, wait_until

_APP = Path(__file__).with_name("sampled_app")
FIRST_MEASURED = 3
"""The first steady round. Before it, the run is still learning the times."""
_RACK = [{"pi": 4}] * 3
_HETEROGENEOUS = [{"jetson": 1, "pi": 2, "pi3": 1}] * 3
_UNEVEN = [{"pi": 2}, {"pi": 7}, {"pi": 3}]
HOMOGENEOUS = {"sampled": 10, "seconds": 1.0, "sigma": 0.0}
UNEQUAL = {"sampled": 30, "seconds": 0.5, "sigma": 0.8}
"""Run configs: the partitions in a round, their median time, and its logarithm's deviation."""


def _fleet_file(bench, name, sites, with_data):
    """Write a fleet file with these `sites`, and return its path.

    `with_data` gives each device a table as its partition, which may not leave its site.
    """
    (table := bench.scratch / "table.csv").write_text("x,y\n" + "1,2\n" * 1000)
    data = f'data = "{table}"\nshare = "site"\n' if with_data else ""
    text = "" if with_data else f"[training]\nshards = {PARTITIONS}\n"
    for number, boards in enumerate(sites, 1):
        text += f'[[gateway]]\nname = "g{number}"\n{data}'
        for board, count in boards.items():
            for n in range(1, count + 1):
                text += f'[[gateway.worker]]\nname = "{board}-{n}"\n{data}'
    return bench.write(name.replace('"', ""), text)


def limit_s(times, slowdowns, allows=lambda partition, worker: True):
    """Return the length of a longest-first schedule that knows the true times.

    `times` has each partition's seconds, and `slowdowns` the factor on those for each worker. Each
    partition goes to the worker that would end it first, of those that `allows` permits.
    """
    free = dict.fromkeys(slowdowns, 0.0)
    for partition in sorted(times, key=lambda partition: -times[partition]):
        ends = {
            w: free[w] + slowdowns[w] * times[partition] for w in slowdowns if allows(partition, w)
        }
        worker = min(ends, key=ends.get)
        free[worker] = ends[worker]
    return max(free.values())


def _times(number, config, partitions):
    """Return the true seconds of each partition that round `number` samples."""
    sample = sample_of(number, config["sampled"], partitions)
    return {k: seconds_of(k, config["seconds"], config["sigma"]) for k in sample}


def _run(bench, name, sites, config, with_data=False, app=_APP):
    """Emulate the app. Return the run, its fleet, and the app's calls in the measured rounds."""
    path, calls = _fleet_file(bench, name, sites, with_data), bench.scratch / f"{name}.calls"
    calls.write_text("")
    pairs = {**config, "calls": str(calls)}.items()
    text = " ".join(f"{k}={str(v).lower() if isinstance(v, bool) else repr(v)}" for k, v in pairs)
    run = bench.emulate(path, "--app", app, "--run-config", text)
    return (
        run,
        load_fleet(path),
        sum(int(line) >= FIRST_MEASURED for line in calls.read_text().split()),
    )


def _rows(bench, name, sites, config, with_data=False, app=_APP, target=None):
    """Yield a run's round beside `limit_s`, and its calls beside the results that it used."""
    run, fleet, calls = _run(bench, name, sites, config, with_data, app)
    slowdowns = {device: slowdown_of(device) for device in fleet.devices if is_worker(device)}
    reach = reach_of(fleet) if with_data else [""] * PARTITIONS
    times = [_times(number, config, len(reach)) for number in range(1, len(run.rounds) + 1)]
    best_s = [limit_s(own, slowdowns, lambda k, w: is_in_scope(reach[k], w)) for own in times]
    target = target or (1.3 if config["sigma"] else 1.15)
    for what, first in (("steady round", FIRST_MEASURED), ("from round 1", 1)):
        best_ms = 1e3 * fmean(best_s[first - 1 :])
        limit = target if first > 1 or not config["sigma"] else None
        yield Row(f"{name}: {what}", run.mean_ms(first), best_ms, "ms", limit)
    used = config["sampled"] * len(times[FIRST_MEASURED - 1 :])
    yield Row(f"{name}: calls, beside results used ({len(run.plans)} plans)", calls, used, "", 1.1)


def rack_round_ms(bench, name, config):
    """Return the mean round of the app with this run config, on 3 x 4 homogeneous boards."""
    return _run(bench, name, _RACK, config)[0].mean_ms(FIRST_MEASURED)


def sampled(bench):
    """Measure sampled rounds on 3 x 4 homogeneous boards."""
    yield from _rows(bench, "10 homogeneous", _RACK, HOMOGENEOUS)
    yield from _rows(bench, "30 unequal", _RACK, UNEQUAL)
    yield from _rows(bench, "30 unequal, wrapped", _RACK, UNEQUAL | {"wrapped": True})


def sampled_fleets(bench):
    """Measure sampled rounds on heterogeneous boards, and on sites of uneven size."""
    for name, sites in (("Heterogeneous boards", _HETEROGENEOUS), ("Uneven sites", _UNEVEN)):
        yield from _rows(bench, f"{name}, 10 homogeneous", sites, HOMOGENEOUS)
        yield from _rows(bench, f"{name}, 30 unequal", sites, UNEQUAL)


def sampled_few(bench):
    """Measure the hardest case: most partitions have never run, and any may be the large one."""
    yield from _rows(
        bench, "Heterogeneous boards, 10 unequal", _HETEROGENEOUS, UNEQUAL | {"sampled": 10}
    )


def sampled_reach(bench):
    """Measure rounds of all partitions, and of partitions that may not leave their sites."""
    yield from _rows(bench, "All 100", _RACK, UNEQUAL | {"sampled": PARTITIONS, "rounds": 7})
    yield from _rows(bench, "Within sites, 10 homogeneous", _RACK, HOMOGENEOUS, with_data=True)
    some = UNEQUAL | {"sampled": 12}
    yield from _rows(bench, "Within sites, 12 unequal", _HETEROGENEOUS, some, with_data=True)


def sampled_imports(bench):
    """Measure sampled rounds of an app whose module begins by importing a large library."""
    for library, target in (("flwr_datasets", 1.25), ("torch", 1.15)):
        name, app = f"With {library}, 10 homogeneous", _app_importing(bench, library)
        yield from _rows(bench, name, _RACK, HOMOGENEOUS, app=app, target=target)


def sampled_memory(bench):
    """Compare what an idle partition's process holds by itself with release 0.3.0's."""

    def idle_mb(code, app):
        path, run = _fleet_file(bench, "memory", [{"pi": 2}], False), bench.new_run()
        config = f"rounds=1000 sampled=4 seconds=0.05 calls={os.devnull!r}"
        env = {"PYTHONPATH": str(code), "PYTHONSAFEPATH": "1"}
        with run.running("emulate", path, "--app", app, "--run-config", config, env=env):
            run.until_round(4, 300)
            run.process.send_signal(signal.SIGSTOP)
            workers = (
                psutil.Process(ids[-1]) for d, ids in run.processes().items() if is_worker(d)
            )
            forks = [fork for w in workers for server in w.children() for fork in server.children()]
            return median(fork.memory_full_info().uss for fork in forks) / 1e6

    for library in ("numpy", "flwr_datasets", "torch"):
        app = _app_importing(bench, library)
        pair = (idle_mb(code, app) for code in (ROOT, released(bench, "0.3.0")))
        yield Row(f"An idle partition with {library}, beside release 0.3.0", *pair, "MB", 1)


def _app_importing(bench, library):
    """Return a copy of the app whose module begins by importing `library`."""
    app = shutil.copytree(_APP, bench.scratch / f"with-{library}", dirs_exist_ok=True)
    (app / "sampler.py").write_text(f"import {library}\n{(_APP / 'sampler.py').read_text()}")
    return app


def sampled_stock(bench):
    """Compare sampled rounds with stock Flower's.

    There a partition is a client. It stays on its board, which runs one client at a time.
    """
    for name, config in (("10 homogeneous", HOMOGENEOUS), ("30 unequal", UNEQUAL)):
        run = _run(bench, name, _RACK, config)[0]
        theirs_s = _stock_rounds_s(config, len(run.rounds))
        for what, first in (("steady round", FIRST_MEASURED), ("from round 1", 1)):
            measure, theirs_ms = (
                f"{name}: {what}, beside stock FedAvg",
                1e3 * fmean(theirs_s[first - 1 :]),
            )
            yield Row(measure, run.mean_ms(first), theirs_ms, "ms", faster=True)


class _Sleeper(flwr.client.NumPyClient):
    """A stock client that sleeps for its partition's time, while it holds its board's lock."""

    def __init__(self, partition, seconds, board):
        self._partition, self._seconds, self._board = partition, seconds, board

    def get_properties(self, config):
        return {"partition": self._partition}

    def fit(self, parameters, config):
        with self._board:
            time.sleep(self._seconds)
        return parameters, 1, {}


def _stock_board(port, partitions, config):
    """Run a stock client for each of `partitions`, until the process is killed."""
    wait_until(lambda: listening(port), "the stock server")
    board = threading.Lock()
    for k in partitions:
        client = _Sleeper(k, seconds_of(k, config["seconds"], config["sigma"]), board).to_client()
        keys = {"server_address": f"127.0.0.1:{port}", "client": client, "insecure": True}
        threading.Thread(target=flwr.client.start_client, kwargs=keys, daemon=True).start()
    threading.Event().wait()


def _stock_server(port, config, rounds, results):
    """Run a stock server that samples as the app does. Put its round times into `results`."""
    proxies, starts = {}, []

    class Sampling(flwr.server.strategy.FedAvg):
        def configure_fit(self, server_round, parameters, client_manager):
            client_manager.wait_for(PARTITIONS, timeout=120)
            for proxy in () if proxies else client_manager.all().values():
                answer = proxy.get_properties(flwr.common.GetPropertiesIns({}), 60, 0)
                proxies[answer.properties["partition"]] = proxy
            starts.append(time.monotonic())
            sample = sample_of(server_round, config["sampled"])
            return [(proxies[k], flwr.common.FitIns(parameters, {})) for k in sample]

    initial = flwr.common.ndarrays_to_parameters([np.ones(999)])
    strategy = Sampling(fraction_evaluate=0.0, initial_parameters=initial)
    server = flwr.server.Server(client_manager=flwr.server.SimpleClientManager(), strategy=strategy)
    server.set_max_workers(PARTITIONS)
    rounds_config = flwr.server.ServerConfig(rounds + 1, round_timeout=120)
    flwr.server.start_server(
        server_address=f"127.0.0.1:{port}", server=server, config=rounds_config
    )
    results.put(np.diff(starts).tolist())


def _stock_rounds_s(config, rounds):
    """Return the time of each round of stock Flower on 12 boards."""
    logging.getLogger("flwr").setLevel(logging.ERROR)
    fork, port, boards = multiprocessing.get_context("fork"), free_port(), 12
    results = fork.SimpleQueue()
    jobs = [(_stock_server, (port, config, rounds, results))]
    jobs += [(_stock_board, (port, range(n, PARTITIONS, boards), config)) for n in range(boards)]
    processes = [fork.Process(target=target, args=args, daemon=True) for target, args in jobs]
    try:
        for process in processes:
            process.start()
        wait_until(lambda: not results.empty(), "stock Flower to finish", 600)
        return results.get()
    finally:
        for process in reversed(processes):
            process.kill()
            process.join()
