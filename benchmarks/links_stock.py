"""Stock FedAvg on `start_server`, with one client on each worker of a `LimitedFleet`."""

import logging
import sys
import time
from contextlib import ExitStack

import flwr
import numpy as np

from benchmarks.links_app.sleeper import initial, trained
from tests.harness.runs import ROOT, started, wait_until

_ROUNDS = 5
_PORT = 8080


def round_seconds(fleet, folder, megabytes, seconds):
    """Return the median round, without the first, in which the clients connect."""
    network, log, result = fleet.network, folder / "stock.log", folder / "stock-rounds.txt"
    workers = [worker for site in fleet.sites.values() for worker in site]
    address = f"{network.addresses['server']}:{_PORT}"
    with ExitStack() as stack:

        def start(host, *arguments):
            command = [*network.on(host), sys.executable, "-m", __name__, address, *arguments]
            return stack.enter_context(started(command, log, cwd=ROOT))

        server = start("server", "serve", len(workers), megabytes, result)
        wait_until(lambda: "waiting for clients" in log.read_text(), "the stock server")
        for partition, worker in enumerate(workers):
            start(worker, "join", partition, seconds)
        if server.wait(1500):
            raise RuntimeError(log.read_text()[-3000:])
    return float(np.median(np.diff(np.loadtxt(result))))


def serve(address, clients, megabytes, result):
    """Run the stock server, and write the time at which each round ends to the file `result`."""
    ends = []

    def note_time(number, *_):
        if number:
            ends.append(time.monotonic())
        else:
            print("waiting for clients", flush=True)

    strategy = flwr.server.strategy.FedAvg(
        fraction_evaluate=0.0,
        min_fit_clients=int(clients),
        min_available_clients=int(clients),
        evaluate_fn=note_time,
        initial_parameters=flwr.common.ndarrays_to_parameters([initial(float(megabytes))]),
    )
    config = flwr.server.ServerConfig(_ROUNDS, round_timeout=600)
    flwr.server.start_server(server_address=address, config=config, strategy=strategy)
    np.savetxt(result, ends)


def join(address, partition, seconds):
    """Run a stock client whose training takes `seconds`."""

    class Client(flwr.client.NumPyClient):
        def fit(self, parameters, config):
            return [trained(parameters[0], int(partition), float(seconds))], 10, {}

    flwr.client.start_client(server_address=address, client=Client().to_client(), insecure=True)


if __name__ == "__main__":
    logging.getLogger("flwr").setLevel(logging.ERROR)
    {"serve": serve, "join": join}[sys.argv[2]](sys.argv[1], *sys.argv[3:])
