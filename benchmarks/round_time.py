"""Live rounds under the paper's delays, beside the runtime model and beside stock Flower."""

import numpy as np

from benchmarks import stock_server
from benchmarks.bench import Row, modelled_ms

_TARGET = 0.92


def model(bench):
    """Compare live rounds with what the runtime model predicts for the same plans."""
    profile = bench.paper_fleet().profile()
    for scheme in ("auto", "jncss"):
        run = bench.paper_run(scheme)
        expected = {p["number"]: modelled_ms(p["plan"], profile) for p in run.plans}
        beside = np.mean([expected[line["plan"]] for line in run.rounds])
        yield Row(f"Mean round, `{scheme}`, beside the model's", run.mean_ms(), beside, "ms", 1.1)


def stock(bench):
    """Compare the time to 92% on MNIST with stock Flower's."""
    theirs = sum(stock_server.rounds_s(bench.paper_fleet(), _TARGET))
    rounds = bench.paper_run("auto").rounds
    reached = next(line["round"] for line in rounds if (line["accuracy"] or 0) >= _TARGET)
    ours = sum(line["seconds"] for line in rounds[:reached])
    measure = f"Time to 92% (round {reached}), beside stock FedAvg"
    yield Row(measure, ours, theirs, "s", 4, faster=True)
