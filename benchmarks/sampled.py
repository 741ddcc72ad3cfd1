"""Sampled rounds of an app, beside a longest-first schedule that knows the true times."""

import logging
import multiprocessing
import shutil
import threading
import time
from pathlib import Path
from statistics import fmean

import flwr
import numpy as np

from benchmarks.bench import Row
from benchmarks.sampled_app.sampler import PARTITIONS, pace_of, sample_of, seconds_of
from broker.process import free_port, listening
from device_agents.protocol.names import is_worker
from hgc_fl.fleet import load_fleet
from hgc_fl.fleet.sources import reach_of
from hgc_fl.planning.model.profile import within
from tests.harness.runs import wait_until

_APP = Path(__file__).with_name("sampled_app")
_FIRST = 3
_RACK = [{"pi": 4}] * 3
_UNLIKE = [{"jetson": 1, "pi": 2, "pi3": 1}] * 3
_UNEVEN = [{"pi": 2}, {"pi": 7}, {"pi": 3}]
ALIKE = {"sampled": 10, "seconds": 1.0, "sigma": 0.0}
UNEQUAL = {"sampled": 30, "seconds": 0.5, "sigma": 0.8}


def _fleet_file(bench, name, sites, with_data):
    """`with_data` makes a partition of a table on each device, which may not leave its site."""
    (table := bench.scratch / "table.csv").write_text("x,y\n" + "1,2\n" * 1000)
    data = f'data = "{table}"\nshare = "site"\n' if with_data else ""
    text = "" if with_data else f"[training]\nshards = {PARTITIONS}\n"
    for number, boards in enumerate(sites, 1):
        text += f'[[gateway]]\nname = "g{number}"\n{data}'
        for board, count in boards.items():
            for n in range(1, count + 1):
                text += f'[[gateway.worker]]\nname = "{board}-{n}"\n{data}'
    return bench.write(name.replace('"', ""), text)


def limit_s(times, paces, allows=lambda partition, worker: True):
    """Return how long `times` take, each on the worker that would end it first."""
    free = dict.fromkeys(paces, 0.0)
    for partition in sorted(times, key=lambda partition: -times[partition]):
        ends = {w: free[w] + paces[w] * times[partition] for w in paces if allows(partition, w)}
        worker = min(ends, key=ends.get)
        free[worker] = ends[worker]
    return max(free.values())


def _times(number, config, partitions):
    sample = sample_of(number, config["sampled"], partitions)
    return {k: seconds_of(k, config["seconds"], config["sigma"]) for k in sample}


def _run(bench, name, sites, config, with_data=False, app=_APP):
    path, calls = _fleet_file(bench, name, sites, with_data), bench.scratch / f"{name}.calls"
    calls.write_text("")
    pairs = {**config, "calls": str(calls)}.items()
    text = " ".join(f"{k}={str(v).lower() if isinstance(v, bool) else repr(v)}" for k, v in pairs)
    run = bench.emulate(path, "--app", app, "--run-config", text)
    return run, load_fleet(path), sum(int(line) >= _FIRST for line in calls.read_text().split())


def _rows(bench, name, sites, config, with_data=False, app=_APP):
    run, fleet, calls = _run(bench, name, sites, config, with_data, app)
    paces = {device: pace_of(device) for device in fleet.devices if is_worker(device)}
    reach = reach_of(fleet) if with_data else [""] * PARTITIONS
    numbers = range(_FIRST, len(run.rounds) + 1)
    times = [_times(number, config, len(reach)) for number in numbers]
    best_s = [limit_s(own, paces, lambda k, w: within(reach[k], w)) for own in times]
    target = 1.3 if config["sigma"] else 1.15
    yield Row(f"{name}: a round", run.mean_ms(_FIRST), 1e3 * fmean(best_s), "ms", target)
    used = config["sampled"] * len(numbers)
    yield Row(f"{name}: calls, beside results used ({len(run.plans)} plans)", calls, used, "", 1.1)


def sampled(bench):
    yield from _rows(bench, "10 alike", _RACK, ALIKE)
    yield from _rows(bench, "30 unequal", _RACK, UNEQUAL)
    yield from _rows(bench, "30 unequal, wrapped", _RACK, UNEQUAL | {"wrapped": True})


def sampled_fleets(bench):
    for name, sites in (("Unlike boards", _UNLIKE), ("Uneven sites", _UNEVEN)):
        yield from _rows(bench, f"{name}, 10 alike", sites, ALIKE)
        yield from _rows(bench, f"{name}, 30 unequal", sites, UNEQUAL)


def sampled_few(bench):
    """The hardest case: most partitions have never run, and any of them may be the large one."""
    yield from _rows(bench, "Unlike boards, 10 unequal", _UNLIKE, UNEQUAL | {"sampled": 10})


def sampled_reach(bench):
    yield from _rows(bench, "All 100", _RACK, UNEQUAL | {"sampled": PARTITIONS, "rounds": 7})
    yield from _rows(bench, "Within sites, 10 alike", _RACK, ALIKE, with_data=True)
    some = UNEQUAL | {"sampled": 12}
    yield from _rows(bench, "Within sites, 12 unequal", _UNLIKE, some, with_data=True)


def sampled_torch(bench):
    app = shutil.copytree(_APP, bench.scratch / "with-torch")
    (app / "sampler.py").write_text("import torch\n" + (_APP / "sampler.py").read_text())
    yield from _rows(bench, "With torch, 10 alike", _RACK, ALIKE, app=app)
    yield from _rows(bench, "With torch, 30 unequal", _RACK, UNEQUAL, app=app)


def sampled_stock(bench):
    """In stock Flower a partition is a client. It stays on its board, which runs one at a time."""
    for name, config in (("10 alike", ALIKE), ("30 unequal", UNEQUAL)):
        run = _run(bench, name, _RACK, config)[0]
        theirs_ms = 1e3 * fmean(_stock_rounds_s(config, len(run.rounds))[_FIRST - 1 :])
        measure = f"{name}: a round, beside stock FedAvg"
        yield Row(measure, run.mean_ms(_FIRST), theirs_ms, "ms", faster=True)


class _Sleeper(flwr.client.NumPyClient):
    def __init__(self, partition, seconds, board):
        self._partition, self._seconds, self._board = partition, seconds, board

    def get_properties(self, config):
        return {"partition": self._partition}

    def fit(self, parameters, config):
        with self._board:
            time.sleep(self._seconds)
        return parameters, 1, {}


def _stock_board(port, partitions, config):
    wait_until(lambda: listening(port), "the stock server")
    board = threading.Lock()
    for k in partitions:
        client = _Sleeper(k, seconds_of(k, config["seconds"], config["sigma"]), board).to_client()
        keys = {"server_address": f"127.0.0.1:{port}", "client": client, "insecure": True}
        threading.Thread(target=flwr.client.start_client, kwargs=keys, daemon=True).start()
    threading.Event().wait()


def _stock_server(port, config, rounds, results):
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
